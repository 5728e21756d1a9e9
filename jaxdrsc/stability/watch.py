"""On a large grid, a look for cuts mostly needs only the outages that were once among the worst."""

from itertools import count

import numpy as np

from jaxdrsc.stability.contingencies import Contingencies
from jaxdrsc.study.points import Points

# One look in so many screens every outage. It is a prime, so that each hour gets its turn.
_WHOLE_EVERY = 13
_WATCHED_EACH_TIME = 6


class Watch:
    """It only guides a search, since it can miss an outage. Proofs go through them all."""

    def __init__(self, outaged: Contingencies, near: float) -> None:
        self._all, self._near, self._turns = outaged, near, count()
        self._watched: tuple[np.ndarray, Contingencies | None] = np.zeros(0, dtype=int), None

    def multiples(self, points: Points, radii: np.ndarray, thorough: bool) -> np.ndarray:
        """Points by outages: the index over its limit, as the screen has it, or else infinity."""
        cases, near = self._all, self._near
        if not self._is_selective:
            return cases.screen.ratios(points, radii, near) / cases.limits
        values = np.full((len(points), len(cases)), np.inf)
        for row in range(len(points)):
            places, some = self._watched
            if thorough or next(self._turns) % _WHOLE_EVERY == 0 or some is None:
                values[row] = cases.screen.ratios(points[[row]], radii[row], near) / cases.limits
                self._add(np.argsort(values[row])[:_WATCHED_EACH_TIME])
            else:
                ratios = some.screen.ratios(points[[row]], radii[row], near)
                values[row, places] = ratios / some.limits
        return values

    def attend_to(self, points: Points, radii: np.ndarray) -> None:
        """From now on, no look misses the outages that are the worst at these points."""
        if self._is_selective:
            self.multiples(points, radii, thorough=True)

    @property
    def _is_selective(self) -> bool:
        is_long = len(self._all) > _WHOLE_EVERY * _WATCHED_EACH_TIME
        return is_long and self._all.screen.ellipsoid.backend.is_slow

    def _add(self, worst: np.ndarray) -> None:
        if len(places := np.union1d(self._watched[0], worst)) > len(self._watched[0]):
            self._watched = places, Contingencies(self._all[place] for place in places)
