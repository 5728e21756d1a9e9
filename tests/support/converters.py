"""A converter of two states, whose stable ratios have a closed form."""

import jax.numpy as jnp
import numpy as np

from jaxdrsc.dynamics.gains import CONNECTION

# It is unstable between two ratios. With these gains, the lower is weaker than any grid.
GAINS = {"decay": 10.0, "drive": 500.0, "resistance": 1.0, "offset": 12.0, **CONNECTION}


def two_states(states, current, gains, set_point):
    """A voltage that lags the current's excess, behind an impedance."""
    lag, excess = states[0] + 1j * states[1] - 1, current - set_point.current
    rate = -gains["decay"] * lag + gains["drive"] * excess
    voltage = set_point.voltage_pu + lag + (1j * gains["offset"] - gains["resistance"]) * excess
    return jnp.stack([rate.real, rate.imag]), voltage


def critical_ratios(decay, drive, resistance, offset, frequency_hz, **_):
    """At s = jω, drive/(s + decay) − resistance + j·offset = jX(ω/ω₀ + 1)."""
    omega = np.array([-1, 1]) * np.sqrt(drive * decay / resistance - decay**2)
    return (omega / (2 * np.pi * frequency_hz) + 1) / (offset - omega * resistance / decay)
