"""A device: anything on the grid that gives its linear model at a set point.

A device is told the current that it sends out, and answers with its terminal voltage. Everything is
per unit on its own size, in the grid's rotating frame, turned so that the steady terminal voltage
is real. The gain `x_step_up_pu` is a reactance between its terminals and its bus.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.dynamics.gains import ConverterError
from jaxdrsc.runtime.compiling import compiled

Gains = Mapping[str, Any]
# In a steady state no rate is larger than this.
STEADY = 1e-7
# Set points are linearised this many at a time, so that one program serves every hour.
_CHUNK = 16


class SetPoint(NamedTuple):
    """What the device holds at its terminals in the steady state."""

    power_pu: Any
    reactive_pu: Any = 0.0
    voltage_pu: Any = 1.0

    @property
    def current(self) -> Any:
        return (self.power_pu - 1j * self.reactive_pu) / self.voltage_pu


class Linear(NamedTuple):
    """dx/dt = a·x + b·i and v = c·x + d·i, with phasors as their real and imaginary parts."""

    a: Float[Array, "n n"]
    b: Float[Array, "n 2"]
    c: Float[Array, "2 n"]
    d: Float[Array, "2 2"]


class Device:
    """`equations(states, current, gains, set_point)` gives the states' rates and the voltage."""

    equations: Callable[..., Any]

    @property
    def band_hz(self) -> tuple[float, float]:
        """The model says nothing of modes that are slower or faster than these."""
        return 0.0, np.inf

    def steady_state(self, gains: Gains, set_point: SetPoint) -> Float[Array, " n"]:
        raise NotImplementedError

    def imbalance(self, states: Array, gains: Gains, set_point: SetPoint) -> Float[Array, " n+2"]:
        """Zero in the steady state."""
        rates, voltage = self._real(states, parts(set_point.current), gains, set_point)
        return jnp.concatenate([rates, voltage - parts(set_point.voltage_pu)])

    def linearise(self, gains: Gains, set_point: SetPoint) -> Linear:
        point = self.steady_state(gains, set_point), parts(set_point.current)
        (a, b), (c, d) = jax.jacfwd(self._real, (0, 1))(*point, gains, set_point)
        return Linear(a, b, c, d)

    def _real(self, states: Array, current: Array, *rest: Any) -> tuple[Array, Array]:
        rates, voltage = self.equations(states, lax.complex(current[0], current[1]), *rest)
        return jnp.asarray(rates), parts(voltage)


class TunedModel(NamedTuple):
    """A plant's `idle` and `full` only tell weak modes of the network from strong ones."""

    model: Device
    gains: Gains
    idle: float = 1.0
    full: float = 1.0


def parts(phasor: Any) -> Float[Array, " 2"]:
    return jnp.stack([jnp.real(phasor), jnp.imag(phasor)])


def behind_step_up(power: Any, voltage: Any, x_step_up_pu: Any) -> tuple[Any, Any]:
    """The complex power and voltage at a device's terminals, from those at its bus."""
    current = (power / voltage).conjugate()
    terminal = voltage + 1j * x_step_up_pu * current
    return terminal * current.conjugate(), terminal


@compiled
def linear_forms(model: Device, gains: Gains, points: SetPoint) -> tuple:
    def one(point: SetPoint) -> tuple:
        imbalance = model.imbalance(model.steady_state(gains, point), gains, point)
        return tuple(model.linearise(gains, point)), imbalance

    return jax.vmap(one)(points)


def linearised(tuning: TunedModel, points: SetPoint) -> list[Linear]:
    """In NumPy, for each of the set points."""
    columns = [np.atleast_1d(part) for part in np.broadcast_arrays(*points)]
    found: list[Linear] = []
    for start in range(0, len(columns[0]), _CHUNK):
        chunk = SetPoint(*(np.resize(c[start : start + _CHUNK], _CHUNK) + 0.0 for c in columns))
        forms, imbalance = linear_forms(tuning.model, dict(tuning.gains), chunk)
        if (is_off := ~(np.abs(np.asarray(imbalance)).max(axis=1) < STEADY)).any():
            raise ConverterError(f"has no steady state at an output of {chunk[0][is_off][0]:.3g}")
        found += map(Linear, *map(np.asarray, forms))
    return found[: len(columns[0])]
