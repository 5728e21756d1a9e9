"""The index of one operating point of a large grid, from its few weakest modes at the mean.

Holding their voltages bounds it from above (Rayleigh), and holding their currents from below
(Thomson). So one factorisation serves all draws but those that the bounds leave in doubt.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from jaxdrsc.audit.index.ratios import CommittedGrid

# Modes whose weakness is at least this share of the weakest's are kept, within these counts.
_NEAR, _FEWEST, _MOST = 0.55, 4, 16
_SENSITIVE_ELEMENTS, _MIXED_MODES = 16, 4
# Searches also take up to so many patterns that fail within this multiple of the least distance.
_MOST_RISKY, _RISKY = 24, 5.0


class MeanModes(NamedTuple):
    """`values` is 1/ratio, from the weakest on, and `beyond` that of the next mode.

    The columns of `patterns` are the modes over the sites. `drops` holds the voltage across each
    element in service, times the root of its susceptance. `voltages` has a column for each site.
    """

    values: np.ndarray
    beyond: float
    patterns: np.ndarray
    drops: np.ndarray
    solve: Callable[[np.ndarray], np.ndarray]
    voltages: np.ndarray
    other_patterns: np.ndarray


def mean_modes(grid: CommittedGrid, equivalent_mw: np.ndarray) -> MeanModes:
    factors = cho_factor(grid.matrix(grid.mean)[0], check_finite=False)
    injections = grid.injections * np.sqrt(grid.needs(equivalent_mw, grid.mean)[0])
    voltages = cho_solve(factors, injections, check_finite=False)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(injections.T @ voltages))
    count = np.clip((values >= _NEAR * values[0]).sum(), _FEWEST, _MOST)
    count = min(count, (values > 1e-6 * values[0]).sum())
    drops = (
        grid.incidence.T @ (voltages @ vectors[:, :count]) * np.sqrt(grid.susceptance(grid.mean)).T
    )
    beyond = float(values[count:].max(initial=0.0))
    kept, others = np.split(vectors, [count], axis=1)
    solve = partial(cho_solve, factors)
    return MeanModes(values[:count], beyond, kept, drops, solve, voltages, others)


def _risky_patterns(
    grid: CommittedGrid, modes: MeanModes, equivalent_mw: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Stronger modes and single sites that are so uncertain that, to first order, they fail
    about as soon as the weakest modes. It gives them as columns, and then their drops."""
    patterns = np.hstack([modes.patterns, modes.other_patterns, np.eye(grid.sites)])
    needs, relative = grid.needs(equivalent_mw, grid.mean)[0], grid.std / grid.mean[0]
    by_site = sp.csr_array(grid.incidence.T) @ modes.voltages
    drops = by_site * np.sqrt(grid.susceptance(grid.mean)).T @ patterns
    impedance = np.sqrt(needs)[:, None] * modes.voltages[-grid.sites :]
    weakness = (patterns * (impedance @ patterns)).sum(axis=0)
    variance = relative[grid.live] ** 2 @ drops**4
    if grid.scaling is not None:
        shares = (grid.scaling.T * equivalent_mw) @ grid.siting / (equivalent_mw @ grid.siting)
        variance += relative[-len(shares) :] ** 2 @ (shares @ patterns**2 * weakness) ** 2
    distance = (1 / limit - weakness) / np.sqrt(variance).clip(1e-150)
    count = len(modes.values)
    order = np.argsort(distance, kind="stable")
    risky = order[(order >= count) & (distance[order] < _RISKY * distance.min())]
    # Single sites go first, since modes of like sites are arbitrary mixtures of them.
    risky = risky[:1].tolist() + sorted(risky[1:].tolist(), key=lambda place: place < grid.sites)
    return patterns[:, risky[:_MOST_RISKY]], drops[:, risky[:_MOST_RISKY]]


