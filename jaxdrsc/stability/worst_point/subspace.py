"""The weakest modes of a large grid, from one sparse factorisation for each commitment.

The modes at other reactances lie nearly in the span of the few weakest at the mean. Davidson's
method adds what that span lacks, with the factorisation at the mean as its preconditioner. Every
value is a Rayleigh quotient, so its mode gives a valid cut however early the search stops.
"""

from collections.abc import Callable
from functools import lru_cache
from threading import local

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, qr
from scipy.sparse.linalg import splu

from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.stability.worst_point.whole_space import ABSENT

# The span begins with so many modes more than were asked for, and Davidson's method adds the rest.
_SPARE_MODES = 6
# Besides one site for each weak mode, so many of those that take most part are followed.
_LEADING_SITES = 12
_ROUND_OFF = 1e-16
_KEPT_FACTORISATIONS = 64
Solve = Callable[[np.ndarray], np.ndarray]


def factorised(requirement: Requirement, susceptance: np.ndarray) -> tuple[Solve, np.ndarray]:
    """B⁻¹ on the reduced nodes, as a function and as its columns at the sites."""
    return _kept.factorised(requirement, susceptance.tobytes())


def drop_factorisations() -> None:
    """A thread calls this before it ends."""
    _kept.factorised.cache_clear()


def _factorise(requirement: Requirement, susceptance: bytes) -> tuple[Solve, np.ndarray]:
    (network, elements), kept = _network(requirement), requirement.reduction.kept
    sites = requirement.grid.farm_nodes
    added = (elements @ sp.diags_array(np.frombuffer(susceptance)) @ elements.T).tocoo()
    places = np.take(kept, added.row), np.take(kept, added.col)
    matrix = sp.csc_array(network + sp.coo_array((added.data, places), network.shape))
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})

    def solve(currents: np.ndarray) -> np.ndarray:
        whole = np.zeros((matrix.shape[0], currents.shape[1]), order="F")
        whole[kept] = currents
        return factors.solve(whole)[kept]

    return solve, solve(np.eye(len(kept), sites, sites - len(kept)))


class _Kept(local):
    """Each thread has its own, since SciPy leaks the factors that another thread drops."""

    def __init__(self) -> None:
        self.factorised = lru_cache(_KEPT_FACTORISATIONS)(_factorise)


_kept = _Kept()


@lru_cache(maxsize=_KEPT_FACTORISATIONS)
def _network(requirement: Requirement) -> tuple[sp.csc_array, sp.csr_array]:
    """The Laplacian of all buses, and the incidence of the uncertain elements that it omits."""
    opened, reduction = requirement.outage.opened, requirement.reduction
    without = reduction.branches + (() if opened is None else (opened,))
    incidence = sp.csr_array(np.asarray(requirement.grid.incidence))
    return reduction.network.laplacian(without), incidence


