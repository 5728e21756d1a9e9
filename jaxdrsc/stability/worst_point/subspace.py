"""The weakest modes of a large grid, from one sparse factorisation for each commitment.

The modes at other reactances lie nearly in the span of the few weakest at the mean. Davidson's
method adds what that span lacks, with the factorisation at the mean as its preconditioner. Every
value is a Rayleigh quotient, so its mode gives a valid cut however early the search stops.
"""

from collections.abc import Callable
from functools import lru_cache
from threading import local
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.sparse.linalg import splu

from jaxdrsc.stability.requirement import Requirement

if TYPE_CHECKING:
    from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid

_SPARE_MODES, _MOST_MODES = 3, 40
_ROUND_OFF = 1e-16
_KEPT_FACTORISATIONS = 64
Solve = Callable[[np.ndarray], np.ndarray]


def factorised(ellipsoid: "Ellipsoid", susceptance: bytes) -> tuple[Solve, np.ndarray]:
    """B⁻¹ on the reduced nodes, as a function and as its columns at the sites."""
    return _kept.factorised(ellipsoid, susceptance)


def drop_factorisations() -> None:
    """A thread calls this before it ends."""
    _kept.factorised.cache_clear()


def _factorise(ellipsoid: "Ellipsoid", susceptance: bytes) -> tuple[Solve, np.ndarray]:
    reduction, elements = ellipsoid.requirement.reduction, ellipsoid.sparse_incidence
    network, kept = _network(ellipsoid.requirement), reduction.kept
    added = (elements @ sp.diags_array(np.frombuffer(susceptance)) @ elements.T).tocoo()
    places = np.take(kept, added.row), np.take(kept, added.col)
    matrix = sp.csc_array(network + sp.coo_array((added.data, places), network.shape))
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})

    def solve(currents: np.ndarray) -> np.ndarray:
        whole = np.zeros((matrix.shape[0], currents.shape[1]), order="F")
        whole[kept] = currents
        return factors.solve(whole)[kept]

    return solve, solve(np.eye(len(kept), ellipsoid.sites, ellipsoid.sites - len(kept)))


class _Kept(local):
    """Each thread has its own, since SciPy leaks the factors that another thread drops."""

    def __init__(self) -> None:
        self.factorised = lru_cache(_KEPT_FACTORISATIONS)(_factorise)


_kept = _Kept()


@lru_cache(maxsize=_KEPT_FACTORISATIONS)
def _network(requirement: Requirement) -> sp.csc_array:
    opened, reduction = requirement.outage.opened, requirement.reduction
    return reduction.network.laplacian(reduction.branches + (() if opened is None else (opened,)))


class Subspace:
    """For one point. The columns of `basis` are voltages with VᵀBV = I, and `currents` is BV."""

    def __init__(
        self,
        ellipsoid: "Ellipsoid",
        susceptance: np.ndarray,
        needs: np.ndarray,
        count: int,
        growth: float,
    ) -> None:
        """It holds the `count` weakest modes, and any that this `growth` could make the weakest."""
        self._incidence, self._susceptance, self._count = (
            ellipsoid.sparse_incidence,
            susceptance,
            count,
        )
        self._solve, self._impedance = factorised(ellipsoid, susceptance.tobytes())
        self._sites, root = ellipsoid.sites, np.sqrt(needs)
        scaled = root[:, None] * self._impedance[-self._sites :] * root
        top = [max(self._sites - _MOST_MODES, 0), self._sites - 1]
        # LAPACK finds all the modes of a small matrix sooner than some of them.
        pairs = (
            eigh(scaled, subset_by_index=top)
            if top[0] > 4 * _MOST_MODES
            else np.linalg.eigh(scaled)
        )
        values, vectors = (part[..., ::-1][..., :_MOST_MODES] for part in pairs)
        is_near = values * growth >= values[0]
        kept = min(max(count, is_near.sum()) + _SPARE_MODES, (values > 1e-10 * values[0]).sum())
        self._participation = (vectors[:, is_near] ** 2).sum(axis=1)
        injections = root[:, None] * vectors[:, :kept] / np.sqrt(values[:kept])
        self.basis = self._impedance @ injections
        self.currents = np.pad(injections, ((len(self.basis) - self._sites, 0), (0, 0)))

    def site_starts(self, count: int) -> np.ndarray:
        """As rows: the voltages from an injection at each site that takes most part."""
        sites = np.argsort(-self._participation)[:count]
        currents = np.zeros((len(self.basis), len(sites)))
        currents[sites - self._sites, np.arange(len(sites))] = 1.0
        self._add(currents)
        return self._impedance[:, sites].T

    def modes(
        self, susceptance: np.ndarray, needs: np.ndarray, near: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the least ratios and their modes. The span first grows by the error that
        the row of `near` has as a mode."""
        change = susceptance - self._susceptance
        if near is not None:
            self._correct(change, needs, near)
        drops, at_sites = self._incidence.T @ self.basis, self.basis[-self._sites :]
        ratios, shapes = (
            np.full((len(needs), self._count), 1e300),
            np.ones((len(needs), self._count, len(self.basis))),
        )
        for row in range(len(needs)):
            stiffness = np.eye(drops.shape[1]) + (drops.T * change[row]) @ drops
            values, vectors = eigh(
                (at_sites.T * needs[row]) @ at_sites, stiffness, check_finite=False
            )
            count = min(self._count, (values > 1e-10 * values[-1]).sum())
            ratios[row, :count] = 1 / values[::-1][:count]
            shapes[row, :count] = (self.basis @ vectors[:, ::-1][:, :count]).T
        return ratios, shapes

    def _correct(self, change: np.ndarray, needs: np.ndarray, v: np.ndarray) -> None:
        pushed = self.currents @ (v @ self.currents).T + self._incidence @ (
            change.T * (self._incidence.T @ v.T)
        )
        energy, drawn = (pushed * v.T).sum(axis=0), needs.T * v.T[-self._sites :]
        pushed[-self._sites :] -= energy / (drawn * v.T[-self._sites :]).sum(axis=0) * drawn
        residual = pushed / np.sqrt(energy)
        self._add(residual)

    def _add(self, currents: np.ndarray) -> None:
        """Their voltages join the span, but for those within round-off of it.

        Each pass solves afresh, since round-off would otherwise grow from one addition to the next.
        """
        for least in (1e-9, 0.5):
            currents = currents - self.currents @ (self.basis.T @ currents)
            voltages = self._solve(currents)
            values, vectors = np.linalg.eigh(voltages.T @ currents)
            is_new = values > max(least * values.max(initial=0.0), _ROUND_OFF)
            scaling = vectors[:, is_new] / np.sqrt(values[is_new])
            voltages, currents = voltages @ scaling, currents @ scaling
        self.basis, self.currents = (
            np.hstack([self.basis, voltages]),
            np.hstack([self.currents, currents]),
        )
