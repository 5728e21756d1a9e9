"""Eliminate the passive buses once, leaving a small dense grid for JAX."""

from dataclasses import dataclass, field
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float
from scipy.sparse.linalg import splu

from jaxdrsc.study import limits
from jaxdrsc.study.model import Study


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


@lru_cache(maxsize=8)
def reduce_grid(study: Study) -> Grid:
    network, branches = study.network, study.uncertainty.branches
    limits.require_at_most(
        len(study.uncertainty.mean) + len(study.farms),
        limits.PARAMETERS,
        "units and uncertain lines",
        "Merge the units of each plant, or remove distant ones.",
    )
    sources = [network.node_of(unit.bus) for unit in study.sources]
    farms = [network.node_of(unit.bus) for unit in study.farms]
    ends = [network.node_of(bus) for branch in branches for bus in network.ends[branch]]
    sites = list(dict.fromkeys(farms))
    keep = [node for node in dict.fromkeys(sources + ends) if node not in sites] + sites
    lines = network.incidence[list(branches)][:, keep].toarray().T
    incidence = np.hstack(
        [np.equal.outer(keep, sources), lines / np.sqrt(network.tap[list(branches)])]
    )
    arrays = (
        kron_reduce(network.laplacian(without=branches), keep),
        incidence,
        np.equal.outer(farms, sites) / network.base_mva,
    )
    with jax.ensure_compile_time_eval():
        laplacian, columns, siting = jax.device_put(arrays)
    return Grid(laplacian, columns, siting, tuple(keep.index(node) for node in sources))
