"""A strength requirement as cuts: vᵀBv + Σ u·v²/x ≥ limit·Σ P·v² for each mode v near its limit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts, joined, no_cuts
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.lone_sources import LoneSources
from jaxdrsc.stability.contingencies import Contingencies
from jaxdrsc.stability.watch import Watch
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid, Modes
from jaxdrsc.study.points import Points

# A mode gets a cut if its ratio is within this factor of the limit.
_NEAR = 1.01
_WORST_OUTAGES = 3
_TIGHTEST_MODES = 3
# If so many modes are near the limit there may be any number more, so the sites are tried too.
_MANY_MODES = 10
# The modes that become pieces are found as precisely as those of a dispatch's last cuts.
_FINE_MODES = 2e-8


class CutMode(NamedTuple):
    """What a cut stands for. A shunt s at a node adds s·v² to its left side, and each MW of
    a farm's equivalent output adds its `strain` to the right one."""

    ellipsoid: Ellipsoid
    v: np.ndarray
    strain: np.ndarray


class NearMode(NamedTuple):
    """In the contingency `place`, the mode's ratio in a `row` is this `multiple` of its limit.

    `strain` is its need times v² for each MW of a farm's equivalent output, at a factor of 1.
    """

    multiple: float
    row: int
    place: int
    v: np.ndarray
    strain: np.ndarray


