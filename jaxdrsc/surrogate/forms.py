"""The paper's two regressions, as a weight and two bounds on KᵀX at each training point."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# The paper's KᵀX < limit on Ω1 needs a margin to be a closed constraint.
STRICTNESS = 1e-4
_SERIES_DEGREE, _EXPONENT_BIAS, _MANTISSA_BITS = 12, 1023, 52


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Form:
    """ν, M and r. `backoff` is taken off the fitted constant. The hard form ignores M and r."""

    limit: float | Array
    nu: float | Array
    big_m: float | Array
    steepness: float | Array
    backoff: float | Array = 0.0
    hard: bool = field(default=False, metadata={"static": True})


def boundary_weights(form: Form, g: Array) -> Array:
    """A Gaussian that is ½ at limit and at limit + ν, or in the hard form 1 on Ω2."""
    position = (g - form.limit) * jnp.divide(2, form.nu) - 1
    if form.hard:
        return ((g >= form.limit) & (g < form.limit + form.nu)).astype(float)
    return halved(position**2)


@jax.custom_jvp
def halved(times: Array) -> Array:
    """2⁻ˣ for x ≥ 0, to the last digit or two. On a CPU, XLA's own takes several times as long."""
    times = jnp.where(times > _EXPONENT_BIAS, _EXPONENT_BIAS, times)
    whole = jnp.floor(times + 0.5)
    # Estrin's scheme sums the series in pairs, so that its products need not wait for each other.
    terms: list[Any] = [math.log(2) ** n / math.factorial(n) for n in range(_SERIES_DEGREE + 1)]
    power = whole - times
    while len(terms) > 1:
        pairs = [low + power * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    # The last bits of this sum are the exponent of 2^(−whole). A cast would not vectorise.
    bits = lax.bitcast_convert_type(2.0**_MANTISSA_BITS + _EXPONENT_BIAS - whole, jnp.int64)
    return terms[0] * lax.bitcast_convert_type(bits << _MANTISSA_BITS, jnp.float64)


halved.defjvps(lambda change, value, _: -math.log(2) * value * change)


def gamma(form: Form, x: Array) -> Array:
    return jax.nn.sigmoid(2 * form.steepness * x)


def upper_bound(form: Form, g: Array) -> Array:
    if form.hard:
        return jnp.where(g < form.limit, form.limit - STRICTNESS, jnp.inf)
    return form.limit + form.big_m * gamma(form, g - form.limit)


def lower_bound(form: Form, g: Array) -> Array:
    if form.hard:
        return jnp.where(g >= form.limit + form.nu, form.limit, -jnp.inf)
    return form.limit - form.big_m * gamma(form, form.limit + form.nu - g)


def surely_within(form: Form, g: Array, fitted: Array) -> Array:
    """Where both bounds of the smooth form hold, by a test that takes no exponential.

    It errs only towards no, since γ(x) ≥ ½·(1 + y/64)⁶⁴ with y = 2rx cut to [−64, 0].
    """
    above = fitted > form.limit
    x = jnp.where(above, g - form.limit, form.limit + form.nu - g)
    base = 1 + form.steepness / 32 * x
    base = jnp.where(base > 1, 1.0, jnp.where(base < 0, 0.0, base))
    return jnp.abs(fitted - form.limit) <= form.big_m / 2 * base**64
