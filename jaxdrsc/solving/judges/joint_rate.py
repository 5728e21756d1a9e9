"""The judge of `exact-joint`: an hour's radius grows until its modes together hold the confidence.

Other radii could suit another commitment, so only a solve at k_η gives a bound: a failure that is
nearer than that is too likely by itself.
"""

from dataclasses import dataclass, field

import numpy as np

from jaxdrsc.audit.distribution.worst import worst_rates
from jaxdrsc.cases.exact import JointCase
from jaxdrsc.cases.terms import Terms
from jaxdrsc.scheduling.endings import Reason
from jaxdrsc.solving.judges.judge import Judge, Trial, Verdict, accepted, tighter, unknown
from jaxdrsc.study.ambiguity import AMBIGUITY_SETS, safety_factor
from jaxdrsc.study.record import Record

# A schedule exactly on its radius has the allowed rate, to the solvers' precision.
_ON_THE_RADIUS = 1e-5
# An hour that binds at less than this share of the allowed rate has too wide a radius.
_NEAR_ENOUGH = 0.97
# Radii narrow in only the first few dispatches of a commitment, so that they cannot cycle.
_NARROWINGS = 4
# A radius is set a little wider than its estimate, and more so where few dispatches can follow.
_OVERSHOOT = 1.002
_HASTY_OVERSHOOT = 1.01
_MOST_GROWTH = 2.0


@dataclass
class JointRate(Judge):
    _known: dict[bytes, float] = field(default_factory=dict)
    _dispatches: int = 0

    time_share = 1 / 3

    def applies(self, terms: Terms) -> bool:
        return isinstance(self.case, JointCase)

    def __call__(self, trial: Trial) -> Verdict:
        record, radii, plan = trial.record, self.case.radii(trial.terms).copy(), self.study.settings
        allowed, rates = 1 - plan.stability.confidence, np.zeros(len(radii))
        if not np.isfinite(by_node := self._rates(record)).all():
            return unknown("the search for the worst distribution failed")
        np.maximum.at(rates, record.hour, by_node)
        is_held = trial.plan.reason == Reason.COMMITMENT_HELD
        self._dispatches = self._dispatches + 1 if is_held else 0

        too_narrow = rates > allowed * (1 + _ON_THE_RADIUS)
        binds = np.isin(np.arange(len(radii)), record.hour[record.stability_price > 0])
        too_wide = binds & (rates < _NEAR_ENOUGH * allowed) & (radii > safety_factor(self.study))
        may_narrow = self._dispatches < _NARROWINGS and not plan.schedule.window_h
        moved, overshoot = too_narrow | (too_wide & may_narrow), _OVERSHOOT
        # An AC dispatch is slow and shifts every hour a little, so the hours near their rate move.
        if plan.schedule.ac or self.options.budget.left() < self.options.time_limit / 20:
            moved |= too_narrow.any() & (rates > _NEAR_ENOUGH * allowed)
            overshoot = _HASTY_OVERSHOOT
        for hour in np.flatnonzero(moved):
            radii[hour] = self._next_radius(radii[hour], rates[hour], overshoot)
        if too_narrow.any():
            objection = "no schedule was found that holds the joint rate in every hour"
            return tighter(objection, radii=radii)
        return accepted(radii=radii) if moved.any() else accepted()

    def _next_radius(self, radius: float, rate: float, overshoot: float) -> float:
        """An hour that fails m times too often gets the radius of a risk m times smaller."""
        settings, least = self.study.settings, safety_factor(self.study)
        allowed = 1 - settings.stability.confidence
        risk = min(allowed**2 / max(rate, 1e-300), max(allowed, 0.4))
        growth = AMBIGUITY_SETS[settings.uncertainty.ambiguity](1 - risk) / max(least, 0.1)
        if rate > allowed:
            return max(radius, 0.1) * float(np.clip(growth, 1, _MOST_GROWTH)) * overshoot
        return max(radius * growth * overshoot, least)

    def _rates(self, record: Record) -> np.ndarray:
        """Each node's worst rate. Most hours stay as they were from one dispatch to the next."""
        points = record.points(self.study)
        keys = [row.tobytes() for row in points.table.round(7)]
        if new := [row for row, key in enumerate(keys) if key not in self._known]:
            rates = worst_rates(self.study, points[new], self.options.progress)
            self._known.update(zip([keys[row] for row in new], rates, strict=True))
        return np.array([self._known[key] for key in keys])