class StrengthCuts:
    """They hold for every solution that meets the requirement.

    A cut's number is its contingency's place. With fixed needs, it is that times the count of
    patterns, plus its pattern.
    """

    def __init__(self, cases: Contingencies) -> None:
        self.cases, self._watch = cases, Watch(cases.outaged, _NEAR)
        self.ellipsoid = cases.ellipsoid
        self._modes: dict[bytes, CutMode] | None = None
        self.lone_sources: LoneSources | None = None

    @property
    def lone(self) -> LoneSources | None:
        """None while modes are kept, since those stand for plain cuts."""
        return self.lone_sources if self._modes is None else None

    def points(self, layout: Layout, x: np.ndarray) -> Points:
        """Where the modes of these rows are sought."""
        points = layout.points(x)
        return replace(points, online=self.lone.thinned(points.online)) if self.lone else points

    def searched(self, radius: np.ndarray) -> np.ndarray:
        """The radius of `ellipsoid` for points whose index must hold within this one."""
        return radius

    def keep_modes(self) -> None:
        """From now on, for `modes_of`."""
        self._modes = {}

    def share_modes(self, other: "StrengthCuts") -> None:
        """Keep them wherever the other does."""
        self._modes = other._modes

    def attend_to(self, points: Points, radius: Any) -> None:
        """See `Watch.attend_to`."""
        first = self.cases[0]
        radii = np.broadcast_to(radius, len(points)).repeat(len(first.patterns))
        self._watch.attend_to(first.by_pattern(points), radii)

    def modes_of(self, cuts: Cuts) -> list[CutMode | None]:
        return [(self._modes or {}).get(key) for key in _keys(cuts)]

    def __call__(
        self, layout: Layout, x: np.ndarray, radius: Any, precision: float, thorough: bool
    ) -> Cuts:
        """One for each distinct mode, in each contingency that matters at that row of `x`."""
        parts = [no_cuts(layout.width)]
        for found in self._search(self.points(layout, x), radius, precision, thorough):
            parts.append(self._cuts(layout, self.ellipsoid(found[0]), *found))
        return joined(parts)

    def near_modes(self, points: Points, radius: Any) -> list[NearMode]:
        """Those that would get a cut, with the tightest first."""
        patterns = self.cases[0].patterns
        near: list[NearMode] = []
        for place, modes, rows, *_ in self._search(points, radius, _FINE_MODES, False):
            ellipsoid, (row, pattern) = self.ellipsoid(place), np.divmod(rows, len(patterns))
            strain = (
                modes.shape[:, -ellipsoid.sites :] ** 2 @ ellipsoid.siting.T * patterns[pattern]
            )
            parts = (
                modes.gscr / self.cases[place].limit,
                row,
                [place] * len(row),
                modes.shape,
                strain,
            )
            near += map(NearMode, *parts)
        return sorted(near, key=lambda mode: mode.multiple)

    def _search(
        self, points: Points, radius: Any, precision: float, thorough: bool
    ) -> Iterator[tuple[int, Modes, np.ndarray, Points, np.ndarray]]:
        """For each contingency, its modes near the limit, and the row, point and radius of each.
        A point has a row for each pattern."""
        radii = np.broadcast_to(radius, len(points)).repeat(len(self.cases[0].patterns))
        points = self.cases[0].by_pattern(points)
        chosen = self._examined(points, radii, thorough)
        for place in np.flatnonzero(chosen.any(axis=0)).tolist():
            rows = np.flatnonzero(chosen[:, place])
            owner, modes = self._near_modes(place, points[rows], radii[rows], precision, thorough)
            rows = rows[owner]
            yield place, modes, rows, points[rows], radii[rows]

    def count_weak_areas(self, point: Points, radius: float) -> int:
        """How many distinct modes of the intact grid are near its limit or below, in one row."""
        return len(self._near_modes(0, point, np.array([radius]), 1e-3, thorough=False)[0])

    def _near_modes(
        self, place: int, points: Points, radii: np.ndarray, precision: float, thorough: bool
    ) -> tuple[np.ndarray, Modes]:
        """The distinct modes that are near the limit or below it, after the row of each."""
        ellipsoid, limit = self.ellipsoid(place), self.cases[place].limit
        radii = self.searched(radii)
        has_several = self.cases[0].is_coupled and (thorough or not place)
        count = ellipsoid.backend.cut_modes if has_several else 1
        for everywhere in (has_several,) if thorough else (False, True):
            modes = ellipsoid.weakest(points, radii, count, limit, precision / 10, everywhere)
            if (modes.gscr < _NEAR * limit).sum(axis=1).max() < _MANY_MODES:
                break
        near = np.nonzero((modes.gscr < _NEAR * limit) & ~_repeated(modes))
        return near[0], modes.where(near)

    def tightest(
        self, point: Points, radius: float, multiple: float
    ) -> list[tuple[Ellipsoid, np.ndarray]]:
        """For one row, the few contingencies and p that most break this multiple of the limit."""
        broken, radii = [], np.array([radius])
        for place in np.flatnonzero(self._examined(point, radii, False)[0]).tolist():
            ellipsoid, limit = self.ellipsoid(place), multiple * self.cases[place].limit
            modes = ellipsoid.weakest(point, self.searched(radii), _TIGHTEST_MODES, limit, 1e-6)
            for ratio, scores in zip(modes.gscr[0], modes.scores[0], strict=True):
                if 0 < ratio < limit:
                    broken.append((ratio / limit, ellipsoid, ellipsoid.parameters(scores)))
        return [entry[1:] for entry in sorted(broken, key=lambda entry: entry[0])[:_TIGHTEST_MODES]]

    def _examined(self, points: Points, radii: np.ndarray, thorough: bool) -> np.ndarray:
        """The intact grid, and the worst few outages, or if `thorough` all that are not proven."""
        chosen = np.ones((len(points), len(self.cases)), dtype=bool)
        if len(self.cases) > 1:
            screen = self.cases.outaged.screen
            estimates = self._watch.multiples(points, radii, thorough)
            rank = np.argsort(np.argsort(estimates, axis=1), axis=1)
            chosen[:, 1:] = (estimates < _NEAR) & (rank < _WORST_OUTAGES)
            # A point that plainly fails needs no list of all else that is wrong with it.
            for row in np.flatnonzero(thorough & (estimates.min(axis=1) > 1 / _NEAR)):
                chosen[row, 1:] |= ~screen.holds(points[row], radii[row])
        return chosen

    def _cuts(
        self,
        layout: Layout,
        ellipsoid: Ellipsoid,
        place: int,
        modes: Modes,
        rows: np.ndarray,
        points: Points,
        radii: np.ndarray,
    ) -> Cuts:
        requirement = self.cases[place]
        node, pattern = np.divmod(rows, len(requirement.patterns))
        modes = modes._replace(strain=modes.strain * requirement.patterns[pattern])
        strength = modes.drops / ellipsoid.parameters(modes.scores)
        given = modes.network + strength[:, ellipsoid.sources :].sum(axis=1)
        if self.lone:
            gained, constant = self.lone.terms(ellipsoid, modes)
            strength[:, : ellipsoid.sources] += gained
            given = given + constant
        strain = requirement.limit * modes.strain
        size = (strain * points.power_mw).sum(axis=1)
        weights = layout.row(online=strength[:, : ellipsoid.sources])
        number = np.full(len(rows), place)
        if requirement.fixed_mva is None:
            strain = strain @ layout.study.needs.capacity_mw.T
            weights[:, layout["need"]] = -strain
            size = np.maximum(size, 1e-4 * strain.sum(axis=1))
        else:
            given, number = given - size, number * len(requirement.patterns) + pattern
        cuts = Cuts(node, weights / size[:, None], -given / size, number)
        if self._modes is not None:
            shapes, strains = modes.shape / np.sqrt(size)[:, None], modes.strain / size[:, None]
            for key, v, by_farm in zip(_keys(cuts), shapes, strains, strict=True):
                self._modes[key] = CutMode(ellipsoid, v, requirement.limit * by_farm)
        return cuts


def _keys(cuts: Cuts) -> list[bytes]:
    return [row.tobytes() for row in np.column_stack([cuts.weights, cuts.least])]


def _repeated(modes: Modes) -> np.ndarray:
    """Starts that ended at the same mode as a weaker start. Identical sites differ in shape."""
    shape = np.sqrt(modes.strain / np.maximum(modes.strain.sum(axis=2, keepdims=True), 1e-300))
    ratio = np.minimum(modes.gscr, 1e300)
    alike = shape @ shape.swapaxes(1, 2) > 0.9995
    alike &= np.abs(ratio[:, :, None] - ratio[:, None]) <= 1e-3 * ratio[:, None]
    rank = np.argsort(np.argsort(ratio, axis=1), axis=1)
    return (alike & (rank[:, None] < rank[:, :, None])).any(axis=2)
