"""Choose where JAX computes. This must come before JAX's first computation."""

import jax

_PLATFORMS = {"cpu": "cpu", "gpu": "cuda,cpu", "cuda": "cuda,cpu"}


def use_device(name: str) -> None:
    if (platforms := _PLATFORMS.get(name.lower())) is None:
        raise ValueError(f"device '{name}' is unknown; use one of: {', '.join(_PLATFORMS)}")
    jax.config.update("jax_platforms", platforms)
    try:
        on_cpu = jax.default_backend() == "cpu"
    except RuntimeError:
        on_cpu = True
    if on_cpu and platforms != "cpu":
        raise ValueError(
            "JAX finds no GPU; install jaxdrsc[cuda] and its driver, or use --device cpu"
        )
