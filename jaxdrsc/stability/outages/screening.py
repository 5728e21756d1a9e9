"""Every single outage at once, from one inverse.

After a change of rank one, the largest eigenvalue of P^½ Z P^½ is the root of a secular equation
in the intact grid's modes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from jaxdrsc.stability.outages.rank_one import (
    Changed,
    Family,
    changed_by,
    families,
    impedances,
    least_ratios,
)
from jaxdrsc.stability.outages.shared_certificate import SharedRisk
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.outages import INTACT
from jaxdrsc.study.points import Points

# On a large grid, a family of so few outages is first tried by a quick bound.
_FEW = 8
# A value within this factor of the least is calculated in full.
_NEARLY = 1.01
# A bound on the chance of failure tries its tangents at each of these shares of the radius.
_TANGENT_SHARES = (0.1, 0.4)
_STEPS = 60
_TINY = 1e-14


class Screen:
    """gSCR for requirements that share a reduction. Results have a row for each point, and a
    column for each requirement."""

    def __init__(self, requirements: Sequence[Requirement]) -> None:
        self.ellipsoid = Ellipsoid(replace(requirements[0], outage=INTACT))
        self._requirements = requirements
        self.limits = np.array([one.limit for one in requirements])
        self.families, self.count = list(families(requirements, self.ellipsoid)), len(requirements)

    def ratios(
        self,
        points: Points,
        radius: float | np.ndarray = 0.0,
        below: float | None = np.inf,
        p: np.ndarray | None = None,
    ) -> np.ndarray:
        """Exact at `p`, by default the mean. With a radius, a value becomes that of its mode at the
        worst p for it, which is an upper bound.

        That holds for the values that could be `below` this multiple of their limit, or with None
        near the least multiple. The others are only known to be higher.
        """
        values = np.full((len(points), self.count), np.inf)
        radii = np.broadcast_to(radius, len(points))
        ellipsoid = self.ellipsoid
        p = ellipsoid.uncertainty.mean if p is None else p
        equivalent_mw = ellipsoid.requirement.equivalent_mw(points)
        for rows, status, impedance in self._inverses(points.online, p):
            needs, top = ellipsoid.needs(equivalent_mw[rows], p), None
            for family in self.families:
                least_so_far = (values[rows] / self.limits).min(axis=1)
                wanted = _NEARLY * least_so_far if below is None else below
                if top is not None and len(family.places) <= _FEW and np.all(wanted < np.inf):
                    least = least_ratios(ellipsoid, family, status, impedance, needs, top, p)
                    values[rows, family.places] = least
                    clear = wanted * family.limit * ellipsoid.most_fall(radii[rows])
                    if (least.min(axis=1) > clear).all():
                        continue
                changed = changed_by(ellipsoid, family, status, impedance, p)
                solved = _Solved(ellipsoid, family, changed, equivalent_mw[rows] * family.farms, p)
                if family.is_plain and ellipsoid.backend.is_slow:
                    top = solved.top
                if below is None:
                    wanted = np.minimum(wanted, _NEARLY * solved.ratios.min(axis=1) / family.limit)
                highest = np.reshape(wanted, (-1, 1)) * family.limit
                values[rows, family.places] = solved.at_worst(radii[rows], highest)
        return values

    def single_site_ratios(self, points: Points) -> np.ndarray:
        """SCR at the mean, which needs only the diagonal of Z."""
        values, ellipsoid = np.empty((len(points), self.count)), self.ellipsoid
        p = ellipsoid.uncertainty.mean
        for (rows, *intact), family in product(self._inverses(points.online, p), self.families):
            changed = changed_by(ellipsoid, family, intact[0], intact[1], p)
            load = ((points.power_mw[rows].clip(0) * family.farms) @ ellipsoid.siting)[:, None]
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

    def _inverses(
        self, online: np.ndarray, p: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some rows at a time: their statuses, and Z of the intact grid."""
        ellipsoid = self.ellipsoid
        floats = len(ellipsoid.laplacian) * max(self.count, *ellipsoid.incidence.shape)
        for rows in ellipsoid.backend.batches(len(online), floats):
            status = ellipsoid.statuses(online[rows])
            yield rows, status, impedances(ellipsoid, status, p)

    def holds(self, point: Points, radius: float, multiple: float = 1.0) -> np.ndarray:
        """For one point, where this multiple of the limit is proven over the whole ellipsoid.

        This is the certificate with one tangent point for all, so it misses the close calls.
        """
        ellipsoid, corner = self.ellipsoid, self.ellipsoid.corner(radius)
        proven = self.ratios(point[None], below=multiple, p=corner)[0] >= multiple * self.limits
        if (corner > ellipsoid.uncertainty.mean).any():
            for family in self.families:
                if len((unproven := family.among(~proven)).places):
                    risk = SharedRisk(ellipsoid, unproven, point.scaled(multiple), radius / 2)
                    proven[unproven.places] = risk.is_within(radius)
        return proven

    def failure_bounds(self, point: Points, radius: float, enough: float = 0.0) -> np.ndarray:
        """For one point, a chance of failure that no distribution with these moments exceeds.

        It is tightest for failures about `radius` away. A bound of `enough` is not improved."""
        bounds = np.ones(self.count)
        for family, share in product((*self._with_all_farms, *self.families), _TANGENT_SHARES):
            if len((open_ := family.among(bounds > enough)).places):
                risk = SharedRisk(self.ellipsoid, open_, point, share * radius)
                bounds[open_.places] = np.fmin(bounds[open_.places], risk.mean_square)
        return bounds * bool(point.power_mw.any())

    @cached_property
    def _with_all_farms(self) -> list[Family]:
        """Farms that stay can only weaken the grid, and let many outages share a factorisation."""
        if not self.ellipsoid.backend.is_slow or all(one.farms.all() for one in self.families):
            return []
        return list(families(self._requirements, self.ellipsoid, False))


