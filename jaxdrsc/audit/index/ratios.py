"""gSCR and SCR for one commitment under many draws.

Most buses of a large grid carry no online source and no plant that is producing. Eliminating
them once for a commitment leaves matrices so small that one CPU gains nothing by compiling. Other
devices take the same small grid.
"""

from typing import Any

import numpy as np

from jaxdrsc.audit.index.batches import index_under_draws, padding, suits_devices
from jaxdrsc.stability.indices import RATIOS, TrueIndex
from jaxdrsc.stability.reduction import Grid, admittances
from jaxdrsc.stability.requirement import Requirement

_CHUNK_FLOATS = 500_000
# The power method pays for so many matrices, and must find each eigenvector within this angle.
_MANY = 100
_ANGLE = 1e-6
# A grid that goes to a device is padded to so many nodes and sources, which cost next to nothing.
_LEAST_PADDED = 16


class CommittedGrid:
    """B(p) on the nodes that matter, with the `sites` at which `equivalent_mw` has a need last.

    It needs a source online and a site. `live` lists the parameters on which B depends. A search
    starts from the patterns `starts`, and moves along the rows of `directions`, or freely if None.
    """

    has_nodes = True

    def __init__(
        self, requirement: Requirement, online: np.ndarray, equivalent_mw: np.ndarray
    ) -> None:
        grid, reactances = requirement.grid, requirement.uncertainty.reactances
        sites = equivalent_mw @ np.asarray(grid.siting) > 0
        self.siting = np.asarray(grid.siting)[:, sites]
        self.scaling = None if grid.scaling is None else np.asarray(grid.scaling)
        laplacian, incidence = np.asarray(grid.laplacian), np.asarray(grid.incidence)
        status = np.concatenate([online, np.ones(reactances - len(online))])
        self.live, self.sites = np.flatnonzero(status > 0), int(sites.sum())
        self.coupled = requirement.is_coupled
        self.status, self._sources = status[self.live], int((online > 0).sum())

        loaded = np.concatenate([np.zeros(len(laplacian) - len(sites), dtype=bool), sites])
        touched = incidence[:, self.live].any(axis=1)
        keep = np.concatenate([np.flatnonzero(touched & ~loaded), np.flatnonzero(loaded)])
        drop = np.flatnonzero(~touched & ~loaded)
        coupling = laplacian[np.ix_(drop, keep)]
        passing = coupling.T @ np.linalg.solve(laplacian[np.ix_(drop, drop)], coupling)
        self._laplacian = laplacian[np.ix_(keep, keep)] - (passing + passing.T) / 2
        self.incidence = incidence[np.ix_(keep, self.live)]
        self.injections = np.eye(len(keep), self.sites, self.sites - len(keep))
        self.mean, self.std = requirement.uncertainty.mean[None], requirement.uncertainty.std
        self.starts = np.eye(self.sites)
        self.directions: np.ndarray | None = None

    @property
    def _chunk(self) -> int:
        return max(_CHUNK_FLOATS // max(self.incidence.size, self._laplacian.size), 1)

    def for_search(self, equivalent_mw: np.ndarray, limit: float, reach: float) -> "CommittedGrid":
        """A grid that is no weaker, and has the failures within the distance `reach`."""
        return self

    def lower_bounds(
        self, equivalent_mw: np.ndarray, p: np.ndarray, limits: list[np.ndarray]
    ) -> np.ndarray:
        """Bounds on `ratios` that lie on the same side of each of a row's `limits` as those do."""
        return self.ratios(equivalent_mw, p)

    def needs(self, equivalent_mw: np.ndarray, p: np.ndarray) -> np.ndarray:
        """In p.u. at the sites, for each row of `p`."""
        if self.scaling is None:
            return np.broadcast_to(equivalent_mw @ self.siting, (len(p), self.sites))
        return (equivalent_mw * (p[:, -self.scaling.shape[1] :] @ self.scaling.T)) @ self.siting

    def ratios(self, equivalent_mw: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The index for each row of `equivalent_mw` and each row of `p`."""
        if self.has_nodes and suits_devices(len(p)):
            return self._on_devices(equivalent_mw, p)
        values = np.empty((len(equivalent_mw), len(p)))
        for some in (slice(i, i + self._chunk) for i in range(0, len(p), self._chunk)):
            impedance = self._impedance(p[some])
            for row, mw in enumerate(equivalent_mw):
                values[row, some] = 1 / self._weakness(impedance, self.needs(mw, p[some]))
        return values

    def _on_devices(self, equivalent_mw: np.ndarray, p: np.ndarray) -> np.ndarray:
        """`ratios`, on this grid padded with idle sources, and with nodes that touch nothing."""
        sources, rows = self._sources, len(equivalent_mw)
        nodes, idle = (
            max(padding(n), _LEAST_PADDED - n) for n in (len(self._laplacian) - self.sites, sources)
        )
        around = (nodes, padding(self.sites))
        laplacian = np.pad(self._laplacian, around)
        laplacian += np.diag(np.pad(np.zeros(len(self._laplacian)), around, constant_values=1))
        factors = 0 if self.scaling is None else self.scaling.shape[1]
        arrays: Any = (
            laplacian,
            np.pad(self.incidence, (around, (idle, factors))),
            np.pad(self.siting, ((0, 0), (0, around[1]))),
            (0,) * (idle + sources),
            self.scaling,
        )
        index = TrueIndex(Grid(*arrays), RATIOS["gscr" if self.coupled else "scr"])
        drawn = np.hstack([np.ones((len(p), idle)), p[:, self.live], p[:, p.shape[1] - factors :]])
        outputs = np.resize(equivalent_mw, (1 << (rows - 1).bit_length(), equivalent_mw.shape[1]))
        values = index_under_draws(index, np.pad(self.status[:sources], (idle, 0)), outputs, drawn)
        return np.where(np.isnan(values), 0.0, values)[:rows]  # as where B is not definite

    def modes(
        self, equivalent_mw: np.ndarray, p: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row of `p`: 1/ratio of each mode, the modes as columns, and a response.

        A mode is a unit pattern y of injections √P·y. For SCR each site is a mode by itself.
        `response @ y` is the square root, up to sign, of the slope of yᵀ√P·Z·√P·y in `live`.
        """
        root, size = np.sqrt(self.needs(equivalent_mw, p)), self._chunk
        matrices = (self.matrix(p[start : start + size]) for start in range(0, len(p), size))
        voltages = np.concatenate([np.linalg.solve(batch, self.injections) for batch in matrices])
        voltages *= root[:, None]
        scaled = root[:, :, None] * (self.injections.T @ voltages)
        response = self.incidence.T @ voltages * (self.status**0.5 / p[:, self.live])[:, :, None]
        if self.coupled:
            return (*np.linalg.eigh(scaled), response)
        return scaled.diagonal(0, 1, 2), np.broadcast_to(np.eye(self.sites), scaled.shape), response

    def susceptance(self, p: np.ndarray) -> np.ndarray:
        return self.status / p[:, self.live]

    def matrix(self, p: np.ndarray) -> np.ndarray:
        return admittances(self._laplacian, self.incidence, self._sources, self.susceptance(p))

    def _impedance(self, p: np.ndarray) -> np.ndarray:
        """Z at the sites. It is infinite for a draw at which B is not positive definite."""
        try:
            block = np.linalg.cholesky(self.matrix(p))[:, -self.sites :, -self.sites :]
        except np.linalg.LinAlgError:
            if len(p) == 1:
                return np.full((1, self.sites, self.sites), np.inf)
            return np.concatenate([self._impedance(half) for half in np.array_split(p, 2)])
        inverse = _invert_lower(block)
        return inverse.swapaxes(1, 2) @ inverse

    def _weakness(self, impedance: np.ndarray, needs: np.ndarray) -> np.ndarray:
        root, finite = np.sqrt(needs), np.isfinite(impedance[:, 0, 0])
        scaled = (impedance * root[:, :, None] * root[:, None])[finite]
        weakness = np.full(len(impedance), np.inf)
        weakness[finite] = (
            largest_eigenvalues(scaled) if self.coupled else scaled.diagonal(0, 1, 2).max(axis=1)
        )
        return weakness


def largest_eigenvalues(batch: np.ndarray) -> np.ndarray:
    """Of positive semidefinite matrices. Where one eigenvalue stands clear, the power method finds
    it sooner than LAPACK finds them all. LAPACK takes the matrices for which that is not proven."""
    if len(batch) < _MANY:
        return np.linalg.eigvalsh(batch)[:, -1]
    power = batch / np.einsum("cii->c", batch)[:, None, None]
    for _ in range(4):
        power = power @ power
    v = power @ (power @ power.sum(axis=2, keepdims=True))
    v /= np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 1e-300)
    image = power @ v
    top = (v * image).sum(axis=(1, 2))
    # No other eigenvalue of `power` is above `rest`, so v is within residual/(top − rest) radians.
    rest = np.sqrt((np.einsum("cij,cij->c", power, power) - top**2).clip(0))
    residual = np.linalg.norm(image[:, :, 0] - top[:, None] * v[:, :, 0], axis=1)
    unsure = ~(residual < _ANGLE * (top - rest))
    values = (v * (batch @ v)).sum(axis=(1, 2))
    values[unsure] = np.linalg.eigvalsh(batch[unsure])[:, -1]
    return values


def _invert_lower(batch: np.ndarray) -> np.ndarray:
    """Forward substitution across the batch, since NumPy has no batched triangular solve."""
    inverse = np.zeros(batch.shape)
    for k in range(batch.shape[1]):
        inverse[:, k, :k] = -(batch[:, k, None, :k] @ inverse[:, :k, :k])[:, 0]
        inverse[:, k, k] = 1.0
        inverse[:, k, : k + 1] /= batch[:, k, k, None]
    return inverse
