"""The least gSCR over an ellipsoid of reactances, for many operating points at once.

gSCR is the least of vᵀB(p)v / vᵀPv over the modes v. The search takes turns between the worst p
for a mode, which is a convex problem, and the mode at that p. It is local, so its result is an
upper bound. `certificate.py` gives the lower one.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.stability.reduction import admittances, unit
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.stability.worst_point.backends import backend_of
from jaxdrsc.stability.worst_point.subspace import factorised
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.points import Points

# Two shapes are one if the cosine between them is this close to 1.
_ALIKE = 1e-4
_MOST_TURNS = 300
# Each turn takes so many steps towards the worst p, and this many times more under correlation.
_SETTLING_STEPS = 2
_STEPS_IF_CORRELATED = 15
# With the mode held, so many steps find the worst p well enough for a cut, and for a derivative.
_STEPS_FOR_A_CUT = 8
_STEPS_TO_SETTLE = 200
_SETTLED = 1e-14
_NO_POWER_MW = 1e-9
_NEAR = 1.02
# This stands for a fall without bound. Infinity would give NaN where it multiplies 0.
_ANY_FALL = 1e50


class Modes(NamedTuple):
    """Leading axes are (points, starts). For a mode v with the worst standard `scores` found,

        gscr = (network + Σ status·drops/p) / (strain · equivalent_mw).

    `network` is vᵀBv without the uncertain elements, `drops` is the squared voltage across each
    of those, and `strain` is the need times v² for each MW of equivalent output. `shape` is v.
    """

    gscr: np.ndarray
    network: np.ndarray
    drops: np.ndarray
    strain: np.ndarray
    scores: np.ndarray
    shape: np.ndarray

    def where(self, keep: Any) -> "Modes":
        return Modes(*(part[keep] for part in self))


class Linearised(NamedTuple):
    """B(p) − P(p) ⪰ matrix − Σ (p − μ)[owner_i]·c_i·c_iᵀ over the `columns`, for every p > 0."""

    matrix: np.ndarray
    columns: np.ndarray
    owner: np.ndarray
    susceptance: np.ndarray


class Ellipsoid:
    """The p within Mahalanobis distance `radius` of the mean, which may differ by point."""

    def __init__(self, requirement: Requirement) -> None:
        grid, self.requirement = requirement.grid, requirement
        self.uncertainty, self.sources = requirement.uncertainty, len(grid.source_nodes)
        self.laplacian, self.incidence = np.asarray(grid.laplacian), np.asarray(grid.incidence)
        self.siting, self.sites = np.asarray(grid.siting), grid.farm_nodes
        self.in_service = np.count_nonzero(self.incidence, axis=0) > 0
        self.is_factor = np.arange(len(self.in_service)) >= self.uncertainty.reactances
        self.scaling = np.zeros((len(self.siting), len(self.is_factor)))
        if grid.scaling is not None:
            self.scaling[:, self.is_factor] = grid.scaling
        self.has_capacitor = bool((requirement.study.network.susceptance < 0).any())
        factor = self.uncertainty.factor
        self.independent = not (factor - np.diag(np.diag(factor))).any()
        self.backend = backend_of(requirement.study)
        self._compact_incidence = self.backend.compact(self.incidence)

    def weakest(
        self,
        points: Points,
        radius: float | np.ndarray,
        modes: int = 3,
        limit: float | None = None,
        precision: float = 1e-11,
        everywhere: bool = False,
        near: float = _NEAR,
    ) -> Modes:
        """Follow the weakest `modes`. Statuses may be fractional.

        With `everywhere` the search also starts from injections at single sites, which
        breaks the symmetry of identical ones. A mode far from `limit` is followed only roughly,
        and not at all if it cannot come within the factor `near` of it, or of the weakest.
        """
        modes, radii = min(modes, self.sites), np.broadcast_to(radius, len(points))
        self.require_inductive(radii.max(initial=0.0))
        floats = (modes + everywhere * self.sites) * self.incidence.size
        parts = [
            self._search(points[rows], radii[rows], modes, everywhere, limit, precision, near)
            for rows in self.backend.batches(len(points), floats)
        ]
        # A point with fewer starts than another repeats some of its own.
        starts = np.arange(max(part.gscr.shape[1] for part in parts))
        fields = zip(*parts, strict=True)
        return Modes(*(np.concatenate([a.take(starts, 1, mode="wrap") for a in f]) for f in fields))

    def across(self, v: np.ndarray) -> np.ndarray:
        """The voltage across each uncertain element."""
        flat = v.reshape(-1, v.shape[-1]) @ self._compact_incidence
        return flat.reshape(*v.shape[:-1], flat.shape[1])

    def most_fall(self, radius: Any) -> Any:
        """No ratio falls by a larger factor than the parameters rise, except near a resonance."""
        rise = 1 + radius * (self.uncertainty.std / self.uncertainty.mean).max()
        if self.has_capacitor and self.uncertainty.branches:
            return np.where(rise > 1, _ANY_FALL, 1.0)
        return rise ** (1 + self.is_factor.any())

    def require_inductive(self, radius: float) -> None:
        """Uncertain lines that grow this far must not leave a series capacitor in charge."""
        network, branches = self.requirement.study.network, list(self.uncertainty.branches)
        if not (self.has_capacitor and branches):
            return
        lines = self.statuses(np.zeros(self.sources)) / self.corner(radius)
        values = np.linalg.eigvalsh(self.admittance(lines[None])[0])
        if values[0] < -1e-9 * max(np.abs(self.laplacian).max(), lines.max()):
            capacitors = np.flatnonzero(network.susceptance < 0).tolist()
            names = [listed([*map(network.branch_name, some)]) for some in (branches, capacitors)]
            outage = self.requirement.outage_name
            raise StudyError(
                f"uncertainty.lines: within {radius:.3g} standard deviations, branch "
                f"{names[0]} can resonate with the negative reactance of branch {names[1]}"
                f"{f' after the outage of {outage}' if outage else ''}, so a short-circuit ratio "
                "is undefined; lower that cv, or merge each series capacitor with its line"
            )

    def corner(self, radius: float) -> np.ndarray:
        """The weakest corner of the box around the ellipsoid."""
        return self.uncertainty.mean + radius * self.uncertainty.std

    def growth(self, p: np.ndarray) -> np.ndarray | float:
        """The factor on each farm's need."""
        return p @ self.scaling.T if self.is_factor.any() else 1.0

    def needs(self, equivalent_mw: np.ndarray, p: np.ndarray) -> np.ndarray:
        """In p.u. at each site."""
        return (equivalent_mw * self.growth(p)) @ self.siting

    def weights(
        self, v: np.ndarray, status: np.ndarray, equivalent_mw: np.ndarray, ratio: Any
    ) -> np.ndarray:
        """In vᵀ(B − ratio·P)v, a reactance x has the term weight/x, and a factor f −weight·f."""
        weights = status * self.across(v) ** 2
        if self.is_factor.any():
            strain = v[..., -self.sites :] ** 2 @ self.siting.T * equivalent_mw
            weights += np.asarray(ratio)[..., None] * (strain @ self.scaling)
        return weights

    def fall(self, weights: np.ndarray, p: np.ndarray) -> np.ndarray:
        """How fast those terms fall as each parameter rises."""
        return np.where(self.is_factor, weights, weights / p**2)

    def falls(self, weights: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray, float]:
        """How fast the least of those terms falls with each mean, each deviation and the radius."""
        scores = self.worst_scores(weights, np.array(radius), _STEPS_TO_SETTLE)
        fall = self.fall(weights, p := self.parameters(scores))
        by_radius = float(fall @ (p - self.uncertainty.mean)) / (radius or np.inf)
        return fall, fall * (self.uncertainty.root @ scores), by_radius

    def at_worst(self, v: np.ndarray, points: Points, radius: np.ndarray, ratio: float) -> Modes:
        """A mode for each point, with its shape held, at the worst p for its margin at `ratio`."""
        status, equivalent_mw = self.statuses(points.online), self.requirement.equivalent_mw(points)
        weights = self.weights(v, status, equivalent_mw, np.full(len(v), ratio))
        scores = self.worst_scores(weights, radius, _STEPS_FOR_A_CUT)
        modes = self._described(np.zeros((len(v), 1)), v[:, None], scores[:, None]).where(
            np.s_[:, 0]
        )
        strength = modes.network + (status * modes.drops / self.parameters(scores)).sum(axis=1)
        need = (modes.strain * equivalent_mw).sum(axis=1)
        return modes._replace(gscr=strength / np.maximum(need, 1e-300))

    def elements(
        self, status: np.ndarray, equivalent_mw: np.ndarray, tangent: np.ndarray
    ) -> Linearised:
        """For one point, with each 1/x replaced by its tangent."""
        on = np.flatnonzero(status > 0)
        by_factor = (equivalent_mw[:, None] * self.scaling[:, self.is_factor]).T @ self.siting
        factor, site = np.nonzero(by_factor)
        needs = np.zeros((len(self.laplacian), len(site)))
        needs[site - self.sites, np.arange(len(site))] = np.sqrt(by_factor[factor, site])
        columns = self.incidence[:, on] * np.sqrt(status[on]) / tangent[on]
        susceptance = status * (2 - self.uncertainty.mean / tangent) / tangent
        matrix, sites = self.admittance(susceptance[None])[0], np.arange(-self.sites, 0)
        matrix[sites, sites] -= self.needs(equivalent_mw, self.uncertainty.mean)
        owner = np.append(on, self.uncertainty.reactances + factor)
        return Linearised(matrix, np.hstack([columns, needs]), owner, susceptance)

    def site_admittance(self, online: np.ndarray, p: np.ndarray) -> np.ndarray:
        """B(p), reduced to the sites by a sparse factorisation."""
        impedance = factorised(self.requirement, self.statuses(online) / p)[1]
        return np.linalg.inv(impedance[-self.sites :])

    def statuses(self, online: np.ndarray) -> np.ndarray:
        """One for each parameter: an uncertain line is in service unless it has tripped."""
        lines = np.ones((*online.shape[:-1], len(self.uncertainty.mean) - self.sources))
        return np.concatenate([online.clip(0), lines], axis=-1) * self.in_service

    def admittance(self, susceptance: np.ndarray) -> np.ndarray:
        """B for each row of the uncertain elements' susceptances."""
        return admittances(self.laplacian, self.incidence, self.sources, susceptance)

    def worst_scores(
        self, weights: np.ndarray, radius: np.ndarray, steps: int, start: np.ndarray | None = None
    ) -> np.ndarray:
        """Approach the z within the radius at which the terms of these `weights` are least."""
        scores = np.zeros(weights.shape) if start is None else start
        if not self.independent:
            return self._descend(weights, radius, _STEPS_IF_CORRELATED * steps, scores)
        # The gradient's direction overshoots by less than twice the error, so half steps converge.
        for _ in range(steps):
            slope = self.fall(weights, self.parameters(scores)) * self.uncertainty.std
            scores = radius[..., None] * unit(unit(slope) + unit(scores))
        return scores

    def _descend(
        self, weights: np.ndarray, radius: np.ndarray, steps: int, scores: np.ndarray
    ) -> np.ndarray:
        """Frank and Wolfe's method, with a Newton step along each direction.

        Under negative correlation one reactance falls as another rises, and a fixed step swings.
        """
        factor, is_curved = self.uncertainty.factor, (weights > 0) & ~self.is_factor
        for _ in range(steps):
            p = self.parameters(scores)
            fall = self.fall(weights, p)
            step = radius[..., None] * unit(fall @ factor) - scores
            move = step @ factor.T
            gain, relative = (fall * move).sum(axis=-1), move / p * is_curved
            if (gain <= _SETTLED * (fall * p).sum(axis=-1)).all():
                break
            bend = 2 * (weights / p * relative**2).sum(axis=-1)
            longest = 0.5 / np.maximum(-relative.min(axis=-1), 0.5)  # no reactance more than halves
            scores = scores + (gain / (bend + 1e-200)).clip(0, longest)[..., None] * step
        return scores

    def parameters(self, scores: np.ndarray) -> np.ndarray:
        if self.independent and not (scores < 0).any():
            return self.uncertainty.mean + scores * self.uncertainty.std
        return self.uncertainty.at_scores(scores)

    def _search(
        self,
        points: Points,
        radius: np.ndarray,
        modes: int,
        everywhere: bool,
        limit: float | None,
        precision: float,
        near: float,
    ) -> Modes:
        online, equivalent_mw = points.online, self.requirement.equivalent_mw(points)
        grounded = online @ self.in_service[: self.sources] > 1e-9
        loaded = (equivalent_mw @ self.siting).max(axis=1) > 0
        status = self.statuses(np.where(grounded[:, None], online, 1.0))
        if not (self.in_service[: self.sources].any() and self.siting.any()):
            return self._flat(np.where(loaded, 0.0, np.inf), modes)
        equivalent_mw = equivalent_mw + _NO_POWER_MW * ~loaded[:, None]
        load = self.needs(equivalent_mw, self.uncertainty.mean)
        space = self.backend.space(self.requirement, status / self.uncertainty.mean, load, modes)
        ratio, v = space.ratios, space.shapes
        highest = (limit or ratio[:, 0]) * self.most_fall(radius) * near
        matters = ratio <= highest[:, None]
        if everywhere:
            v = np.hstack([v, space.site_starts(highest)])
            ratio = np.pad(ratio, ((0, 0), (0, v.shape[1] - modes)), constant_values=np.inf)
            matters = np.hstack([matters, matters[:, :1].repeat(v.shape[1] - modes, axis=1)])
        starts = v.shape[1]
        status, equivalent_mw = status.repeat(starts, axis=0), equivalent_mw.repeat(starts, axis=0)
        radius = radius.repeat(starts)
        least = ratio[:, 0].repeat(starts)
        ratio, v, scores = ratio.ravel(), unit(v).reshape(len(status), -1), np.zeros(status.shape)
        rank = np.tile(np.arange(starts), len(online))
        keeps_shape = (rank > 0) & (rank < modes)

        moves = (radius > 0) & self.uncertainty.std.any()
        live = np.flatnonzero((moves | (rank >= modes)) & loaded.repeat(starts) & matters.ravel())
        leader = np.arange(len(ratio))
        for _ in range(_MOST_TURNS):
            if not len(live):
                break
            level = np.where(ratio[live] < 1e200, ratio[live], least[live])
            weights = self.weights(v[live], status[live], equivalent_mw[live], level)
            scores[live] = self.worst_scores(weights, radius[live], _SETTLING_STEPS, scores[live])
            p = self.parameters(scores[live])
            load = self.needs(equivalent_mw[live], p)
            found, shapes = space.follow(status[live] / p, load, v[live], rank[live])
            chosen = keeps_shape[live] * _likest(shapes, v[live], load, found)
            before, rows = ratio[live], np.arange(len(live))
            ratio[live], v[live] = found[rows, chosen], unit(shapes[rows, chosen])
            gain = 1 - ratio[live] / before
            away = 0.0 if limit is None else np.abs(1 - limit / ratio[live]) / 10
            # A higher mode that stops falling has been left behind by another.
            gain = np.where(keeps_shape[live], gain, np.abs(gain))
            live = live[gain > np.maximum(precision, away)]
            if len(rows := live[rank[live] >= modes]) > 1:
                leader[rows] = rows[_leaders(rows // starts, v[rows], ratio[rows])]
                leader, live = leader[leader], live[leader[live] == live]
        ratio, v, scores = ratio[leader], v[leader], scores[leader]

        # With no source online, a flat voltage shows that any output at all is too much.
        v[~grounded.repeat(starts)] = 1.0
        ratio = np.where(grounded[:, None], ratio.reshape(len(online), starts), 0.0)
        v = v.reshape(len(online), starts, -1)
        ratio = np.where(loaded[:, None], ratio, np.inf)
        return self._described(ratio, v, scores.reshape(len(online), starts, -1))

    def _flat(self, ratio: np.ndarray, starts: int) -> Modes:
        """After an outage that leaves no source or no farm at all."""
        v, scores = (np.ones((len(ratio), starts, size)) for size in self.incidence.shape)
        return self._described(np.outer(ratio, np.ones(starts)), v, 0 * scores)

    def _described(self, ratio: np.ndarray, v: np.ndarray, scores: np.ndarray) -> Modes:
        # Only a capacitor beside an uncertain line can make this negative by more than round-off.
        network = ((v @ self.laplacian) * v).sum(axis=2)
        return Modes(
            ratio,
            network if self.has_capacitor and self.uncertainty.branches else network.clip(0),
            self.across(v) ** 2,
            v[..., -self.sites :] ** 2 @ self.siting.T * self.growth(self.parameters(scores)),
            scores,
            v,
        )


def _leaders(point: np.ndarray, v: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Searches of one point that have reached one shape would go on alike, so the lowest leads."""
    leader = np.arange(len(v))
    for own in np.split(np.lexsort((ratio, point)), np.flatnonzero(np.diff(point)) + 1):
        leader[own] = own[(np.abs(v[own] @ v[own].T) > 1 - _ALIKE).argmax(axis=1)]
    return np.where(leader[leader] == leader, leader, np.arange(len(v)))


def _likest(shapes: np.ndarray, v: np.ndarray, load: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Which of each point's modes is nearest in shape to v."""
    sites, root = load.shape[1], np.sqrt(load)
    overlap = unit(shapes[:, :, -sites:] * root[:, None]) @ (v[:, -sites:] * root)[:, :, None]
    return (np.abs(overlap[:, :, 0]) * (ratio < 1e200)).argmax(axis=1)
