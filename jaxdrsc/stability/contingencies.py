"""One requirement in several states of the network. The intact grid is the first contingency."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxdrsc.runtime.threads import few_at_a_time
from jaxdrsc.stability.outages.screening import Screen
from jaxdrsc.stability.reduction import require_float64
from jaxdrsc.stability.requirement import Requirement, fault_level_requirement, index_requirement
from jaxdrsc.stability.worst_point.certificate import Proof, prove
from jaxdrsc.stability.worst_point.descent import least_found
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage
from jaxdrsc.study.points import Points

# Up to so many outages lead, if they are within this factor of the tightest one.
_MOST_RIVALS = 3
_RIVAL = 1.005
KEPT_ELLIPSOIDS = 256


class Least(NamedTuple):
    """For each point, the least index lies between `proven` and `found`. It is scaled to the first
    contingency's limit, and is taken in the contingency `place` under the `pattern`."""

    proven: np.ndarray
    found: np.ndarray
    place: np.ndarray
    pattern: np.ndarray


class Contingencies(tuple[Requirement, ...]):
    """Requirements that differ only in their outage and their limit.

    A user's own index has one contingency. Its values come from a local search, and prove nothing.
    """

    @classmethod
    def of(cls, intact: Requirement, outages: Iterable[Outage], limit: float) -> "Contingencies":
        return cls([intact, *(replace(intact, outage=one, limit=limit) for one in outages)])

    @cached_property
    def intact(self) -> "Contingencies":
        return Contingencies(self[:1]) if len(self) > 1 else self

    @cached_property
    def outaged(self) -> "Contingencies":
        return Contingencies(self[1:])

    @cached_property
    def limits(self) -> np.ndarray:
        return np.array([one.limit for one in self])

    @cached_property
    def screen(self) -> Screen:
        return Screen(self)

    @cached_property
    def ellipsoid(self) -> Callable[[int], Ellipsoid]:
        """Of the contingency in a place."""
        return lru_cache(KEPT_ELLIPSOIDS)(lambda place: Ellipsoid(self[place]))

    def __reduce__(self) -> tuple:
        return Contingencies, (tuple(self),)

    def ratios(
        self,
        points: Points,
        radius: float = 0.0,
        below: float | None = np.inf,
        p: np.ndarray | None = None,
    ) -> np.ndarray:
        """Points by contingencies, as `Screen.ratios` gives them."""
        if not (self[0].is_coupled or radius or self[0].fixed_mva is not None or p is not None):
            return self.screen.single_site_ratios(points)
        values = self.screen.ratios(self[0].by_pattern(points), radius, below, p)
        return values.reshape(len(points), -1, len(self)).min(axis=1)

    def unproven(self, points: Points, radius: float | np.ndarray) -> np.ndarray:
        """Points by contingencies: where the screen cannot prove the limit within the radius."""
        if not self[0].is_ratio:
            return np.ones((len(points), len(self)), dtype=bool)
        radii = np.broadcast_to(radius, len(points)).repeat(len(self[0].patterns))
        holds = list(map(self.screen.holds, self[0].by_pattern(points), radii))
        return np.asarray(~np.reshape(holds, (len(points), -1, len(self))).all(axis=1))

    def failure_bounds(self, points: Points, radius: float, enough: float = 0.0) -> np.ndarray:
        """Points by contingencies, as `Screen.failure_bounds` gives them."""
        if not self[0].is_ratio:
            return np.ones((len(points), len(self)))
        screen, share = self.screen, enough / len(self[0].patterns)
        bound = partial(screen.failure_bounds, radius=radius, enough=share)
        is_slow = screen.ellipsoid.backend.is_slow
        bounds = list(few_at_a_time(bound, self[0].by_pattern(points), is_slow))
        return np.reshape(bounds, (len(points), -1, len(self))).sum(axis=1).clip(max=1)

    def leading(self, points: Points, radius: float) -> np.ndarray:
        """Points by contingencies: the intact grid, the tightest outage, and its rivals."""
        chosen = np.ones((len(points), len(self)), dtype=bool)
        if len(self) > 1:
            values = self.outaged.ratios(points, radius, below=None) / self.outaged.limits
            order = np.argsort(values, axis=1, kind="stable")
            ranked = np.take_along_axis(values, order, axis=1)
            is_new = np.insert(ranked[:, 1:] > ranked[:, :-1] * (1 + 1e-12), 0, True, axis=1)
            taken = is_new & (ranked <= _RIVAL * np.minimum(ranked[:, :1], 1))
            taken &= is_new.cumsum(axis=1) <= _MOST_RIVALS
            taken[:, 0] = True
            np.put_along_axis(chosen[:, 1:], order, taken, axis=1)
        return chosen

    def least(self, points: Points, radius: float | np.ndarray, enough: float = np.inf) -> Least:
        """Over the contingencies and the ellipsoid. A proof stops at `enough`."""
        first, none = self[0], np.zeros(len(points), dtype=int)
        require_float64()
        if not first.is_ratio:
            values = least_found(first, points, float(np.max(radius)))
            return Least(values, values, none, none)
        radii = np.broadcast_to(radius, len(points)).repeat(len(first.patterns))
        proof = self._multiples(first.by_pattern(points), radii, enough / first.limit)
        proven, found = (part.reshape(len(points), -1) for part in proof)
        pattern, place = np.divmod(np.lexsort((found, proven), axis=1)[:, 0], len(self))
        proven, found = proven.min(axis=1), found.min(axis=1) * first.limit
        proven = np.where(proven >= enough / first.limit, enough, proven * first.limit)
        return Least(proven, found, place, pattern)

    def _multiples(self, points: Points, radii: np.ndarray, enough: float) -> Proof:
        """Of each limit. The screen settles the contingencies that are clearly no worse than the
        worst, and each of the rest gets a certificate of its own."""
        found, is_open = np.full((len(points), 1), np.inf), np.ones((len(points), 1), dtype=bool)
        goals = np.full(len(points), enough)
        if len(self) > 1:
            found = self.screen.ratios(points, radii, enough) / self.limits
            if not (radii.any() and self[0].uncertainty.std.any()):
                return Proof(found, found)
            goals, is_open = np.minimum(found.min(axis=1), enough), np.zeros(found.shape, bool)
            for row in np.flatnonzero((goals > 0) & (goals < np.inf)):
                is_open[row] = ~self.screen.holds(points[row], radii[row], goals[row])
        proven = np.outer(goals, np.ones(len(self)))
        for place in np.flatnonzero(is_open.any(axis=0)).tolist():
            rows, limit = np.flatnonzero(is_open[:, place]), self[place].limit
            goal = goals[rows].max() * limit
            proof = prove(self.ellipsoid(place), points[rows], radii[rows], goal)
            is_met = proof.proven >= goals[rows] * limit
            proven[rows, place] = np.where(is_met, goals[rows], proof.proven / limit)
            found[rows, place] = np.minimum(proof.found / limit, found[rows, place])
        return Proof(proven, found)


def _listed(intact: Requirement, limit: float) -> Contingencies:
    cases = Contingencies.of(intact, intact.study.outages, limit)
    if len(cases) == 1 or not cases.screen.ellipsoid.has_capacitor:
        return cases
    if names := [one.outage.name for one in compress(cases, cases.screen.capacitive())]:
        raise StudyError(
            f"security.outages: after the outage of {listed(names)}, negative reactances "
            "outweigh the lines, so the index is undefined; merge each series capacitor with "
            "its line, or leave that outage out"
        )
    return cases


@lru_cache(maxsize=8)
def _of_the_index(study: Study) -> Contingencies:
    return _listed(index_requirement(study), study.security_limit)


def contingencies(study: Study) -> Contingencies:
    """The study's index in the intact grid, and after each outage that it lists."""
    require_float64()
    return _of_the_index(study)


@lru_cache(maxsize=4)
def fault_levels(study: Study) -> Contingencies:
    """The same for the least fault levels. Each pattern is one bus of the rule."""
    return _listed(fault_level_requirement(study), 1.0)
