"""`jax.jit` for the large programs, whose compilation is most of a short run."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

# XLA's older CPU code generator compiles these programs in about half the time, and they run
# as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Only for calls outside every JAX transformation, since only those take compiler options."""
    jitted = cache(lambda: jax.jit(function, compiler_options=_options()))
    return wraps(function)(lambda *args, **keywords: jitted()(*args, **keywords))


@cache
def _options() -> dict[str, Any] | None:
    """XLA's options come and go between releases, so this one is tried first."""
    try:
        jax.jit(lambda: (), compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK
