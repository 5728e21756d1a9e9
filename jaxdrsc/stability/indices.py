"""A study's true index: one of the built-in ratios, or the user's own function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import inverse, map_chunks
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.stability.gscr import gscr, many_gscr
from jaxdrsc.stability.impedance import enumerated_impedances, farm_impedance, many_impedances
from jaxdrsc.stability.reduction import Grid, reduce_grid, require_float64
from jaxdrsc.stability.scr import many_scr, scr
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.own.joint_index import JointIndex
from jaxdrsc.study.units import column


class Ratio(NamedTuple):
    """An index that halves when all output doubles: at one point, and as values for a batch."""

    one: Callable[[Grid, Array, Array], Array]
    many: Callable[[Array, Array], Array]


RATIOS = {"gscr": Ratio(gscr, many_gscr), "scr": Ratio(scr, many_scr)}
_FAST_SITES = 8
_ONE_AT_A_TIME = 10**9


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrueIndex:
    """A pytree, so studies of one shape share compiled code."""

    grid: Grid
    rule: Ratio | JointIndex | Callable[..., Any] = field(metadata={"static": True})

    @property
    def is_ratio(self) -> bool:
        return isinstance(self.rule, Ratio)

    @property
    def floats_per_point(self) -> int:
        """A user's function may call LAPACK itself, so a CPU takes its points singly."""
        if not self.is_ratio and jax.default_backend() == "cpu":
            return _ONE_AT_A_TIME
        return self.grid.laplacian.size

    def __call__(
        self, online: Float[Array, " s"], power_mw: Float[Array, " farms"], p: Float[Array, " p"]
    ) -> Float[Array, ""]:
        if isinstance(self.rule, JointIndex):
            parts = [(part, self.part(part.rule)) for part in self.rule.parts]
            return jnp.stack([part.scaled(g(online, power_mw, p)) for part, g in parts]).min()
        if not isinstance(self.rule, Ratio):
            return jnp.asarray(self.rule(online, power_mw, p), dtype=float)
        load = self.grid.needs(power_mw, p)
        loaded = jnp.any(load > 0)
        susceptances = self.grid.susceptances(online, p[: self.grid.incidence.shape[1]])
        value = self.rule.one(self.grid, susceptances, jnp.where(loaded, load, 1.0))
        return _with_edge_cases(value, loaded, jnp.any(online > 0))

    def part(self, rule: Any) -> "TrueIndex":
        """One of a joint index's parts, on the same grid."""
        return TrueIndex(self.grid, RATIOS[rule] if isinstance(rule, str) else rule)

    def table(
        self, online: Float[Array, "c s"], power_mw: Float[Array, "l c farms"], p: Array
    ) -> Float[Array, "l c"]:
        """The index at `l` outputs for each of `c` commitments; `p` has shape (p,) or (c, p)."""

        def column(item: tuple[Array, Array, Array]) -> Array:
            status, outputs, parameters = item
            one = partial(self, status, p=parameters if p.ndim > 1 else p)
            return jax.vmap(one)(outputs) if self.is_ratio else lax.map(one, outputs)

        rows = p if p.ndim > 1 else jnp.zeros(len(online))
        items = (online, jnp.swapaxes(power_mw, 0, 1), rows)
        return map_chunks(column, items, self.floats_per_point * len(power_mw)).T

    def values(
        self,
        online: Float[Array, "c s"],
        power_mw: Float[Array, "l c farms"],
        p: Array,
        enumerated: tuple[int, ...] | None = None,
    ) -> Float[Array, "l c"]:
        """`table`, faster and with no derivative.

        `enumerated` names the switchable sources if `online` is all their commitments in order.
        """
        grid = self.grid
        if not isinstance(self.rule, Ratio) or grid.farm_nodes > _FAST_SITES:
            return self.table(online, power_mw, p)
        if enumerated is None:
            axes = (0, 0 if p.ndim > 1 else None)
            impedance = many_impedances(grid, jax.vmap(grid.susceptances, axes)(online, p))
        else:
            impedance = enumerated_impedances(grid, enumerated, p)
        load = jnp.swapaxes(grid.needs(power_mw, p), 1, 2)
        loaded = jnp.any(load > 0, axis=1)
        value = lax.map(partial(self.rule.many, impedance), jnp.where(loaded[:, None], load, 1.0))
        return _with_edge_cases(value, loaded, jnp.any(online > 0, axis=1)[None])


