"""Choose a portfolio on a few days, judge it on all, and let the days that fail join the choice."""

from collections.abc import Callable

import numpy as np

from jaxdrsc.experiments.planning.days import Weights, strata, weights_of, with_days
from jaxdrsc.experiments.planning.trials import Trials
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.study.candidates import Portfolio, largest_portfolio

# The relaxation is followed to a tenth of the plan's gap, within these fractions.
_TOLERANCES = (2e-4, 1e-3)
_RELAXED_ROUNDS = 25
# At least so many portfolios are scheduled, so that the page has some next-best ones.
_LEAST_TRIED = 4
_JUDGEMENTS, _JOINING, _ADDED_TOGETHER = 4, 6, 2


class Search:
    """After `run`, `chosen` is the best portfolio that was judged on all days.

    `groups` are the days that chose it, each with those that it stands for, and `joined` are those
    of them that objected to an earlier choice. `is_cut_short` says that time ran out, or the
    master failed.
    """

    def __init__(self, trials: Trials, sample: int, gap: float, seconds: float) -> None:
        self.trials, self.master, self.gap, self._seconds = trials, trials.master, gap, seconds
        self.groups = strata(list(trials.days), sample)
        self.year = dict.fromkeys(range(len(trials.days)), 1 / len(trials.days))
        self.joined: list[int] = []
        self.is_cut_short, self._tolerance = False, float(np.clip(gap / 10, *_TOLERANCES))
        self.chosen = self.nothing = (0,) * len(trials.candidates)

    @property
    def weights(self) -> Weights:
        return weights_of(self.groups)

    def run(self) -> None:
        trials, judged = self.trials, []
        for number in range(_JUDGEMENTS):
            if (best := self._choose(countdown(self._seconds / 2**number))) in judged:
                break
            judged.append(best)
            trials.relax(self.master.parts(best), self.year)
            trials.schedule([best], self.year, is_judging=True)
            joining = [day for day in self._objecting(best) if day not in self.groups][:_JOINING]
            is_done = not (joining or trials.failing(best, or_shedding=False))
            if is_done or trials.hopeless or number == _JUDGEMENTS - 1:
                break
            self.groups, self.joined = with_days(self.groups, joining), [*self.joined, *joining]
        if trials.hopeless and (largest := largest_portfolio(trials.candidates)) not in judged:
            trials.schedule([largest], self.year, is_judging=True)
            judged.insert(0, largest)
        self.chosen = min(
            judged, key=lambda one: (len(trials.failing(one, False)), trials.cost(one, self.year))
        )
        if not trials.hopeless:
            trials.schedule([self.nothing, *self._next_to(self.chosen, -1)], self.weights)

    def _objecting(self, portfolio: Portfolio) -> list[int]:
        """None if it is safe and within the gap on all days. Otherwise those that fail or shed,
        and then those that could gain most under the portfolio with the year's least bound."""
        trials, master = self.trials, self.master
        if (cost := trials.cost(portfolio, self.year)) == np.inf:
            return trials.failing(portfolio)
        bound, parts = master.least(self.year)
        if bound >= cost - self.gap * abs(cost):
            return []
        if parts is None or (own := master.parts(portfolio)).tolist() == parts.tolist():
            return trials.failing(portfolio)
        gain = {d: master.bound_at({d: 1}, own) - master.bound_at({d: 1}, parts) for d in self.year}
        gaining = sorted((day for day in gain if gain[day] > 0), key=lambda day: -gain[day])
        return list(dict.fromkeys([*trials.failing(portfolio), *gaining]))

    def _choose(self, seconds_left: Callable[[], float]) -> Portfolio:
        """If no portfolio that was tried serves every day, it is the largest."""
        trials, largest = self.trials, largest_portfolio(self.trials.candidates)
        self._follow_relaxation(countdown(seconds_left() / 3))
        if trials.hopeless:
            return largest
        self.is_cut_short = not self._enumerate(seconds_left)
        if self._best()[0] == np.inf:
            trials.schedule([largest], self.weights)
        while True:
            cost, best = self._best()
            if cost == np.inf:
                return largest
            trials.schedule([self.nothing, *self._next_to(best, -1)], self.weights)
            tried = trials.tried(self.weights)
            more = [one for one in self._next_to(best, 1) if one not in tried]
            more.sort(key=lambda one: self.master.bound_at(self.weights, self.master.parts(one)))
            if self._best()[1] == best and more and seconds_left() > 0:
                trials.schedule(more[:_ADDED_TOGETHER], self.weights)
            elif self._best()[1] == best or seconds_left() <= 0:
                return self._best()[1]

    def _follow_relaxation(self, seconds_left: Callable[[], float]) -> None:
        """Tangents halfway to each fractional optimum, which swing less than those at it."""
        master, weights, point, least = self.master, self.weights, self.master.centre, np.inf
        for _ in range(_RELAXED_ROUNDS):
            self.trials.relax(point, weights)
            least = min(least, master.bound_at(weights, point))
            bound, parts = master.least(weights, is_whole=False)
            is_close = least - bound <= self._tolerance * abs(least)
            if parts is None or is_close or self.trials.hopeless or seconds_left() <= 0:
                return
            point = (point + parts) / 2

    def _enumerate(self, seconds_left: Callable[[], float]) -> bool:
        """Schedule portfolios in the order of their bounds. Says whether no other can gain."""
        trials, master, weights = self.trials, self.master, self.weights
        while True:
            tried, cost = trials.tried(weights), self._best()[0]
            bound, parts = master.least(weights, tried)
            is_close = np.isfinite(cost) and bound >= cost - self.gap * abs(cost)
            is_late = seconds_left() <= 0
            if parts is None or (is_close and len(tried) >= _LEAST_TRIED) or (is_late and tried):
                return bool(is_close or bound == np.inf)
            if tried:
                trials.progress(f"{len(tried)} portfolios: {cost:,.0f}, and others {bound:,.0f}")
            is_new = trials.relax(parts, weights)
            has_risen = master.bound_at(weights, parts) > bound + self._tolerance * abs(bound)
            if is_late or not (is_new and has_risen):
                trials.schedule([master.portfolio(parts)], weights)

    def _best(self) -> tuple[float, Portfolio]:
        """Of equal costs, the portfolio with the fewest units."""
        costs = {
            one: self.trials.cost(one, self.weights) for one in self.trials.tried(self.weights)
        }
        best = min(costs, key=lambda one: (costs[one], sum(one)), default=self.nothing)
        return costs.get(best, np.inf), best

    def _next_to(self, portfolio: Portfolio, step: int) -> list[Portfolio]:
        moved = np.add(portfolio, step * np.eye(len(portfolio), dtype=int)).tolist()
        return [one for one in map(tuple, moved) if self.master.allows(one)]
