"""Turn the scheduler's plan into an audited schedule."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxdrsc.audit.record import Record
from jaxdrsc.audit.verdict import audit_record
from jaxdrsc.cases.catalogue import CASES
from jaxdrsc.cases.schedule import Schedule
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import SurrogateConstraint
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Surrogate

_NEARLY_BINDING = 0.03


def audited(
    study: Study,
    case: str,
    plan: Plan,
    constraint: Stability,
    surrogate: Surrogate | None,
    progress: Callable[[str], None],
) -> Schedule:
    record, audit, equivalent = None, None, None
    if run := plan.operation:
        tree = run.tree
        arrays = (tree.hour, tree.parent, tree.probability, tree.demand_mw, tree.availability)
        record = Record(*arrays, run.online, run.power_mw)
        audit = audit_record(study, record, progress)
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
    if found.radii is not None:
        return ExactConstraint(variant, found.radii)
    fits = _nearly_binding(found) if found.pieces else [found.surrogate] if found.surrogate else []
    return CASES[found.case].constraint(variant, [replace(fit, study=variant) for fit in fits])


def _nearly_binding(found: Schedule) -> list[Surrogate]:
    """New moments for every piece would take long, and the others cannot come to bind."""
    run, study = found.plan.operation, found.study
    assert run is not None
    held = SurrogateConstraint([piece.cone for piece in found.pieces], study.limit)
    least = held.values(run.online[:, study.is_source], run.wind).min(axis=0)
    near = np.flatnonzero(least < max(study.limit, least.min()) + _NEARLY_BINDING * held.scale)
    return [found.pieces[j].surrogate for j in near]