def _with_edge_cases(value: Array, loaded: Array, grounded: Array) -> Array:
    return jnp.where(loaded, jnp.where(grounded, value, 0.0), jnp.inf)


index_values = compiled(TrueIndex.values)
_evaluate = jax.jit(TrueIndex.__call__)


def true_index(study: Study) -> TrueIndex:
    study.require_network("the stability index")
    index = TrueIndex(reduce_grid(study), study.custom_index or RATIOS[study.ratio])
    if isinstance(index.rule, JointIndex):
        for part in index.rule.parts:
            _require_one_number(study, part.name, index.part(part.rule))
    else:
        _require_one_number(study, study.index_name, index)
    return index


def _require_one_number(study: Study, name: str, index: TrueIndex) -> None:
    if not index.is_ratio:
        point = [jax.ShapeDtypeStruct((size,), float) for size in _sizes(study).values()]
        if (shape := jax.eval_shape(lambda *args: index(*args), *point).shape) != ():
            raise StudyError(f"the index {name} must return one number, not {shape}")


def _sizes(study: Study) -> dict[str, int]:
    parameters = len(study.uncertainty.mean)
    return {"online": len(study.sources), "power_mw": len(study.farms), "p": parameters}


def as_vector(study: Study, name: str, values: Any) -> Array:
    """`online`, `power_mw` or `p` as floats, of the length that the study needs."""
    require_float64()
    vector, size = jnp.asarray(values, dtype=float), _sizes(study)[name]
    if vector.shape != (size,):
        is_longer = name == "p" and vector.ndim == 1 and len(vector) > size
        hint = f"; if it ends with parameters of your own, pass p[:{size}]" * is_longer
        raise StudyError(f"{name} has shape {vector.shape}; {study.name} needs ({size},){hint}")
    return vector


def parameter_point(study: Study, p: Any) -> np.ndarray:
    """A concrete p with positive reactances: by default the mean."""
    names, is_own = study.uncertainty.names, np.isinf(study.uncertainty.floor)
    point = np.asarray(as_vector(study, "p", study.uncertainty.mean if p is None else p))
    for i in np.flatnonzero(~(np.isfinite(point) & (is_own | (point > 0))))[:1]:
        raise StudyError(
            f"p must be {'' if is_own[i] else 'positive and '}finite; {names[i]} is not"
        )
    return point


def equivalent_output(study: Study, power_mw: Any, connected_mw: Any) -> Any:
    """What an index or a fit takes for output. Unless told, every plant is wholly connected."""
    if study.needs.follows_output:
        return power_mw
    if connected_mw is None:
        connected_mw = np.broadcast_to(column(study.farms, "p_max_mw"), power_mw.shape)
    elif connected_mw.shape != power_mw.shape:
        raise StudyError(
            f"connected_mw has shape {connected_mw.shape}, and power_mw {power_mw.shape}"
        )
    return power_mw + (connected_mw - power_mw) @ np.diag(study.needs.idle_share)


def stability_index(study: Study) -> Callable[..., Array]:
    """The JAX function (online, power_mw, p) -> index, over sources and gfl units in file order.

    The index `withstand` also takes `connected_mw`, which by default is all capacity.
    """
    index = true_index(study)

    def evaluate(online: Any, power_mw: Any, p: Any, connected_mw: Any = None) -> Array:
        given = {"online": online, "power_mw": power_mw, "p": p}
        online, power_mw, p = (as_vector(study, *item) for item in given.items())
        connected_mw = None if connected_mw is None else jnp.asarray(connected_mw, dtype=float)
        return _evaluate(index, online, equivalent_output(study, power_mw, connected_mw), p)

    return evaluate


def farm_admittance(study: Study) -> Callable[[Any, Any], Array]:
    """The JAX function (online, p) -> Y_red in p.u., for building an index of your own.

    Its rows are the distinct gfl buses in file order. It is zero when no source is online.
    """
    study.require_network("the reduced admittance")
    grid = reduce_grid(study)
    columns = grid.incidence.shape[1]

    def reduced(online: Any, p: Any) -> Array:
        online = as_vector(study, "online", online)
        reactances = as_vector(study, "p", p)[:columns]
        impedance = farm_impedance(grid, grid.susceptances(online, reactances))
        known = inverse(impedance)
        admittance = lax.custom_linear_solve(
            lambda y: impedance @ y, jnp.eye(len(known)), lambda _, b: known @ b, symmetric=True
        )
        return jnp.where(jnp.any(online > 0), admittance, 0.0)

    return reduced
