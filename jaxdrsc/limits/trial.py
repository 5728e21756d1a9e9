"""Schedule a study under limit equations alone, and judge the result by the true index."""

from typing import NamedTuple

import numpy as np

from jaxdrsc.scheduling.horizon import solve_horizon
from jaxdrsc.scheduling.model.inequalities import Inequalities, LinearLimits, inequalities_of
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.strength import StrengthCuts
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record

_ROUND_OFF = 1e-6


class LimitTrial(NamedTuple):
    """`proven` is each node's least index within the radius, as a multiple of its limit and up to
    1. It covers the outages, and is empty without a whole schedule."""

    plan: Plan
    proven: np.ndarray

    @property
    def is_unsafe(self) -> np.ndarray:
        return self.proven < 1 - _ROUND_OFF


def try_limits(
    study: Study, rows: Inequalities, radius: float, options: Options, hint: Plan | None = None
) -> LimitTrial:
    plan = solve_horizon(study, LinearLimits(study, rows), options, hint)
    if plan.cost_per_h is None or plan.record is None:
        return LimitTrial(plan, np.zeros(0))
    return LimitTrial(plan, proven_multiples(study, plan.record, radius))


def proven_multiples(study: Study, run: Record, radius: float) -> np.ndarray:
    points = study.needs.points(run.online[:, study.is_source], run.need)
    proven = contingencies(study).least(points, radius, study.limit).proven
    return (proven / study.limit).clip(max=1)


def cuts_at(study: Study, run: Record, nodes: np.ndarray, radius: float) -> Inequalities:
    """Of the modes that are past their limit at these nodes, or near it."""
    layout, strength = Layout(study), StrengthCuts(contingencies(study))
    x = layout.row(online=run.online[nodes][:, study.is_source], need=run.need[nodes])
    strength.keep_modes()
    return inequalities_of(strength, layout, strength(layout, x, radius, _ROUND_OFF, False), x)
