"""A short-circuit ratio after each of several outages: at the mean, and over an ellipsoid."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress

import numpy as np

from jaxdrsc.stability.outages.screening import Screen
from jaxdrsc.stability.worst_point.certificate import Proof, prove
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT, Outage
from jaxdrsc.study.views import after, at_buses


class Contingencies:
    """The study's gSCR or SCR. SCR is the least gSCR of the sites, each loaded alone."""

    def __init__(self, study: Study, outages: Sequence[Outage]) -> None:
        self.study, self.outages, self.screen = study, tuple(outages), Screen(study, outages)
        siting = self.screen.ellipsoid.siting
        self._patterns = np.ones((1, len(siting))) if study.is_gscr else (siting > 0).T
        self._ellipsoids: dict[int, Ellipsoid] = {}

    def ellipsoid(self, outage: int) -> Ellipsoid:
        if outage not in self._ellipsoids:
            self._ellipsoids[outage] = Ellipsoid(after(self.study, self.outages[outage]))
        return self._ellipsoids[outage]

    def ratios(
        self,
        online: np.ndarray,
        power_mw: np.ndarray,
        radius: float = 0.0,
        below: float = np.inf,
    ) -> np.ndarray:
        """Points by outages, as `Screen.ratios` gives them."""
        if not (self.study.is_gscr or radius):
            return self.screen.single_site_ratios(online, power_mw)
        values = self.screen.ratios(*self.by_pattern(online, power_mw), radius, below)
        return values.reshape(len(online), len(self._patterns), -1).min(axis=1)

    def least(
        self,
        online: np.ndarray,
        power_mw: np.ndarray,
        radius: float | np.ndarray,
        enough: float = np.inf,
    ) -> tuple[Proof, np.ndarray]:
        """Bounds on each point's least ratio over the outages and the ellipsoid, and the outage
        with the least proven value. A proof stops at `enough`."""
        count, radii = len(self._patterns), np.broadcast_to(radius, len(online))
        points = (*self.by_pattern(online, power_mw), radii.repeat(count))
        proven, found = (part.reshape(len(online), -1) for part in self._bounds(*points, enough))
        worst = np.lexsort((found, proven), axis=1)[:, 0] % len(self.outages)
        return Proof(proven.min(axis=1), found.min(axis=1)), worst

    def by_pattern(self, online: np.ndarray, power_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points whose least gSCR is the index: the points themselves, or one for each site."""
        power_mw = (power_mw[:, None] * self._patterns).reshape(-1, power_mw.shape[1])
        return online.repeat(len(self._patterns), axis=0).astype(float), power_mw

    def unproven(
        self, online: np.ndarray, power_mw: np.ndarray, radii: np.ndarray, limits: np.ndarray
    ) -> np.ndarray:
        """Points by outages: where the screen cannot prove a point's limit."""
        points = zip(online, power_mw, radii, limits, strict=True)
        return ~np.array([self.screen.holds(*point) for point in points])

    def _bounds(
        self, online: np.ndarray, power_mw: np.ndarray, radii: np.ndarray, enough: float
    ) -> Proof:
        """The screen settles the outages that are clearly no worse than the worst. Each of the
        rest gets a certificate of its own."""
        found = self.screen.ratios(online, power_mw, radii, enough)
        if not (radii.any() and self.screen.ellipsoid.uncertainty.std.any()):
            return Proof(found, found)
        goals = np.minimum(found.min(axis=1), enough)
        proven = np.outer(goals, np.ones(len(self.outages)))
        rows = np.flatnonzero((goals > 0) & (goals < np.inf))
        is_open = np.zeros(found.shape, dtype=bool)
        if len(rows):
            is_open[rows] = self.unproven(online[rows], power_mw[rows], radii[rows], goals[rows])
        for outage in np.flatnonzero(is_open.any(axis=0)).tolist():
            some = np.flatnonzero(is_open[:, outage])
            point = online[some], power_mw[some], radii[some]
            proof = prove(self.ellipsoid(outage), *point, goals[some].max())
            proven[some, outage] = np.minimum(proof.proven, goals[some])
            found[some, outage] = np.minimum(proof.found, found[some, outage])
        return Proof(proven, found)


def _inductive(cases: Contingencies) -> Contingencies:
    if (cases.study.network.susceptance < 0).any() and (found := cases.screen.capacitive()).any():
        names = [outage.name for outage in compress(cases.outages, found)]
        raise StudyError(
            f"security.outages: after the outage of {listed(names)}, negative reactances outweigh "
            "the lines, so the index is undefined; merge each series capacitor with its line, or "
            "leave that outage out"
        )
    return cases


@lru_cache(maxsize=4)
def secured(study: Study) -> Contingencies:
    """For the outages that the study lists."""
    return _inductive(Contingencies(study, study.outages))


@lru_cache(maxsize=4)
def fault_levels(study: Study) -> tuple[Contingencies, np.ndarray]:
    """For the intact grid and those outages, with rows of `power_mw`: one for each bus of the rule.

    A row's ratio is that bus's fault level as a multiple of what the rule asks.
    """
    asked = study.settings.rules.fault_level_mva or {}
    view = at_buses(study, tuple(asked))
    return _inductive(Contingencies(view, (INTACT, *study.outages))), np.diag(list(asked.values()))
