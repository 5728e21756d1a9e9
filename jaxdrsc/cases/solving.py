"""Turn the scheduler's plan into an audited schedule."""

from dataclasses import replace

from jaxdrsc.audit.record import Record
from jaxdrsc.audit.verdict import audit_record
from jaxdrsc.cases.catalogue import CASES
from jaxdrsc.cases.schedule import Schedule
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import SurrogateConstraint
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Surrogate


def audited(
    study: Study, case: str, plan: Plan, constraint: Stability, surrogate: Surrogate | None
) -> Schedule:
    record, audit, equivalent = None, None, None
    if run := plan.operation:
        tree = run.tree
        arrays = (tree.hour, tree.parent, tree.probability, tree.demand_mw, tree.availability)
        record = Record(*arrays, run.online, run.power_mw)
        audit = audit_record(study, record)
        if isinstance(constraint, SurrogateConstraint) and case == "robust":
            allowance = constraint.allowance(run.online[:, study.is_source], run.wind)
            equivalent = study.limit + float(record.weight @ allowance)
    margin = study.settings.stability.margin if case == "margin" else None
    kind = CASES[case]
    return Schedule(
        study, case, kind.title, kind.robust, plan, record, audit, surrogate, margin, equivalent
    )


def constraint_under(found: Schedule, variant: Study) -> Stability:
    """The constraint that `found` was solved under, for a study with other uncertainty."""
    surrogate = found.surrogate and replace(found.surrogate, study=variant)
    return CASES[found.case].constraint(variant, surrogate)
