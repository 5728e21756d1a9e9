"""Benders' master problem: all that is known to bound each day's cost, over all portfolios."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from jaxdrsc.experiments.planning.days import Weights
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.solvers import highs
from jaxdrsc.scheduling.search.solvers.answer import Request
from jaxdrsc.study.candidates import HOURS_PER_YEAR, Candidate, Portfolio

_SECONDS, _GAP = 30.0, 1e-7


class Master:
    """A portfolio's *parts* say of each copy of a candidate whether it is built.

    `barred` portfolios are proven to leave some day without a schedule.
    """

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        counts = [one.max_count for one in candidates]
        self._owner, self._kinds = np.repeat(range(len(counts)), counts), len(counts)
        self._rank = np.concatenate([np.arange(count) for count in counts])
        self.annual = np.repeat([one.annual_cost / HOURS_PER_YEAR for one in candidates], counts)
        replacing = np.repeat([one.replaces for one in candidates], counts)
        names = sorted(set(replacing) - {""})
        self._rivals = np.reshape([replacing == name for name in names], (-1, len(replacing)))
        self.floors: dict[int, float] = {}
        self.barred: set[Portfolio] = set()
        self._cuts: dict[int, list[np.ndarray]] = defaultdict(list)

    def parts(self, portfolio: Portfolio) -> np.ndarray:
        return 1.0 * (self._rank < np.array(portfolio)[self._owner])

    def portfolio(self, parts: np.ndarray) -> Portfolio:
        return tuple(np.bincount(self._owner, parts.round(), self._kinds).astype(int).tolist())

    def allows(self, portfolio: Portfolio) -> bool:
        parts = self.parts(portfolio)
        return self.portfolio(parts) == portfolio and bool((self._rivals @ parts <= 1).all())

    @property
    def centre(self) -> np.ndarray:
        """Parts well inside their range."""
        return 0.5 / np.maximum(self._rivals.sum(axis=1) @ self._rivals, 1)

    def add_tangent(self, day: int, constant: float, slopes: Sequence[float]) -> None:
        self._cuts[day].append(np.append(constant, slopes))

    def add_bound(self, day: int, portfolio: Portfolio, bound: float) -> None:
        """Under that one portfolio. With any other, the cut falls to the floor or below."""
        if (rise := bound - self.floors.get(day, np.inf)) > 0:
            parts = self.parts(portfolio)
            self.add_tangent(day, bound - rise * parts.sum(), rise * (2 * parts - 1))

    def bound_at(self, weights: Weights, parts: np.ndarray) -> float:
        point = np.append(1.0, parts)
        each = (
            weight * max([self.floors.get(day, 0.0), *(cut @ point for cut in self._cuts[day])])
            for day, weight in weights.items()
        )
        return float(self.annual @ parts + sum(each))

    def least(
        self, weights: Weights, without: Iterable[Portfolio] = (), is_whole: bool = True
    ) -> tuple[float, np.ndarray | None]:
        """A bound on the cost of the other portfolios, and the parts of the most promising.

        The bound is +inf if there is no other, and −inf if the solver failed.
        """
        count, days = len(self.annual), list(weights)
        floors = np.array([self.floors.get(day, 0.0) for day in days])
        scale = 1e-3 * (np.abs(floors).mean() + self.annual.sum()) or 1.0
        owner = [place for place, day in enumerate(days) for _ in self._cuts[day]]
        cuts = np.reshape([cut for day in days for cut in self._cuts[day]], (-1, count + 1)) / scale
        of_days = sp.eye_array(len(days), format="csr")[np.array(owner, dtype=int)]
        rules, sides = self._rules([*without, *self.barred] if is_whole else [])
        matrix = sp.block_array(
            [[sp.csr_array(-cuts[:, 1:]), of_days], [sp.csr_array(rules), None]]
        )
        least = np.append(cuts[:, 0], sides)
        program = Program(
            np.append(self.annual / scale, list(weights.values())),
            sp.csr_array(matrix),
            least,
            np.full(len(least), np.inf),
            np.append(np.zeros(count), floors / scale),
            np.append(np.ones(count), np.full(len(days), np.inf)),
            np.arange(count if is_whole else 0),
        )
        answer = highs.solve(program, Request(_GAP, _SECONDS, None, lambda: False))
        if not answer.solutions:
            return (np.inf if answer.bound == np.inf else -np.inf), None
        parts = answer.solutions[-1][:count]
        return scale * float(answer.bound), (parts.round() if is_whole else parts.clip(0, 1)) + 0.0

    def _rules(self, without: list[Portfolio]) -> tuple[np.ndarray, np.ndarray]:
        """Copies are built in their order, and a unit is replaced once. Each row has its least."""
        count, later = len(self.annual), np.flatnonzero(self._rank)
        order = np.eye(count)[later - 1] - np.eye(count)[later]
        known = np.reshape([self.parts(one) for one in without], (-1, count))
        rows = np.vstack([order, -1.0 * self._rivals, 1 - 2 * known, np.ones(count)])
        sides = np.zeros(len(order)), -np.ones(len(self._rivals)), 1 - known.sum(axis=1), [0.0]
        return rows, np.concatenate(sides)