def bounded_ratios(
    grid: CommittedGrid, equivalent_mw: np.ndarray, p: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """For each row of `p`, a lower bound that lies on the same side of each limit as the index."""
    low, high = _bracket(grid, mean_modes(grid, equivalent_mw), p)
    doubtful = ((low[:, None] < limits * (1 + 1e-9)) & (high[:, None] >= limits * (1 - 1e-9))).any(
        axis=1
    )
    low[doubtful] = grid.ratios(equivalent_mw[None], p[doubtful])[0]
    return low


def _bracket(grid: CommittedGrid, modes: MeanModes, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, beyond, drops = modes.values, modes.beyond, modes.drops
    row, column = np.tril_indices(len(values))
    pairs = drops[:, row] * drops[:, column]

    def lower_triangles(weights: np.ndarray) -> np.ndarray:
        matrices = np.tile(np.diag(values), (len(p), 1, 1))
        matrices[:, row, column] += weights @ pairs
        return matrices

    rise = p[:, grid.live] / grid.mean[:, grid.live] - 1
    stiffness = lower_triangles(-rise / (1 + rise))
    least = 1 / np.linalg.eigvalsh(stiffness / np.outer(values, values))[:, 0]
    # The other modes are no weaker than `rest`. Their coupling to these enters by Schur's formula.
    most_rise = 1 + rise.max(axis=1).clip(0)
    room = least - beyond * most_rise
    weights = rise + rise**2 * (beyond / np.where(room > 0, room, np.inf))[:, None]
    most = np.linalg.eigvalsh(lower_triangles(weights))[:, -1]
    most = np.minimum(np.where(room > 0, most, np.inf), values[0] * most_rise)
    if grid.scaling is not None:
        factors = (p / grid.mean)[:, -grid.scaling.shape[1] :]
        least, most = least * factors.min(axis=1), most * factors.max(axis=1)
    return 1 / most, 1 / least


class ProjectedGrid(CommittedGrid):
    """The grid with its voltages and its injections held to a few patterns, for searches.

    Both can only make it stronger, so whatever fails here does fail. Each "site" is a mode of the
    plants with one converter. `directions` holds the gradients in p that matter, as rows.
    """

    def __init__(self, whole: CommittedGrid, equivalent_mw: np.ndarray, limit: float) -> None:
        self.__dict__.update(whole.__dict__)
        modes, mean, needs = (
            mean_modes(whole, equivalent_mw),
            whole.mean,
            equivalent_mw[:, None] * whole.siting,
        )
        risky, risky_drops = _risky_patterns(whole, modes, equivalent_mw, limit)
        drops = np.hstack([modes.drops, risky_drops])
        by_farm = np.sqrt(needs / needs.sum(axis=0)) @ np.hstack([modes.patterns, risky])
        kinds = np.ones((len(needs), 1)) if whole.scaling is None else whole.scaling
        self._patterns = np.hstack([_orthonormal(by_farm * kind[:, None]) for kind in kinds.T])
        self.sites = self._patterns.shape[1]
        self.siting = (
            self._patterns**2 / np.where(equivalent_mw > 0, equivalent_mw, np.inf)[:, None]
        )
        currents = whole.injections @ (np.sqrt(needs).T @ self._patterns)
        relative = whole.std[whole.live] / mean[0, whole.live]
        risks = drops**2 * relative[:, None]
        sensitive = np.argsort(-(risks / modes.values[0]).max(axis=1))[:_SENSITIVE_ELEMENTS]
        # At its worst point a mode's elements draw other currents, whose voltages join the span.
        drawn = np.sqrt(whole.susceptance(mean)).T * risks * relative[:, None] * drops
        span = np.hstack([currents, whole.incidence[:, sensitive], whole.incidence @ drawn])
        basis = _unit_energy(modes.solve(span), span)
        self.injections, self.incidence = basis.T @ currents, basis.T @ whole.incidence
        self._pairs = np.einsum("ie,je->eij", self.incidence, self.incidence).reshape(
            len(self.live), -1
        )
        self._chunk, self._top = 500, modes.values[0]
        self.directions = self._directions(drops, sensitive)

    def matrix(self, p: np.ndarray) -> np.ndarray:
        change, size = self.susceptance(p) - self.susceptance(self.mean), len(self.incidence)
        return np.eye(size) + (change @ self._pairs).reshape(len(p), size, size)

    def least_ratios(self, p: np.ndarray) -> np.ndarray:
        """No ratio falls by more than the reactances and the needs rise."""
        rise = p / self.mean
        fall = rise[:, self.live].max(axis=1).clip(1)
        if self.scaling is not None:
            fall *= rise[:, -self.scaling.shape[1] :].max(axis=1)
        return 1 / (self._top * fall)

    def participation(self, equivalent_mw: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        return (self._patterns @ pattern) ** 2

    def _impedance(self, p: np.ndarray) -> np.ndarray:
        return self.injections.T @ np.linalg.solve(self.matrix(p), self.injections)

    def _directions(self, drops: np.ndarray, sensitive: np.ndarray) -> np.ndarray:
        mixed = [
            drops[:, a] * drops[:, b]
            for a, b in combinations(range(min(drops.shape[1], _MIXED_MODES)), 2)
        ]
        own = (
            np.vstack([drops.T**2, *mixed, np.eye(len(drops))[sensitive]]) / self.mean[:, self.live]
        )
        factors = 0 if self.scaling is None else self.scaling.shape[1]
        rows = np.zeros((len(own) + factors, self.mean.shape[1]))
        rows[: len(own), self.live] = own
        rows[len(own) :, rows.shape[1] - factors :] = np.eye(factors)
        return rows


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    _, sizes, right = np.linalg.svd(columns, full_matrices=False)
    return columns @ (right[sizes > 1e-7].T / sizes[sizes > 1e-7])


def _unit_energy(voltages: np.ndarray, currents: np.ndarray) -> np.ndarray:
    """A basis of their span with VᵀBV = I."""
    size = np.sqrt((voltages * currents).sum(axis=0).clip(1e-300))
    values, vectors = np.linalg.eigh((voltages / size).T @ (currents / size))
    return voltages / size @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))
