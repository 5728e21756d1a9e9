"""`jax.jit` for the large programs, whose compilation is most of a short run."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache, update_wrapper
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.tree_util import PyTreeDef

from jaxdrsc.runtime.programs import Unnamed, describe, kept_program
from jaxdrsc.runtime.threads import one_blas_thread

_MOST_SHAPES = 256
# The first pass drops each `stored` before fusion, which then computes a value at each of its
# uses. The second makes one kernel of a tiny loop, and fails if that has a `stored`.
_DISABLED = "cse_barrier_expander,small-while-loop-hoisting"
_CPU_OPTIONS = {
    # XLA's older code generator compiles these programs in about half the time, and they run
    # faster.
    "xla_cpu_use_fusion_emitters": False,
    # YNNPACK takes twice as long as Eigen over thin products in float64.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # XLA would otherwise use half of each AVX-512 register.
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": _DISABLED,
}
_ONE_CORE = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": f"{_DISABLED},cpu-parallel-task-assigner",
}
_is_firm = ContextVar("is_firm", default=False)
_barrier = jax.jit(lax.optimization_barrier)


def stored(value: Any) -> Any:
    """The same value, computed once and kept in memory. It changes only the speed."""
    if not _is_firm.get():
        return lax.optimization_barrier(value)
    with set_xla_metadata(inlineable="false"):
        return _barrier(value)


def flattened(array: Any) -> Any:
    """With its last two axes as one. XLA does not vectorise a loop that a reshape is fused into."""
    return stored(stored(array).reshape(*array.shape[:-2], -1))


@contextmanager
def firmly_stored() -> Iterator[None]:
    """For code that a caller's own `jit` will compile, where XLA for a CPU drops each `stored`.

    Each becomes a call that may not be inlined, which XLA cannot fuse across.
    """
    before = _is_firm.set(jax.default_backend() == "cpu")
    try:
        yield
    finally:
        _is_firm.reset(before)


class _Compiled:
    def __init__(self, function: Callable[..., Any], on_one_core: bool) -> None:
        update_wrapper(self, function, updated=())
        self.compiles, self._lock = function, Lock()
        self._jitted = cache(lambda: jax.jit(function, compiler_options=_options(on_one_core)))
        self._program = lru_cache(_MOST_SHAPES)(self._find_program)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        with self._lock:  # threads that need one program wait for one compilation
            if _is_ordinary(leaves):
                program = self._program(structure, *map(jax.typeof, leaves))
            else:
                program = self._jitted()
        with one_blas_thread():
            return jax.block_until_ready(program(*arguments, **keywords))

    def __reduce__(self) -> str | tuple:
        """Pickled as a function is, by name, or else as what it compiles."""
        name = self.compiles.__qualname__
        named = getattr(sys.modules[self.compiles.__module__], name, None) is self
        return name if named else (compiled, (self.compiles,))

    def _find_program(self, structure: PyTreeDef, *types: Any) -> Callable[..., Any]:
        shapes = [(t.shape, t.dtype.name, t.weak_type) for t in types]
        try:
            name = describe((self.compiles, structure, shapes))
        except Unnamed:  # a user's index may have tiny loops, so XLA keeps its passes
            options = {k: v for k, v in _options(False).items() if k != "xla_disable_hlo_passes"}
            return jax.jit(self.compiles, compiler_options=options)
        arguments, keywords = jax.tree.unflatten(
            structure, [jax.ShapeDtypeStruct(*shape, weak_type=weak) for *shape, weak in shapes]
        )
        return kept_program(
            name, structure, lambda: self._jitted().lower(*arguments, **keywords).compile()
        )


def compiled(function: Callable[..., Any], on_one_core: bool = False) -> _Compiled:
    """Only for calls outside every JAX transformation, since only those take compiler options.

    A call returns when its result is ready. A module's named function is kept between runs.
    A program that runs on every core at once is faster if each call keeps `on_one_core`.
    """
    return _Compiled(function, on_one_core)


def _is_ordinary(leaves: list[Any]) -> bool:
    """Whether a program for the one device will do. Everything else is left to `jax.jit`."""
    config: Any = jax.config
    return (
        jax.device_count() == 1
        and config.jax_enable_x64
        and not (config.jax_disable_jit or config.jax_debug_nans or config.jax_default_device)
        and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    )


@cache
def _options(on_one_core: bool) -> dict[str, Any]:
    """XLA's options come and go between releases, so they are tried first."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _CPU_OPTIONS | (_ONE_CORE if on_one_core else {})
    if _work(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _work({name: value})}


def _work(options: dict[str, Any]) -> bool:
    def doubling(x: Any) -> Any:
        return lax.while_loop(lambda y: y < 3, lambda y: 2 * stored(y + 1), x)

    trial = jax.jit(doubling, compiler_options=options)
    try:
        with jax.core.eval_context():
            return float(trial(np.ones(()))) == 4
    except jax.errors.JaxRuntimeError:
        return False
