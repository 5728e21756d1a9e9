"""Eliminate the passive buses once, leaving a small dense grid for JAX."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float
from scipy.sparse.linalg import splu

from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT, Outage


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    """B(u, p) = laplacian + A diag(u/p) Aᵀ with A = `incidence`. Farm nodes come last.

    A source's column of A marks its node. An uncertain line's holds ±1/√tap at its two ends,
    and its status is always 1. `siting` turns equivalent outputs in MW into needs in p.u. at the
    farm nodes. If there is a `scaling`, p ends with factors on those needs, whose columns of A are
    0.
    """

    laplacian: Float[Array, "n n"]
    incidence: Float[Array, "n p"]
    siting: Float[Array, "farms f"]
    source_nodes: tuple[int, ...] = field(metadata={"static": True})
    scaling: Float[Array, "farms factors"] | None = None

    @property
    def farm_nodes(self) -> int:
        return self.siting.shape[1]

    def needs(
        self, equivalent_mw: Float[Array, "... farms"], p: Float[Array, "... p"]
    ) -> Float[Array, "... f"]:
        if self.scaling is not None:
            factors = p[..., -self.scaling.shape[1] :] @ self.scaling.T
            equivalent_mw *= jnp.broadcast_to(factors, equivalent_mw.shape)
        return equivalent_mw @ self.siting

    def susceptances(self, online: Float[Array, " s"], p: Float[Array, " p"]) -> Float[Array, " p"]:
        """With no source online B is singular, so all stand in; callers mask that result."""
        online = jnp.where(jnp.any(online > 0), online, 1.0)
        return jnp.concatenate([online, jnp.ones(len(p) - len(online))]) / p

    def matrix(self, susceptances: Float[Array, " p"]) -> Float[Array, "n n"]:
        sources, nodes = len(self.source_nodes), len(self.laplacian)
        shunts = self.incidence[:, :sources] @ susceptances[:sources]
        matrix = self.laplacian + jnp.where(jnp.eye(nodes, dtype=bool), shunts[None], 0.0)
        lines = self.incidence[:, sources:]
        return matrix + (lines * susceptances[None, sources:]) @ lines.T if lines.size else matrix

    def times(self, susceptances: Float[Array, " p"], v: Float[Array, " n"]) -> Float[Array, " n"]:
        """B v without forming B, so that a tangent costs a vector, not a matrix."""
        return self.laplacian @ v + self.incidence @ (susceptances * (v @ self.incidence))


def admittances(
    laplacian: Any, incidence: Any, sources: int, susceptance: np.ndarray
) -> np.ndarray:
    """`Grid.matrix` in NumPy, for each row of the uncertain elements' susceptances."""
    incidence, nodes = np.asarray(incidence), np.arange(len(laplacian))
    matrix, lines = np.tile(np.asarray(laplacian), (len(susceptance), 1, 1)), incidence[:, sources:]
    matrix[:, nodes, nodes] += susceptance[:, :sources] @ incidence[:, :sources].T
    if lines.size:
        matrix += (lines * susceptance[:, None, sources:]) @ lines.T
    return matrix


def unit(vectors: np.ndarray) -> np.ndarray:
    """Of length 1 along the last axis. A vector of zeros stays as it is."""
    length = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    return vectors / np.maximum(length, 1e-150)[..., None]


def kron_reduce(laplacian: sp.csc_array, keep: list[int]) -> np.ndarray:
    """The Schur complement B_kk − B_kp B_pp⁻¹ B_pk, by one sparse factorisation."""
    passive = np.delete(np.arange(laplacian.shape[0]), keep)
    reduced = laplacian[keep][:, keep].toarray()
    if len(passive):
        coupling = sp.csc_array(laplacian[passive][:, keep])
        factors = splu(sp.csc_array(laplacian[passive][:, passive]))
        for start in range(0, len(keep), 256):
            block = slice(start, start + 256)
            reduced[:, block] -= coupling.T @ factors.solve(coupling[:, block].toarray())
    return (reduced + reduced.T) / 2


