"""A load that holds its power: an admittance that follows 1/|v|² with a lag."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxdrsc.dynamics.converter import Dynamics
from jaxdrsc.dynamics.device import Gains, SetPoint


def steady_load(
    states: Float[Array, " 1"], current: Complex[Array, ""], gains: Gains, set_point: SetPoint
) -> tuple[Float[Array, " 1"], Complex[Array, ""]]:
    """The state is the admittance over its steady value."""
    relative = current / (set_point.current * states[0])
    wanted = 1 / (relative.real**2 + relative.imag**2)
    return (wanted - states) / gains["lag_s"], set_point.voltage_pu * relative


def _steady(gains: Gains, set_point: SetPoint) -> Float[Array, " 1"]:
    return jnp.ones(1)


LOAD = Dynamics(steady_load, steady=_steady)
