"""Network reduction, and stability indices as pure JAX functions of (status, power, p)."""

import jax

jax.config.update("jax_enable_x64", True)
