"""Which reactance is worth measuring: its share of the variance, and what knowing it saves."""

from dataclasses import replace

import numpy as np

from jaxdrsc.audit.shares import variance_shares
from jaxdrsc.cases.refinement import wants_refinement
from jaxdrsc.cases.schedule import Measurements, Schedule
from jaxdrsc.cases.solving import constraint_under
from jaxdrsc.scheduling.horizon import hold_commitment, solve_horizon
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.model import Study
from jaxdrsc.study.settings import Scenarios

_VALUED, _LEAST_SHARE = 8, 0.005
_QUICK_S = 3.0
_PREFERRED = ("robust", "exact")


def rank_measurements(schedules: list[Schedule], options: Options) -> Measurements | None:
    """Shares are taken over the tighter half of the hours of the most relevant schedule."""
    whole = [found for found in schedules if found.cost_per_h is not None]
    if not whole or not whole[0].study.uncertainty.std.any():
        return None
    found = max(
        whole,
        key=lambda s: (s.safe, s.case in _PREFERRED, s.case != "none", -(s.cost_per_h or 0.0)),
    )
    assert found.record is not None and found.audit is not None
    online, power = found.record.operating_points(found.study)
    tight = np.argsort(found.audit.spread.low)[: -(-len(online) // 2)]
    shares = variance_shares(found.study, online[tight], power[tight])
    saving = np.full(len(shares), np.nan)
    if not (found.safe and found.case in _PREFERRED):
        return Measurements(found.case, shares, saving, False)

    # Solving again must be quick, and must not be free to find holes that refinement would mend.
    fitted = found.surrogate is not None
    again = found.status == "optimal" and found.seconds["solve"] < _QUICK_S
    again &= not (
        found.study.settings.schedule.window_h or (fitted and wants_refinement(found.study))
    )
    study = _in_one_window(found.study)

    def cost(variant: Study) -> float:
        constraint = constraint_under(found, variant)
        if again:
            quiet = Options(options.solver, options.gap, 10 * _QUICK_S)
            plan = solve_horizon(variant, constraint, quiet, found.plan)
        else:
            plan = hold_commitment(variant, constraint, found.plan)
        return np.nan if plan.cost_per_h is None else plan.cost_per_h

    baseline = cost(study)
    for i in np.argsort(-shares)[:_VALUED]:
        if shares[i] >= _LEAST_SHARE:
            options.progress(f"valuing a measurement of {study.uncertainty.names[i]}")
            saving[i] = baseline - cost(knowing(study, int(i)))
    return Measurements(found.case, shares, saving, again)


def knowing(study: Study, known: int) -> Study:
    """The study once a parameter is found to equal its mean. Correlated ones narrow with it."""
    uncertainty = study.uncertainty
    along = uncertainty.factor[known] / np.linalg.norm(uncertainty.factor[known])
    factor = uncertainty.factor - np.outer(uncertainty.factor @ along, along)
    std = np.linalg.norm(factor, axis=1)
    std[std < 1e-7 * uncertainty.std] = 0.0
    rows = factor / np.where(std > 0, std, np.inf)[:, None]
    correlation = np.where(np.eye(len(std), dtype=bool), 1.0, rows @ rows.T)
    cvs = iter((std / uncertainty.mean).tolist())
    units = tuple(replace(u, cv=next(cvs)) if u.is_source else u for u in study.listed_units)
    lines = [line.model_dump() | {"cv": next(cvs)} for line in study.settings.uncertainty.lines]
    changes = {"uncertainty.lines": lines, "uncertainty.correlation": correlation}
    return replace(study.with_settings(changes), listed_units=units)


def _in_one_window(study: Study) -> Study:
    """With Taylor moments, which are cheap. A rolling run is valued on the hours that it ran."""
    changes: dict = {"uncertainty.propagation": "taylor"}
    if study.settings.schedule.window_h:
        changes |= {"schedule.window_h": None, "scenarios": Scenarios().model_dump()}
    return study.with_settings(changes)
