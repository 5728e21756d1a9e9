"""Turn the scheduler's plan into an audited schedule."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from jaxdrsc.audit.record import Record
from jaxdrsc.audit.verdict import audit_record
from jaxdrsc.cases.catalogue import CASES, FittedCase
from jaxdrsc.cases.fitted.pieces import Piece
from jaxdrsc.cases.fitted.several_indices import judged_alone
from jaxdrsc.cases.solution import Solution
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import Cone, SurrogateConstraint
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.taylor import taylor_moments


def audited(
    study: Study,
    case: str,
    plan: Plan,
    constraint: Stability,
    surrogate: Surrogate | None,
    progress: Callable[[str], None],
) -> Solution:
    record, audit, equivalent = None, None, None
    if run := plan.operation:
        tree = run.tree
        arrays = (tree.hour, tree.parent, tree.probability, tree.demand_mw, tree.availability)
        record = Record(*arrays, run.online, run.power_mw)
        audit = audit_record(study, record, progress)
        has_one_scale = case == "robust" and not study.has_several_indices
        if isinstance(constraint, SurrogateConstraint) and has_one_scale:
            allowance = constraint.allowance(run.online[:, study.is_source], run.wind)
            equivalent = study.limit + float(record.weight @ allowance)
    margin = study.settings.stability.margin if case == "margin" else None
    kind = CASES[case]
    is_fixed = isinstance(constraint, SurrogateConstraint) and not constraint.grows
    return Solution(
        *(study, case, kind.title, kind.robust, plan, record, audit, surrogate, margin, equivalent),
        fitted=cast(SurrogateConstraint, constraint) if is_fixed else None,
    )


def constraint_under(found: Solution, variant: Study) -> Stability:
    """The constraint that `found` was solved under, for a study with other uncertainty."""
    if found.radii is not None:
        return ExactConstraint(variant, found.radii)
    case = CASES[found.case]
    if not found.pieces and found.case == "robust" and found.surrogate and _is_taylor(variant):
        moments = taylor_moments(replace(found.surrogate, study=variant), checked=False)
        cone = Cone(found.surrogate.features, moments.mean, case.radius(variant) * moments.factor)
        return SurrogateConstraint([cone], variant.limit)
    if not found.pieces:
        return case.constraint(
            variant, [replace(found.surrogate, study=variant)] if found.surrogate else []
        )
    assert isinstance(case, FittedCase)
    cones = [_cone_under(piece, case, variant) for piece in found.pieces]
    return SurrogateConstraint(cones, case.limit(variant))


def _is_taylor(study: Study) -> bool:
    return study.settings.uncertainty.propagation == "taylor"


def _cone_under(piece: Piece, case: FittedCase, variant: Study) -> Cone:
    """The mean stays. Taylor's J·L becomes J·L′ with no new derivatives, as L′ only narrows L."""
    if piece.part:
        variant = judged_alone(variant, piece.part, case.limit(variant))
    if piece.moments is None or piece.moments.method != "taylor":
        spread = case.cone(variant, replace(piece.surrogate, study=variant)).spread
        return piece.cone._replace(spread=spread / (piece.part.size if piece.part else 1.0))
    factors = piece.surrogate.study.uncertainty.factor, variant.uncertainty.factor
    return piece.cone._replace(spread=piece.cone.spread @ np.linalg.lstsq(*factors)[0])
