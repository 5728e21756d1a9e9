"""Devices that are known by their equations, of which the grid-following converter is the first.

That one is per unit on the connected capacity.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdrsc.dynamics.device import Device, Gains, SetPoint
from jaxdrsc.runtime.batching import inverse

_NEWTON_STEPS = 20


def grid_following(
    states: Float[Array, " 11"], current: Complex[Array, ""], gains: Gains, set_point: SetPoint
) -> tuple[Float[Array, " 11"], Complex[Array, ""]]:
    """The rates of the states, and the terminal voltage, given the current sent into the grid."""
    voltage, inner, current_integral, forward = lax.complex(states[:4], states[4:8])
    angle, lock_integral, power_integral = states[8:]
    x, b, omega = gains["filter_x_pu"], gains["filter_b_pu"], 2 * jnp.pi * gains["frequency_hz"]
    turn = lax.complex(jnp.cos(angle), -jnp.sin(angle))
    seen_voltage, seen_current = voltage * turn, inner * turn

    power_error = set_point.power_pu - (voltage * current.conj()).real
    active = gains["power_kp"] * power_error + power_integral
    error = active + 1j * _inner_current(gains, set_point).imag - seen_current
    bridge = gains["current_kp"] * error + current_integral + 1j * x * seen_current + forward
    phasors = jnp.stack(
        [
            omega / b * (inner - current - 1j * b * voltage),
            omega / x * (bridge * turn.conj() - voltage - 1j * x * inner),
            gains["current_ki"] * error,
            (seen_voltage - forward) * (1 / gains["feed_forward_s"]),
        ]
    )
    loops = [
        gains["pll_kp"] * seen_voltage.imag + lock_integral,
        gains["pll_ki"] * seen_voltage.imag,
        gains["power_ki"] * power_error,
    ]
    return jnp.concatenate([phasors.real, phasors.imag, jnp.stack(loops)]), voltage


def _inner_current(gains: Gains, set_point: SetPoint) -> Complex[Array, ""]:
    """The steady current in the filter's inductor, which also feeds its capacitor."""
    return jnp.asarray(set_point.current + 1j * gains["filter_b_pu"] * set_point.voltage_pu)


def _following_steady(gains: Gains, set_point: SetPoint) -> Float[Array, " 11"]:
    inner, voltage = _inner_current(gains, set_point), set_point.voltage_pu
    return jnp.array([voltage, inner.real, 0, voltage, 0, inner.imag, 0, 0, 0, 0, inner.real])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dynamics(Device):
    """Newton's method finds the steady state from `guess`. Without one, `steady` gives it."""

    equations: Callable[..., Any] = field(default=grid_following, metadata={"static": True})
    guess: tuple[float, ...] | None = field(default=None, metadata={"static": True})
    steady: Callable[..., Any] = field(default=_following_steady, metadata={"static": True})

    def steady_state(self, gains: Gains, set_point: SetPoint) -> Float[Array, " n"]:
        return (self.steady if self.guess is None else self._settle)(gains, set_point)

    def _settle(self, gains: Gains, set_point: SetPoint) -> Float[Array, " n"]:
        fixed = lax.stop_gradient((gains, set_point))

        def pseudo_inverse(states: Array) -> Array:
            slopes = jax.jacfwd(self.imbalance)(states, *fixed)
            weights = 1 / jnp.maximum(jnp.abs(slopes).max(axis=1, keepdims=True), 1e-12)
            slopes *= weights  # rates differ by orders of magnitude, which squaring would double
            return inverse(slopes.T @ slopes) @ (slopes * weights).T

        def step(_: int, states: Array) -> Array:
            return states - pseudo_inverse(states) @ self.imbalance(states, *fixed)

        states = lax.fori_loop(0, _NEWTON_STEPS, step, jnp.array(self.guess))
        chord = pseudo_inverse(states)
        for _ in range(2):  # at the root, each step makes one more order of derivative exact
            states -= chord @ self.imbalance(states, gains, set_point)
        return states


def on_a_line(model: Device, gains: Gains, output: Any) -> tuple[Array, Array]:
    """A₀ and A₁. Alone behind a reactance X, step-up included, the state matrix is A₀ + A₁/X.

    The last two states are the line's current.
    """
    a, b, c, d = model.linearise(gains, SetPoint(output))
    omega = 2 * jnp.pi * gains["frequency_hz"]
    spin = omega * jnp.array([[0.0, 1.0], [-1.0, 0.0]])
    return (
        jnp.block([[a, b], [jnp.zeros_like(c), spin]]),
        jnp.block([[jnp.zeros_like(a), jnp.zeros_like(b)], [omega * c, omega * d]]),
    )


def state_matrix(model: Device, gains: Gains, output: Any, ratio: Any) -> Float[Array, "n n"]:
    """Of one plant on a grid with this short-circuit ratio."""
    fixed, line = on_a_line(model, gains, output)
    return fixed + line * line_susceptance(ratio, gains["x_step_up_pu"])


def line_susceptance(ratio: Any, x_step_up_pu: Any) -> Any:
    return ratio / (1 + ratio * x_step_up_pu)
