"""The least gSCR over an ellipsoid of reactances, for many operating points at once.

gSCR is the least of vᵀB(p)v / vᵀPv over the modes v. The search takes turns between the worst p
for a mode, which is a convex problem, and the mode at that p. It is local, so its result is an
upper bound. `certificate.py` gives the lower one.
"""

from typing import NamedTuple

import numpy as np

from jaxdrsc.stability.reduction import reduce_grid
from jaxdrsc.study.model import Study

_STEPS, _SETTLING_STEPS = 300, 2
_CHUNK_FLOATS = 4_000_000
_NO_POWER_MW = 1e-9


class Modes(NamedTuple):
    """Leading axes are (points, starts). For a mode v with the worst standard `scores` found,

        gscr = (network + Σ status·drops/p) / (strain · power_mw).

    `network` is vᵀBv without the uncertain elements, `drops` is the squared voltage across each
    of those, and `strain` is v² at each farm, per MW. `shape` is v.
    """

    gscr: np.ndarray
    network: np.ndarray
    drops: np.ndarray
    strain: np.ndarray
    scores: np.ndarray
    shape: np.ndarray


class Ellipsoid:
    """The p within Mahalanobis distance `radius` of the mean, which may differ by point."""

    def __init__(self, study: Study) -> None:
        grid = reduce_grid(study)
        self.uncertainty, self.sources = study.uncertainty, len(study.sources)
        self.laplacian, self.incidence = np.asarray(grid.laplacian), np.asarray(grid.incidence)
        self.siting, self.sites = np.asarray(grid.siting), grid.farm_nodes
        self.in_service = np.count_nonzero(self.incidence, axis=0) > 0
        factor = self.uncertainty.factor
        self.independent = not (factor - np.diag(np.diag(factor))).any()

    def weakest(
        self,
        online: np.ndarray,
        power_mw: np.ndarray,
        radius: float | np.ndarray,
        modes: int = 3,
        limit: float | None = None,
        precision: float = 1e-11,
        everywhere: bool = False,
    ) -> Modes:
        """Follow the weakest `modes`. Statuses may be fractional.

        With `everywhere` the search also starts from an injection at each single site, which
        breaks the symmetry of identical ones. A mode far from `limit` is followed only roughly.
        """
        modes, radii = min(modes, self.sites), np.broadcast_to(radius, len(online))
        starts = modes + self.sites * everywhere
        size = max(_CHUNK_FLOATS // (starts * self.incidence.size), 1)
        parts = [
            self._search(online[rows], power_mw[rows], radii[rows], modes, starts, limit, precision)
            for rows in (slice(i, i + size) for i in range(0, len(online), size))
        ]
        return Modes(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def statuses(self, online: np.ndarray) -> np.ndarray:
        """One for each parameter: an uncertain line is in service unless it has tripped."""
        lines = np.ones((*online.shape[:-1], len(self.uncertainty.mean) - self.sources))
        return np.concatenate([online.clip(0), lines], axis=-1) * self.in_service

    def admittance(self, susceptance: np.ndarray) -> np.ndarray:
        """B for each row of the uncertain elements' susceptances."""
        nodes, lines = np.arange(len(self.laplacian)), self.incidence[:, self.sources :]
        matrix = np.tile(self.laplacian, (len(susceptance), 1, 1))
        if lines.size:
            matrix += (lines * susceptance[:, None, self.sources :]) @ lines.T
        shunts = susceptance[:, : self.sources] @ self.incidence[:, : self.sources].T
        matrix[:, nodes, nodes] += shunts
        return matrix

    def worst_scores(
        self, weights: np.ndarray, radius: np.ndarray, steps: int, start: np.ndarray | None = None
    ) -> np.ndarray:
        """Approach the z on the sphere at which Σ weights/p is least.

        The gradient's direction overshoots by less than twice the error, so half steps converge.
        """
        scores = np.zeros(weights.shape) if start is None else start
        for _ in range(steps):
            slope = self._times_factor(weights / self.parameters(scores) ** 2)
            scores = radius[..., None] * _unit(_unit(slope) + _unit(scores))
        return scores

    def parameters(self, scores: np.ndarray) -> np.ndarray:
        if self.independent and not (scores < 0).any():
            return self.uncertainty.mean + scores * self.uncertainty.std
        return self.uncertainty.at_scores(scores)

    def _times_factor(self, rows: np.ndarray) -> np.ndarray:
        return rows * self.uncertainty.std if self.independent else rows @ self.uncertainty.factor

    def _search(
        self,
        online: np.ndarray,
        power_mw: np.ndarray,
        radius: np.ndarray,
        modes: int,
        starts: int,
        limit: float | None,
        precision: float,
    ) -> Modes:
        grounded = online @ self.in_service[: self.sources] > 1e-9
        loaded = (power_mw.clip(0) @ self.siting).max(axis=1) > 0
        status = self.statuses(np.where(grounded[:, None], online, 1.0))
        if not (self.in_service[: self.sources].any() and self.siting.any()):
            return self._flat(np.where(loaded, 0.0, np.inf), starts)
        load = (power_mw.clip(0) + _NO_POWER_MW * ~loaded[:, None]) @ self.siting
        ratio, v, impedance = self._modes(status / self.uncertainty.mean, load, modes)
        if starts > modes:
            ratio = np.hstack([ratio, np.full(load.shape, np.inf)])
            v = np.hstack([v, _unit(impedance.swapaxes(1, 2))])
        status, load, radius = (array.repeat(starts, axis=0) for array in (status, load, radius))
        ratio, v, scores = ratio.ravel(), v.reshape(len(status), -1), np.zeros(status.shape)
        rank = np.tile(np.arange(starts), len(online))
        keeps_shape = (rank > 0) & (rank < modes)

        moves = (radius > 0) & self.uncertainty.std.any()
        live = np.flatnonzero((moves | (rank >= modes)) & loaded.repeat(starts))
        for _ in range(_STEPS):
            if not len(live):
                break
            weights = status[live] * (v[live] @ self.incidence) ** 2
            scores[live] = self.worst_scores(weights, radius[live], _SETTLING_STEPS, scores[live])
            susceptance = status[live] / self.parameters(scores[live])
            found, shapes, _ = self._modes(susceptance, load[live], modes)
            chosen = keeps_shape[live] * _likest(shapes, v[live], load[live], found)
            before, rows = ratio[live], np.arange(len(live))
            ratio[live], v[live] = found[rows, chosen], shapes[rows, chosen]
            gain = 1 - ratio[live] / before
            away = 0.0 if limit is None else np.abs(1 - limit / ratio[live]) / 10
            # A higher mode that stops falling has been left behind by another.
            gain = np.where(keeps_shape[live], gain, np.abs(gain))
            live = live[gain > np.maximum(precision, away)]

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
        return Modes(
            ratio,
            ((v @ self.laplacian) * v).sum(axis=2).clip(0),
            (v @ self.incidence) ** 2,
            v[..., -self.sites :] ** 2 @ self.siting.T,
            scores,
            v,
        )

    def _modes(
        self, susceptance: np.ndarray, load: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `count` least g with B v = g P v, their v, and the sites' columns of B⁻¹."""
        injections = np.eye(len(self.laplacian))[:, -self.sites :]
        impedance = np.linalg.solve(self.admittance(susceptance), injections)
        root = np.sqrt(load)
        voltages = impedance * root[:, None]
        values, vectors = np.linalg.eigh(root[:, :, None] * voltages[:, -self.sites :])
        values, vectors = values[:, ::-1][:, :count], vectors[:, :, ::-1][:, :, :count]
        # A site without output has no mode, and its eigenvalue is only round-off.
        values = np.where(values > 1e-10 * values[:, :1], values, 1e-300)
        return 1 / values, _unit((voltages @ vectors).swapaxes(1, 2)), impedance


def _likest(shapes: np.ndarray, v: np.ndarray, load: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Which of each point's modes is nearest in shape to v."""
    sites, root = load.shape[1], np.sqrt(load)
    overlap = _unit(shapes[:, :, -sites:] * root[:, None]) @ (v[:, -sites:] * root)[:, :, None]
    return (np.abs(overlap[:, :, 0]) * (ratio < 1e200)).argmax(axis=1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    length = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    return vectors / np.maximum(length, 1e-300)[..., None]