class _Solved:
    """One family at several points. Arrays are (points, outages), and then nodes or modes."""

    def __init__(
        self,
        ellipsoid: Ellipsoid,
        family: Family,
        changed: Changed,
        equivalent_mw: np.ndarray,
        p: np.ndarray,
    ) -> None:
        self.ellipsoid, self.family, self.p, sites = ellipsoid, family, p, ellipsoid.sites
        self.status, impedance, self.response, self.alpha, regular = changed
        self.equivalent_mw, self.root = equivalent_mw, np.sqrt(ellipsoid.needs(equivalent_mw, p))
        loaded = self.root.any(axis=1)[:, None]
        self.regular = regular & loaded
        self.voltages = impedance[:, -sites:] * self.root[:, :, None]
        values, self.vectors = np.linalg.eigh(self.voltages[:, :, -sites:] * self.root[:, None])
        self.coupling = (self.response[:, :, -sites:] * self.root[:, None]) @ self.vectors
        top = self.top = np.where(loaded, values[:, -1:], 1.0)
        self.gaps = 1 - values / top
        self.rise = _secular_root((self.alpha / top)[:, :, None] * self.coupling**2, self.gaps)
        self.ratios = np.where(loaded, self.regular / (top * (1 + self.rise)), np.inf)

    def at_worst(self, radius: np.ndarray, below: np.ndarray) -> np.ndarray:
        """No ratio falls by more than the parameters rise, which rules most outages out."""
        ellipsoid = self.ellipsoid
        growth = ellipsoid.most_fall(radius)[:, None] - 1
        is_open = self.regular & (self.alpha >= 0) & (growth > 0)
        row, outage = np.nonzero(is_open & (self.ratios < below * (1 + growth)))
        if not len(row):
            return self.ratios
        v = self._modes(row, outage)
        ratios, equivalent_mw = self.ratios[row, outage], self.equivalent_mw[row]
        weights = ellipsoid.weights(v, self.status[row], equivalent_mw, ratios)
        weights *= np.arange(len(self.p)) != self.family.parameter[outage, None]
        worst = ellipsoid.parameters(ellipsoid.worst_scores(weights, radius[row], 2))
        before, after = (
            (v[:, -ellipsoid.sites :] ** 2 * ellipsoid.needs(equivalent_mw, p)).sum(axis=1)
            for p in (self.p, worst)
        )
        change = (weights * (1 / worst - 1 / self.p))[:, ~ellipsoid.is_factor].sum(axis=1)
        self.ratios[row, outage] = (ratios * before + change) / after
        return self.ratios

    def _modes(self, row: np.ndarray, outage: np.ndarray) -> np.ndarray:
        """v for each pair. Where an outage does not touch the weakest mode, that mode stays."""
        mix = self.coupling / (self.rise[:, :, None] + self.gaps[:, None])
        mix[self.rise <= _TINY] = np.eye(mix.shape[2])[-1]
        direct = (mix @ (self.vectors.swapaxes(1, 2) @ self.voltages))[row, outage]
        added = (self.alpha * (mix * self.coupling).sum(axis=2))[row, outage]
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
    else:  # an unfinished root is too low, which would flatter the grid, so its bound stands in
        t[live] = w.sum(axis=1)
    for i in np.flatnonzero(weights.sum(axis=1) < 0):  # opening a capacitor can add strength
        q = np.sqrt(-weights[i])
        t[i] = np.linalg.eigvalsh(-np.diag(gaps[i]) - np.outer(q, q))[-1]
    return t.reshape(shape)
