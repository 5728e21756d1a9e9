"""Every single outage at once. Each takes c·wwᵀ off B, so one inverse serves them all.

By Sherman and Morrison, Z becomes Z + α·(Zw)(Zw)ᵀ with α = c/(1 − c·wᵀZw). The largest eigenvalue
of P^½ Z P^½ is then the root of a secular equation in the intact grid's modes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from jaxdrsc.stability.ellipsoid import Ellipsoid
from jaxdrsc.stability.reduction import branch_directions, lost_farms
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage

_CHUNK_FLOATS = 2_000_000
_STEPS, _TINY = 60, 1e-14
_GROUNDED = 1e-9


class Family(NamedTuple):
    """Outages that are one rank from the same matrix: that with only `sources` and `farms` left.

    An outage's c is the susceptance of its `parameter`, or its `size` where that is -1.
    """

    places: np.ndarray
    sources: np.ndarray
    farms: np.ndarray
    directions: np.ndarray
    size: np.ndarray
    parameter: np.ndarray

    def sizes(self, susceptance: np.ndarray) -> np.ndarray:
        """c for each row of susceptances and each outage."""
        return self.size + susceptance[..., self.parameter] * (self.parameter >= 0)

    def among(self, chosen: np.ndarray) -> "Family":
        """Those of its outages that a mask over all outages picks."""
        keep = chosen[self.places]
        return self._replace(
            places=self.places[keep],
            directions=self.directions[:, keep],
            size=self.size[keep],
            parameter=self.parameter[keep],
        )

    def is_grounded(self, status: np.ndarray) -> np.ndarray:
        """For each row and outage, whether a source is still online."""
        online = status[..., : len(self.sources)]
        is_source = (self.parameter >= 0) & (self.parameter < len(self.sources))
        lost = status[..., self.parameter] * is_source
        return online.sum(axis=-1, keepdims=True) - lost > _GROUNDED


class Screen:
    """gSCR after each of `outages`. Results have a row for each point, and a column for each."""

    def __init__(self, study: Study, outages: Sequence[Outage]) -> None:
        self.ellipsoid, self.count = Ellipsoid(study), len(outages)
        self.families = list(_families(study, outages, self.ellipsoid))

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
        for family in self.families:
            floats = max(family.directions.size, self.ellipsoid.incidence.size)
            size = max(_CHUNK_FLOATS // floats, 1)
            for rows in (slice(i, i + size) for i in range(0, len(online), size)):
                solved = _Solved(self.ellipsoid, family, online[rows], power_mw[rows], p)
                values[rows, family.places] = solved.at_worst(radii[rows], below)
        return values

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
                    proven[open_.places] = _reach(self.ellipsoid, open_, *point, radius, limit) <= 1
        return proven


def _families(study: Study, outages: Sequence[Outage], ellipsoid: Ellipsoid) -> Iterator[Family]:
    sources, uncertain = len(study.sources), study.uncertainty.branches
    parameter, size = np.full(len(outages), -1), np.zeros(len(outages))
    members: dict[tuple, list[int]] = {}
    opened: dict[int, int] = {}
    for place, outage in enumerate(outages):
        several = outage.sources if len(outage.sources) > 1 else ()
        members.setdefault((several, tuple(lost_farms(study, outage))), []).append(place)
        if len(outage.sources) == 1:
            parameter[place] = outage.sources[0]
        elif outage.opened in uncertain:
            parameter[place] = sources + uncertain.index(outage.opened)
        elif outage.opened is not None:
            opened[place] = outage.opened
    directions = ellipsoid.incidence[:, parameter] * (parameter >= 0)
    if opened:
        found = branch_directions(study, list(opened.values()))
        directions[:, list(opened)], size[list(opened)] = found
    for (gone, cut_off), places in members.items():
        yield Family(
            np.array(places),
            ~np.isin(np.arange(sources), gone),
            ~np.isin(np.arange(len(ellipsoid.siting)), cut_off),
            directions[:, places],
            size[places],
            parameter[places],
        )


class _Solved:
    """One family at several points. Arrays are (points, outages), and then nodes or modes."""

    def __init__(
        self,
        ellipsoid: Ellipsoid,
        family: Family,
        online: np.ndarray,
        power_mw: np.ndarray,
        p: np.ndarray,
    ) -> None:
        self.ellipsoid, self.family, self.p, sites = ellipsoid, family, p, ellipsoid.sites
        self.status = ellipsoid.statuses(online * family.sources)
        self.root = np.sqrt((power_mw.clip(0) * family.farms) @ ellipsoid.siting)
        grounded, loaded = family.is_grounded(self.status), self.root.any(axis=1)[:, None]
        self.status[~grounded.any(axis=1)] = 1.0  # any B that has an inverse will do there

        impedance = np.linalg.inv(ellipsoid.admittance(self.status / p))
        self.voltages = impedance[:, -sites:] * self.root[:, :, None]
        values, self.vectors = np.linalg.eigh(self.voltages[:, :, -sites:] * self.root[:, None])
        self.response = family.directions.T @ impedance
        size = family.sizes(self.status / p)
        remains = 1 - size * np.einsum("rcn,nc->rc", self.response, family.directions)
        # What remains is negative if the outage leaves a series capacitor in charge.
        self.regular = grounded & loaded & (remains > _TINY)
        self.alpha = self.regular * size / np.where(self.regular, remains, 1.0)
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


def _reach(
    ellipsoid: Ellipsoid,
    family: Family,
    online: np.ndarray,
    power_mw: np.ndarray,
    radius: float,
    limit: float,
) -> np.ndarray:
    """That of `certificate.py` after each outage, with the tangents halfway to the corner."""
    uncertainty, status = ellipsoid.uncertainty, ellipsoid.statuses(online)
    tangent, on = uncertainty.mean + radius * uncertainty.std / 2, np.flatnonzero(status > 0)
    susceptance = status * (2 - uncertainty.mean / tangent) / tangent
    matrix, sites = ellipsoid.admittance(susceptance[None])[0], np.arange(-ellipsoid.sites, 0)
    matrix[sites, sites] -= limit * power_mw.clip(0) @ ellipsoid.siting
    reach = np.full(len(family.places), np.inf)
    try:
        root = cholesky(matrix, lower=True, check_finite=False)
    except LinAlgError:
        return reach
    columns = ellipsoid.incidence[:, on] * np.sqrt(status[on]) / tangent[on]
    f, h = (solve_triangular(root, part, lower=True) for part in (columns, family.directions))
    size = family.sizes(susceptance)
    remains = 1 - size * (h**2).sum(axis=0)
    # R from a QR decomposition stands for the factor, and is no wider than it is tall.
    factor = radius * np.linalg.qr(uncertainty.factor[on].T).R
    open_ = np.flatnonzero((remains > _GROUNDED) & family.is_grounded(status))
    for some in np.array_split(open_, 1 + len(open_) * len(on) ** 2 // _CHUNK_FLOATS):
        g, left = h[:, some].T @ f, on != family.parameter[some, None]
        gram = f.T @ f + (size[some] / remains[some])[:, None, None] * g[:, :, None] * g[:, None]
        gram = gram**2 * left[:, :, None] * left[:, None]
        reach[some] = np.linalg.eigvalsh(factor @ gram @ factor.T).max(axis=1, initial=0.0)
    return np.sqrt(reach)
