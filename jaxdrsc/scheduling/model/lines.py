"""Line limits, intact and after an outage, added only for the lines and hours that need them."""

import numpy as np

from jaxdrsc.scheduling.model.cuts import LINE, Cuts, no_cuts, tags
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.shift_factors import ShiftFactors
from jaxdrsc.study.checks.security import emergency_mw, opened_branches

_NEAR_MW = 0.01
_WORST_PER_NODE = 20


class LineLimits:
    """The `rated` lines carry `weights`·x + `shifted_mw` in the intact grid.

    A *limit* is a line in a state. State 0 is intact, and each later one has a branch open, whose
    flow the lines take over by their outage distribution factors.
    """

    def __init__(self, layout: Layout, holds_intact: bool = True) -> None:
        study, network = layout.study, layout.study.network
        self.layout, self.varies_by_hour = layout, bool(study.settings.schedule.demand_areas)
        opened, given = opened_branches(study), study.settings.security.emergency_ratings
        plain, emergency = (
            mw * ~network.is_tie * study.settings.schedule.line_limits
            for mw in (network.rating_mw * holds_intact, emergency_mw(network, given or 0.0))
        )
        self.rated = np.flatnonzero(plain > 0)
        self.is_active = (plain + emergency).max(initial=0) > 0
        if not self.is_active:
            return
        others = np.setdiff1d(np.union1d(np.flatnonzero(emergency > 0), opened), self.rated)
        branches = np.append(self.rated, others).astype(int)
        self._flows = ShiftFactors(study, branches)
        self.rating_mw = plain[self.rated]
        self.shifted_mw = self._flows.shifted_mw[: len(self.rated)]
        lines = np.flatnonzero(np.isin(branches, opened))
        self._opened = np.append(0, lines)
        self._factors = np.insert(self._flows.outage_factors(lines), 0, 0.0, axis=1)
        ratings = np.column_stack([plain, emergency])[branches]
        self._ratings = np.where(ratings > 0, ratings, np.inf)

    def weights(self, hours: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The flow on each of these lines in its hour, for each decision."""
        return self._flows.per_unit(hours, lines) @ self.layout.output.T

    def cuts(self, x: np.ndarray, hours: np.ndarray) -> Cuts:
        """The limits of each node's most overloaded lines, and of those just at their rating."""
        if not self.is_active:
            return no_cuts(self.layout.width)
        intact = self._flows.flows(self.layout.output_mw(x), hours)
        flow, state = self._worst_states(intact)
        excess = np.abs(flow) - self._ratings.T.ravel()[: flow.shape[1]]
        cutoff = np.sort(excess, axis=1)[:, -_WORST_PER_NODE:][:, :1]
        node, place = np.nonzero((excess > -_NEAR_MW) & (excess >= cutoff))
        limit = state[node, place] * len(self._ratings) + place % len(self._ratings)
        numbers = 2 * limit + (flow[node, place] < 0)
        lines, shares = self._terms(numbers)
        weights = sum(
            share[:, None] * self.weights(hours[node], line)
            for line, share in zip(lines, shares, strict=True)
        )
        least = (shares * self._flows.shifted_mw[lines]).sum(axis=0) - 1
        return Cuts(node, -np.asarray(weights), least, tags(LINE, numbers))

    def per_demand(self, numbers: np.ndarray, hours: np.ndarray) -> np.ndarray:
        """How the `least` of these cuts rises with one more MW at each bus: (cuts, buses)."""
        terms = zip(*self._terms(numbers), strict=True)
        return np.sum([share[:, None] * self._flows.per_demand(hours, i) for i, share in terms], 0)

    def _worst_states(self, intact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The intact flows, then each line's highest after any outage; and their states."""
        state = np.zeros(intact.shape, dtype=int)
        if len(self._opened) == 1:
            return intact, state
        worst = [
            np.abs(flow[:, None] + self._factors[:, 1:] * flow[self._opened[1:]]).argmax(axis=1) + 1
            for flow in intact
        ]
        taken = self._factors[np.arange(intact.shape[1]), worst]
        after = intact + taken * np.take_along_axis(intact, self._opened[worst], axis=1)
        return np.hstack([intact, after]), np.hstack([state, worst])

    def _terms(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A limit's loading is a sum of two intact flows: its line's, and the opened one's."""
        state, line = np.divmod(numbers // 2, len(self._ratings))
        per_mw = (1 - 2 * (numbers % 2)) / self._ratings[line, state.clip(max=1)]
        shares = np.array([per_mw, per_mw * self._factors[line, state]])
        return np.array([line, self._opened[state]]), shares
