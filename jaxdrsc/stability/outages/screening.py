"""Every single outage at once, from one inverse.

After a change of rank one, the largest eigenvalue of P^½ Z P^½ is the root of a secular equation
in the intact grid's modes.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxdrsc.stability.outages.rank_one import Changed, Family, changed_by, families, impedances
from jaxdrsc.stability.outages.shared_certificate import reach_after
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage

_CHUNK_FLOATS = 2_000_000
_STEPS, _TINY = 60, 1e-14


class Screen:
    """gSCR after each of `outages`. Results have a row for each point, and a column for each."""

    def __init__(self, study: Study, outages: Sequence[Outage]) -> None:
        self.ellipsoid, self.count = Ellipsoid(study), len(outages)
        self.families = list(families(study, outages, self.ellipsoid))

    def ratios(
        self,
        online: np.ndarray,
        power_mw: np.ndarray,
        radius: float | np.ndarray = 0.0,
        below: float = np.inf,
        p: np.ndarray | None = None,
    ) -> np.ndarray:
        """Exact at `p`, by default the mean. With a radius, each value that could be `below`
        becomes that of its mode at the reactances that are worst for it: an upper bound."""
        values, radii = np.empty((len(online), self.count)), np.broadcast_to(radius, len(online))
        p = self.ellipsoid.uncertainty.mean if p is None else p
        for rows, family, changed in self._changes(online, p):
            solved = _Solved(self.ellipsoid, family, changed, power_mw[rows], p)
            values[rows, family.places] = solved.at_worst(radii[rows], below)
        return values

    def single_site_ratios(self, online: np.ndarray, power_mw: np.ndarray) -> np.ndarray:
        """SCR at the mean, which needs only the diagonal of Z."""
        values, ellipsoid = np.empty((len(online), self.count)), self.ellipsoid
        for rows, family, changed in self._changes(online, ellipsoid.uncertainty.mean):
            load = ((power_mw[rows].clip(0) * family.farms) @ ellipsoid.siting)[:, None]
            sites = slice(-ellipsoid.sites, None)
            own = changed.impedance.diagonal(0, 1, 2)[:, None, sites]
            own = own + changed.alpha[:, :, None] * changed.response[:, :, sites] ** 2
            ratios = changed.regular / np.maximum((load * own).max(axis=2), 1e-300)
            values[rows, family.places] = np.where(load.any(axis=2), ratios, np.inf)
        return values

    def capacitive(self) -> np.ndarray:
        """The outages that leave a negative reactance between the grid's nodes."""
        ellipsoid, found = self.ellipsoid, np.zeros(self.count, dtype=bool)
        lines = ellipsoid.statuses(np.zeros(ellipsoid.sources)) / ellipsoid.uncertainty.mean
        laplacian = ellipsoid.admittance(lines[None])[0]
        impedance = np.linalg.inv(laplacian + 1.0)  # the ones ground it
        for family in self.families:
            resistance = (family.directions * (impedance @ family.directions)).sum(axis=0)
            found[family.places] = family.sizes(lines) * resistance > 1 + 1e-7
        return found

    def _changes(
        self, online: np.ndarray, p: np.ndarray
    ) -> Iterator[tuple[slice, Family, Changed]]:
        """Families that keep the same sources share an inverse, as do points of one commitment."""
        ellipsoid = self.ellipsoid
        floats = len(ellipsoid.laplacian) * max(self.count, *ellipsoid.incidence.shape)
        size = max(_CHUNK_FLOATS // floats, 1)
        for rows in (slice(i, i + size) for i in range(0, len(online), size)):
            kept, impedance = None, np.zeros(0)
            for family in self.families:
                status = ellipsoid.statuses(online[rows] * family.sources)
                if kept is None or (kept != family.sources).any():
                    kept, impedance = family.sources, impedances(ellipsoid, status, p)
                yield rows, family, changed_by(family, status, impedance, p)

    def holds(
        self, online: np.ndarray, power_mw: np.ndarray, radius: float, limit: float
    ) -> np.ndarray:
        """For one point, the outages after which `limit` is proven over the whole ellipsoid.

        This is the certificate with one tangent point for all, so it misses the close calls.
        """
        uncertainty = self.ellipsoid.uncertainty
        corner = uncertainty.mean + radius * uncertainty.std
        proven = self.ratios(online[None], power_mw[None], p=corner)[0] >= limit
        if (corner > uncertainty.mean).any():
            for family in self.families:
                if len((open_ := family.among(~proven)).places):
                    point = online * family.sources, power_mw * family.farms
                    proven[open_.places] = (
                        reach_after(self.ellipsoid, open_, *point, radius, limit) <= 1
                    )
        return proven


class _Solved:
    """One family at several points. Arrays are (points, outages), and then nodes or modes."""

    def __init__(
        self,
        ellipsoid: Ellipsoid,
        family: Family,
        changed: Changed,
        power_mw: np.ndarray,
        p: np.ndarray,
    ) -> None:
        self.ellipsoid, self.family, self.p, sites = ellipsoid, family, p, ellipsoid.sites
        self.status, impedance, self.response, self.alpha, regular = changed
        self.root = np.sqrt((power_mw.clip(0) * family.farms) @ ellipsoid.siting)
        loaded = self.root.any(axis=1)[:, None]
        self.regular, self.voltages = (
            regular & loaded,
            impedance[:, -sites:] * self.root[:, :, None],
        )
        values, self.vectors = np.linalg.eigh(self.voltages[:, :, -sites:] * self.root[:, None])
        self.pull = (self.response[:, :, -sites:] * self.root[:, None]) @ self.vectors
        top = np.where(loaded, values[:, -1:], 1.0)
        self.gaps = 1 - values / top
        self.rise = _secular_root((self.alpha / top)[:, :, None] * self.pull**2, self.gaps)
        self.ratios = np.where(loaded, self.regular / (top * (1 + self.rise)), np.inf)

    def at_worst(self, radius: np.ndarray, below: float) -> np.ndarray:
        """No ratio falls by more than the reactances rise, which rules most outages out."""
        ellipsoid, uncertainty = self.ellipsoid, self.ellipsoid.uncertainty
        growth = (radius * (uncertainty.std / uncertainty.mean).max())[:, None]
        is_open = self.regular & (self.alpha >= 0) & (growth > 0)
        row, outage = np.nonzero(is_open & (self.ratios < below * (1 + growth)))
        if not len(row):
            return self.ratios
        v = self._modes(row, outage)
        weights = self.status[row] * (v @ ellipsoid.incidence) ** 2
        weights *= np.arange(len(self.p)) != self.family.parameter[outage, None]
        worst = ellipsoid.parameters(ellipsoid.worst_scores(weights, radius[row], 2))
        strain = ((v[:, -ellipsoid.sites :] * self.root[row]) ** 2).sum(axis=1)
        self.ratios[row, outage] += (weights * (1 / worst - 1 / self.p)).sum(axis=1) / strain
        return self.ratios

    def _modes(self, row: np.ndarray, outage: np.ndarray) -> np.ndarray:
        """v for each pair. Where an outage does not touch the weakest mode, that mode stays."""
        mix = self.pull / (self.rise[:, :, None] + self.gaps[:, None])
        mix[self.rise <= _TINY] = np.eye(mix.shape[2])[-1]
        direct = (mix @ (self.vectors.swapaxes(1, 2) @ self.voltages))[row, outage]
        added = (self.alpha * (mix * self.pull).sum(axis=2))[row, outage]
        return direct + added[:, None] * self.response[row, outage]


def _secular_root(weights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The largest eigenvalue t of −diag(gaps) + qqᵀ, where `weights` is q², or its negative.

    Σ weights/(t + gaps) is 1 there. Its reciprocal is concave, so Newton's steps rise to the root.
    """
    shape, gaps = weights.shape[:2], gaps.repeat(weights.shape[1], axis=0)
    weights = weights.reshape(gaps.shape)
    t = np.maximum((weights - gaps).max(axis=1), _TINY)
    live, w, d = np.arange(len(t)), weights, gaps
    for _ in range(_STEPS):
        inverse = 1 / (t[live, None] + d)
        terms = w * inverse
        total = terms.sum(axis=1)
        moves = total > 1 + 1e-13
        live, total = live[moves], total[moves]
        if not len(live):
            break
        t[live] += total * (total - 1) / np.einsum("ij,ij->i", terms, inverse)[moves]
        w, d = w[moves], d[moves]
    for i in np.flatnonzero(weights.sum(axis=1) < 0):  # opening a capacitor can add strength
        q = np.sqrt(-weights[i])
        t[i] = np.linalg.eigvalsh(-np.diag(gaps[i]) - np.outer(q, q))[-1]
    return t.reshape(shape)
