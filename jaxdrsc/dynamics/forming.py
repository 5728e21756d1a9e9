"""A grid-forming inverter: a swing equation and a Mvar droop, over voltage and current loops.

The unit's reactance lies outside, as `x_step_up_pu`. Its resistance `step_up_r_pu` lies inside.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdrsc.dynamics.converter import Dynamics
from jaxdrsc.dynamics.device import Gains, SetPoint


def grid_forming(
    states: Float[Array, " 13"], current: Complex[Array, ""], gains: Gains, set_point: SetPoint
) -> tuple[Float[Array, " 13"], Complex[Array, ""]]:
    voltage, inner, voltage_integral, current_integral, smoothed = lax.complex(
        states[:5], states[5:10]
    )
    angle, slip, reactive = states[10:]
    x, b, omega = gains["filter_x_pu"], gains["filter_b_pu"], 2 * jnp.pi * gains["frequency_hz"]
    turn = jnp.exp(-1j * angle)
    seen_voltage, seen_current = voltage * turn, inner * turn

    steady = _capacitor_voltage(gains, set_point)
    wanted, power = steady * jnp.conj(set_point.current), voltage * current.conj()
    voltage_error = jnp.abs(steady) + gains["mvar_droop"] * (wanted.imag - reactive) - seen_voltage
    reference = gains["voltage_kp"] * voltage_error + voltage_integral + 1j * b * seen_voltage
    error, ripple = reference - seen_current, seen_voltage - smoothed
    bridge = gains["current_kp"] * error + current_integral + 1j * x * seen_current
    bridge -= gains["active_damping"] * ripple
    phasors = jnp.stack(
        [
            omega / b * (inner - current - 1j * b * voltage),
            omega / x * (bridge * turn.conj() - voltage - (gains["filter_r_pu"] + 1j * x) * inner),
            gains["voltage_ki"] * voltage_error,
            gains["current_ki"] * error,
            gains["active_damping_rad_per_s"] * ripple,
        ]
    )
    loops = [
        omega * slip,
        (wanted.real - power.real - gains["swing_damping"] * slip) / (2 * gains["inertia_s"]),
        (power.imag - reactive) / gains["mvar_filter_s"],
    ]
    rates = jnp.concatenate([phasors.real, phasors.imag, jnp.stack(loops)])
    return rates, voltage - gains["step_up_r_pu"] * current


def _capacitor_voltage(gains: Gains, set_point: SetPoint) -> Complex[Array, ""]:
    return jnp.asarray(set_point.voltage_pu + gains["step_up_r_pu"] * set_point.current)


def _steady(gains: Gains, set_point: SetPoint) -> Float[Array, " 13"]:
    voltage = _capacitor_voltage(gains, set_point)
    size, angle = jnp.abs(voltage), jnp.angle(voltage)
    inner, turn = set_point.current + 1j * gains["filter_b_pu"] * voltage, jnp.exp(-1j * angle)
    bridge = size + gains["filter_r_pu"] * inner * turn
    phasors = jnp.array([voltage, inner, set_point.current * turn, bridge, size])
    loops = jnp.array([angle, 0.0, (voltage * jnp.conj(set_point.current)).imag])
    return jnp.concatenate([phasors.real, phasors.imag, loops])


FORMING = Dynamics(grid_forming, steady=_steady)
