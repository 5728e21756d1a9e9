"""The least gSCR over an ellipsoid of reactances, for many operating points at once.

For a fixed pattern of injections y, yᵀZ(p)y is concave in p, so ascent finds its maximum over
the ellipsoid. The worst pattern is not known, so the search starts from each of the weakest
modes and follows it. That makes it local: another mode could be worse far from the mean.
"""

from typing import NamedTuple

import numpy as np

from jaxdrsc.stability.reduction import reduce_grid
from jaxdrsc.study.model import Study

_STARTS = 6
_STEPS = 200
_CHUNK_FLOATS = 4_000_000
_NO_WIND = 1e-9


class Modes(NamedTuple):
    """Leading axes are (points, starts). gSCR = (network + strength·u)/(strain·w) for mode v.

    `network` is vᵀBv, `strength` is v²/x for each source and `strain` is Σ P·v² for each group.
    """

    gscr: np.ndarray
    network: np.ndarray
    strength: np.ndarray
    strain: np.ndarray


class Ellipsoid:
    def __init__(self, study: Study, radius: float) -> None:
        grid = reduce_grid(study)
        self.uncertainty, self.sources = study.uncertainty, len(study.sources)
        self.radius = radius if study.uncertainty.std.any() else 0.0
        self.laplacian, self.incidence = np.asarray(grid.laplacian), np.asarray(grid.incidence)
        self.siting = study.group_capacity_mw @ np.asarray(grid.siting)
        self.starts = min(grid.farm_nodes, _STARTS)

    def weakest(self, online: np.ndarray, wind: np.ndarray, enough: float = 0.0) -> Modes:
        """Statuses may be fractional. A search that falls well below `enough` may stop early."""
        size = max(_CHUNK_FLOATS // (self.starts * self.incidence.size), 1)
        parts = [
            self._search(online[i : i + size], wind[i : i + size], enough)
            for i in range(0, len(online), size)
        ]
        return Modes(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def _search(self, online: np.ndarray, wind: np.ndarray, enough: float) -> Modes:
        grounded, loaded = online.sum(axis=1) > 1e-9, wind.max(axis=1) > 0
        status = np.ones((len(online), len(self.uncertainty.mean)))
        status[grounded, : self.sources] = online[grounded].clip(0)
        load = (np.maximum(wind, 0) + _NO_WIND * ~loaded[:, None]) @ self.siting
        p = np.tile(self.uncertainty.mean, (len(online), 1))
        ratio, v = self._modes(status, load, p, self.starts)
        status, load, p = (array.repeat(self.starts, axis=0) for array in (status, load, p))
        ratio, v = ratio.ravel(), v.reshape(len(p), -1)
        if self.radius:
            ratio, v, p = self._descend(status, load, v, enough)

        # With no source online, a flat voltage shows that any wind at all is too much.
        v[~grounded.repeat(self.starts)] = 1.0
        drops = (v @ self.incidence) ** 2 / p
        network = ((v @ self.laplacian) * v).sum(axis=1) + drops[:, self.sources :].sum(axis=1)
        strain = v[:, -load.shape[1] :] ** 2 @ self.siting.T
        scale = np.maximum(strain.sum(axis=1), 1e-300)
        ratio = np.where(grounded[:, None], ratio.reshape(len(online), -1), 0.0)
        return Modes(
            np.where(loaded[:, None], ratio, np.inf),
            (np.maximum(network, 0) / scale).reshape(ratio.shape),
            (drops[:, : self.sources] / scale[:, None]).reshape(*ratio.shape, -1),
            (strain / scale[:, None]).reshape(*ratio.shape, -1),
        )

    def _descend(
        self, status: np.ndarray, load: np.ndarray, v: np.ndarray, enough: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Move to the boundary point that the gradient names, halving the step if gSCR rises."""
        count = len(status)
        scores, ratio, step = np.zeros(status.shape), np.full(count, np.inf), np.ones(count)
        p, live = self.uncertainty.from_standard(scores), np.arange(count)
        for _ in range(_STEPS):
            slope = (
                status[live] * (v[live] @ self.incidence / p[live]) ** 2
            ) @ self.uncertainty.factor
            move = self.radius * _unit(slope) - scores[live]
            trial = self.radius * _unit(scores[live] + step[live, None] * move)
            points = self.uncertainty.from_standard(trial)
            found, modes = self._modes(status[live], load[live], points, 1)
            gain = 1 - found[:, 0] / ratio[live]
            better, kept = gain > 0, live[gain > 0]
            scores[kept], p[kept] = trial[better], points[better]
            ratio[kept], v[kept] = found[better, 0], modes[better, 0]
            step[live[gain < 1e-3 * step[live] ** 8]] *= 0.7
            settled = (np.abs(gain) < 1e-11) | (np.abs(gain) < 1e-2 * (enough / ratio[live] - 1))
            if not len(live := live[~settled]):
                break
        return ratio, v, p

    def _modes(
        self, status: np.ndarray, load: np.ndarray, p: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `count` least g with B v = g P v, (points, count), and their v."""
        nodes, sites = len(self.laplacian), load.shape[1]
        susceptance, lines = status / p, self.incidence[:, self.sources :]
        matrix = self.laplacian + (lines * susceptance[:, None, self.sources :]) @ lines.T
        shunts = susceptance[:, : self.sources] @ self.incidence[:, : self.sources].T
        matrix[:, np.arange(nodes), np.arange(nodes)] += shunts
        root = np.sqrt(load)
        voltages = np.linalg.solve(matrix, np.eye(nodes)[:, -sites:] * root[:, None])
        values, vectors = np.linalg.eigh(root[:, :, None] * voltages[:, -sites:])
        values, vectors = values[:, ::-1][:, :count], vectors[:, :, ::-1][:, :, :count]
        return 1 / np.maximum(values, 1e-300), _unit((voltages @ vectors).swapaxes(1, 2))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