class Reduction:
    """A study's network on the nodes of its sources, its uncertain lines and its sites.

    The sites are the farms, or else these `buses`, each of which needs 1 MVA for each MW.
    """

    def __init__(self, study: Study, buses: tuple[int, ...] = ()) -> None:
        self.study, self.network, self.branches = study, study.network, study.uncertainty.branches
        limits.require_at_most(
            len(study.uncertainty.mean) + len(study.farms),
            limits.PARAMETERS,
            "units and uncertain lines",
            "Merge the units of each plant, or remove distant ones.",
        )
        self.buses, self._are_farms = buses or tuple(u.bus for u in study.farms), not buses
        node_of, ends = self.network.node_of, self.network.ends[list(self.branches)].ravel()
        self._sources = [node_of(unit.bus) for unit in study.sources]
        sites = dict.fromkeys(map(node_of, self.buses))
        others = dict.fromkeys([*self._sources, *map(node_of, ends)])
        self.kept = [node for node in others if node not in sites] + list(sites)
        self._passive = np.delete(np.arange(self.network.incidence.shape[1]), self.kept)
        self._siting = np.equal.outer(list(map(node_of, self.buses)), list(sites))

    @cached_property
    def grid(self) -> Grid:
        network, branches, needs = self.network, list(self.branches), self.study.needs
        scaling = needs.scaling if self._are_farms and needs.scaling.size else None
        lines = network.incidence[branches][:, self.kept].toarray().T / network.tap[branches] ** 0.5
        factors = np.zeros((len(self.kept), 0 if scaling is None else scaling.shape[1]))
        arrays: Any = (
            kron_reduce(network.laplacian(without=self.branches), self.kept),
            np.hstack([np.equal.outer(self.kept, self._sources), lines, factors]),
            self._siting * (needs.per_mw[:, None] if self._are_farms else 1) / network.base_mva,
            tuple(self.kept.index(node) for node in self._sources),
            scaling,
        )
        return _on_device(Grid(*arrays))

    def after(self, outage: Outage) -> Grid:
        """It has the intact grid's shapes, so nothing is compiled again."""
        if outage is INTACT:
            return self.grid
        grid = jax.tree.map(np.array, self.grid)
        grid.incidence[:, list(outage.sources)] = grid.siting[self.lost_sites(outage)] = 0.0
        if outage.opened in self.branches:
            grid.incidence[:, len(self._sources) + self.branches.index(outage.opened)] = 0.0
        elif outage.opened is not None:
            direction, size = self.branch_directions([outage.opened])
            grid.laplacian[:] -= size * direction @ direction.T
        return _on_device(grid)

    def lost_sites(self, outage: Outage) -> list[int]:
        """The rows of `siting` that an outage cuts off."""
        if self._are_farms or not outage.splits:
            return list(outage.farms) * self._are_farms
        elements = self.study.elements
        lost = elements.bridges.loses(outage.branch, elements.rows(self.buses))
        return np.flatnonzero(lost).tolist()

    def branch_directions(self, branches: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Columns w and sizes c: opening one of these branches takes c·wwᵀ off the laplacian.

        No branch may be uncertain, or split the network.
        """
        ends, susceptance = self.network.incidence[branches], self.network.susceptance[branches]
        directions, through = ends[:, self.kept].toarray().T, np.zeros(len(branches))
        for start in range(0, len(branches) if len(self._passive) else 0, 256):
            factors, coupling = self._intact_passive_part
            block = slice(start, start + 256)
            injections = ends[block][:, self._passive].toarray().T
            angles = factors.solve(injections)
            directions[:, block] -= coupling.T @ angles
            through[block] = (injections * angles).sum(axis=0)
        return directions, susceptance / (1 - susceptance * through)

    def bus_voltages(self, outage: Outage, modes: np.ndarray) -> np.ndarray:
        """Each row of `modes` at every bus. No current enters a passive bus, and one that is cut
        off has 0."""
        network = self.network
        voltages = np.zeros((network.incidence.shape[1], len(modes)))
        voltages[self.kept] = modes.T
        if len(self._passive):
            factors, coupling = self._passive_part(
                () if outage.opened is None else (outage.opened,)
            )
            voltages[self._passive] = -factors.solve(coupling @ modes.T)
        if not outage.splits:
            return voltages[network.node].T
        lost = self.study.elements.bridges.loses(outage.branch, np.arange(len(network.buses)))
        return voltages[network.node].T * ~lost

    @cached_property
    def _intact_passive_part(self) -> tuple[Any, sp.csc_array]:
        return self._passive_part(self.branches)

    def _passive_part(self, without: tuple[int, ...]) -> tuple[Any, sp.csc_array]:
        rows = self.network.laplacian(without)[self._passive]
        return splu(sp.csc_array(rows[:, self._passive])), sp.csc_array(rows[:, self.kept])


def require_float64() -> None:
    """In float32 a stiff network loses every digit, and its index would pass for proven."""
    if jnp.result_type(float) != jnp.float64:
        raise StudyError(
            "JAX is set to compute in float32, and jaxdrsc needs float64; call it outside "
            "jax.enable_x64(False), and leave jax_enable_x64 on"
        )


farm_reduction = lru_cache(maxsize=8)(Reduction)


def reduce_grid(study: Study) -> Grid:
    require_float64()
    return farm_reduction(study).grid


def _on_device(grid: Grid) -> Grid:
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return jax.device_put(grid)
