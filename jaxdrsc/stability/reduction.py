"""Eliminate the passive buses once, leaving a small dense grid for JAX."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float
from scipy.sparse.linalg import splu

from jaxdrsc.study import limits
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    """B(u, p) = laplacian + A diag(u/p) Aᵀ with A = `incidence`. Farm nodes come last.

    A source's column of A marks its node. An uncertain line's holds ±1/√tap at its two ends,
    and its status is always 1. `siting` turns farm outputs in MW into p.u. at the farm nodes.
    """

    laplacian: Float[Array, "n n"]
    incidence: Float[Array, "n p"]
    siting: Float[Array, "farms f"]
    source_nodes: tuple[int, ...] = field(metadata={"static": True})

    @property
    def farm_nodes(self) -> int:
        return self.siting.shape[1]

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


def reduce_grid(study: Study) -> Grid:
    return _after_outage(study) if study.viewpoint and study.viewpoint.intact else _intact(study)


def site_buses(study: Study) -> tuple[int, ...]:
    """The bus of each row of `siting`."""
    return (study.viewpoint and study.viewpoint.buses) or tuple(unit.bus for unit in study.farms)


def kept_nodes(study: Study) -> list[int]:
    """The network's node for each of the grid's."""
    network = study.network
    ends = [bus for branch in study.uncertainty.branches for bus in network.ends[branch]]
    sites = dict.fromkeys(map(network.node_of, site_buses(study)))
    others = dict.fromkeys(map(network.node_of, [*(unit.bus for unit in study.sources), *ends]))
    return [node for node in others if node not in sites] + list(sites)


def lost_farms(study: Study, outage: Outage) -> list[int]:
    """The rows of `siting` that an outage cuts off."""
    if not (study.viewpoint and study.viewpoint.buses):
        return list(outage.farms)
    rows = study.elements.rows(study.viewpoint.buses)
    return np.flatnonzero(study.elements.bridges.loses(outage.branch, rows)).tolist()


def branch_directions(study: Study, branches: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Columns w and sizes c: opening one of these branches takes c·wwᵀ off the grid's laplacian.

    No branch may be uncertain, or split the network.
    """
    network, keep = study.network, kept_nodes(study)
    passive, factors, coupling = _passive_part(study)
    ends, susceptance = network.incidence[branches], network.susceptance[branches]
    directions, through = ends[:, keep].toarray().T, np.zeros(len(branches))
    for start in range(0, len(branches) if len(passive) else 0, 256):
        block = slice(start, start + 256)
        injections = ends[block][:, passive].toarray().T
        angles = factors.solve(injections)
        directions[:, block] -= coupling.T @ angles
        through[block] = (injections * angles).sum(axis=0)
    return directions, susceptance / (1 - susceptance * through)


@lru_cache(maxsize=4)
def _passive_part(study: Study) -> tuple[np.ndarray, Any, sp.csc_array]:
    laplacian, keep = study.network.laplacian(study.uncertainty.branches), kept_nodes(study)
    passive = np.delete(np.arange(laplacian.shape[0]), keep)
    factors = splu(sp.csc_array(laplacian[passive][:, passive])) if len(passive) else None
    return passive, factors, sp.csc_array(laplacian[passive][:, keep])


@lru_cache(maxsize=32)
def _after_outage(view: Study) -> Grid:
    """It has the intact grid's shapes, so nothing is compiled again."""
    assert view.viewpoint is not None and view.viewpoint.intact is not None
    study, outage = view.viewpoint.intact, view.viewpoint.outage
    grid, uncertain = reduce_grid(study), study.uncertainty.branches
    laplacian, incidence, siting = map(np.array, (grid.laplacian, grid.incidence, grid.siting))
    incidence[:, list(outage.sources)] = siting[lost_farms(study, outage)] = 0.0
    if outage.opened in uncertain:
        incidence[:, len(study.sources) + uncertain.index(outage.opened)] = 0.0
    elif outage.opened is not None:
        direction, size = branch_directions(study, [outage.opened])
        laplacian -= size * direction @ direction.T
    return Grid(
        *_on_device(laplacian, incidence, view.viewpoint.loading * siting), grid.source_nodes
    )


@lru_cache(maxsize=8)
def _intact(study: Study) -> Grid:
    network, branches = study.network, study.uncertainty.branches
    limits.require_at_most(
        len(study.uncertainty.mean) + len(study.farms),
        limits.PARAMETERS,
        "units and uncertain lines",
        "Merge the units of each plant, or remove distant ones.",
    )
    sources = [network.node_of(unit.bus) for unit in study.sources]
    farms, keep = [network.node_of(bus) for bus in site_buses(study)], kept_nodes(study)
    lines = network.incidence[list(branches)][:, keep].toarray().T
    incidence = np.hstack(
        [np.equal.outer(keep, sources), lines / np.sqrt(network.tap[list(branches)])]
    )
    arrays = _on_device(
        kron_reduce(network.laplacian(without=branches), keep),
        incidence,
        np.equal.outer(farms, list(dict.fromkeys(farms))) / network.base_mva,
    )
    return Grid(*arrays, tuple(keep.index(node) for node in sources))


def _on_device(*arrays: np.ndarray) -> tuple[Array, Array, Array]:
    with jax.ensure_compile_time_eval():
        return jax.device_put(arrays)