class Subspace:
    """`WholeSpace` for one point. `basis` holds voltages with VᵀBV = I, and `currents` is BV."""

    def __init__(
        self, requirement: Requirement, susceptance: np.ndarray, needs: np.ndarray, count: int
    ) -> None:
        self._laplacian = np.asarray(requirement.grid.laplacian)
        self._incidence, self._susceptance = _network(requirement)[1], susceptance[0]
        self._solve, self._impedance = factorised(requirement, susceptance[0])
        self._count, self._sites, root = count, needs.shape[1], np.sqrt(needs[0])
        self._scaled = root[:, None] * self._impedance[-self._sites :] * root
        wanted = [max(self._sites - count - _SPARE_MODES, 0), self._sites - 1]
        values, vectors = eigh(self._scaled, subset_by_index=wanted, check_finite=False)
        exists = values > 1e-10 * values[-1]
        injections = root[:, None] * vectors[:, exists] / np.sqrt(values[exists])
        self.basis = self._impedance @ injections
        self.currents = np.pad(injections, ((len(self.basis) - self._sites, 0), (0, 0)))
        self.ratios, self.shapes = self._modes(0 * susceptance, needs)

    def site_starts(self, highest: np.ndarray) -> np.ndarray:
        """Pivoting picks a site for each mode whose ratio is below `highest`, however many."""
        values, vectors = np.linalg.eigh(self._scaled)
        weak = vectors[:, values >= min(1 / highest[0], values[-1])]
        pivots = qr(weak.T, mode="r", pivoting=True)[1][: weak.shape[1]]
        sites = np.union1d(pivots, np.argsort(-(weak**2).sum(axis=1))[:_LEADING_SITES])
        self._last_steps = np.zeros((len(sites), len(self.basis)))
        return self._impedance.T[None, sites]

    def follow(
        self, susceptance: np.ndarray, needs: np.ndarray, v: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows whose `start` was a mode share the span. Each of those from a site goes alone,
        since a span for all of them would be as large as the grid."""
        ratios = np.full((len(v), self._count), ABSENT)
        shapes = np.ones((*ratios.shape, v.shape[1]))
        if (rows := start < self._count).any():
            change = susceptance[rows] - self._susceptance
            self._correct(change, needs[rows], v[rows])
            ratios[rows], shapes[rows] = self._modes(change, needs[rows])
        if (rows := ~rows).any():
            ratios[rows, 0], shapes[rows, 0] = self._descend(
                susceptance[rows], needs[rows], v[rows], start[rows] - self._count
            )
        return ratios, shapes

    def _modes(self, change: np.ndarray, needs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drops, at_sites = self._incidence.T @ self.basis, self.basis[-self._sites :]
        ratios = np.full((len(needs), self._count), ABSENT)
        shapes = np.ones((*ratios.shape, len(self.basis)))
        for row in range(len(needs)):
            stiffness = np.eye(drops.shape[1]) + (drops.T * change[row]) @ drops
            strain = (at_sites.T * needs[row]) @ at_sites
            values, vectors = eigh(strain, stiffness, check_finite=False)
            count = min(self._count, (values > 1e-10 * values[-1]).sum())
            ratios[row, :count] = 1 / values[::-1][:count]
            shapes[row, :count] = (self.basis @ vectors[:, ::-1][:, :count]).T
        return ratios, shapes

    def _descend(
        self, susceptance: np.ndarray, needs: np.ndarray, v: np.ndarray, site: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A step of LOBPCG for each row: the least quotient over v, its error and its last step."""
        needs = np.pad(needs, ((0, 0), (v.shape[1] - self._sites, 0)))

        def currents(x: np.ndarray) -> np.ndarray:
            return x @ self._laplacian + (x @ self._incidence * susceptance) @ self._incidence.T

        drawn = currents(v)
        ratio = (drawn * v).sum(axis=1) / (needs * v**2).sum(axis=1)
        error, last = self._solve((drawn - ratio[:, None] * needs * v).T).T, self._last_steps[site]
        span = np.stack([v, error, last], axis=1)
        stiffness = span @ np.stack([drawn, currents(error), currents(last)], axis=2)
        scale = stiffness.diagonal(0, 1, 2).clip(1e-100)[:, :, None] ** -0.5
        values, axes = np.linalg.eigh(stiffness * scale * scale.swapaxes(1, 2))
        axes *= scale * ((values > 1e-6) / np.sqrt(values.clip(1e-6)))[:, None]
        strain = (span * needs[:, None]) @ span.swapaxes(1, 2)
        values, vectors = np.linalg.eigh(axes.swapaxes(1, 2) @ strain @ axes)
        parts = (axes @ vectors[:, :, -1:]) * span
        self._last_steps[site] = parts[:, 1:].sum(axis=1)
        return 1 / values[:, -1], parts.sum(axis=1)

    def _correct(self, change: np.ndarray, needs: np.ndarray, v: np.ndarray) -> None:
        """Add to the span the error that each row of `v` has as a mode, unless it is round-off."""
        added = self._incidence @ (change.T * (self._incidence.T @ v.T))
        pushed = self.currents @ (v @ self.currents).T + added
        energy, drawn = (pushed * v.T).sum(axis=0), needs.T * v.T[-self._sites :]
        pushed[-self._sites :] -= energy / (drawn * v.T[-self._sites :]).sum(axis=0) * drawn
        currents = pushed / np.sqrt(energy)
        # Each pass solves afresh, since round-off would otherwise grow with every addition.
        for least in (1e-9, 0.5):
            currents = currents - self.currents @ (self.basis.T @ currents)
            voltages = self._solve(currents)
            values, vectors = np.linalg.eigh(voltages.T @ currents)
            is_new = values > max(least * values.max(initial=0.0), _ROUND_OFF)
            scaling = vectors[:, is_new] / np.sqrt(values[is_new])
            voltages, currents = voltages @ scaling, currents @ scaling
        self.basis = np.hstack([self.basis, voltages])
        self.currents = np.hstack([self.currents, currents])
