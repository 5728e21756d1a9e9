"""A synchronous machine with two rotor circuits on each axis, after Sauer and Pai.

The stator's flux is kept. Its inductance X″d lies outside, as part of `x_step_up_pu`, so the
terminals of this device are at the subtransient voltage. The field voltage and the torque stay at
their steady values.
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxdrsc.dynamics.converter import Dynamics
from jaxdrsc.dynamics.device import Gains, SetPoint

# What X″q has beyond X″d follows the current with this lag, as if behind a third, very fast damper.
# That keeps the stator's inductance the same in every direction.
_SALIENCY_S = 1e-4


def machine(
    states: Float[Array, " 7"], current: Complex[Array, ""], gains: Gains, set_point: SetPoint
) -> tuple[Float[Array, " 7"], Complex[Array, ""]]:
    """The states are the d axis's angle, the slip, E′q, ψ1d, E′d, ψ2q, and the lagging i_q."""
    angle, slip, eq, damper_d, ed, damper_q, lagging = states
    xd, xd1, xd2, xl = (gains[f"{name}_pu"] for name in ("xd", "xd1", "xd2", "xl"))
    xq, xq1, xq2, ra = (gains[f"{name}_pu"] for name in ("xq", "xq1", "xq2", "ra"))
    omega, turn = 2 * jnp.pi * gains["frequency_hz"], jnp.exp(1j * angle)
    i = current * turn.conj()

    steady = _steady(gains, set_point)
    field = steady[2] + (xd - xd1) * (set_point.current * jnp.exp(-1j * steady[0])).real
    shaft = set_point.power_pu + ra * jnp.abs(set_point.current) ** 2

    push_d, push_q = eq - damper_d - (xd1 - xl) * i.real, -ed - damper_q - (xq1 - xl) * i.imag
    rotor = jnp.stack(
        [
            (field - eq - (xd - xd1) * (i.real + (xd1 - xd2) / (xd1 - xl) ** 2 * push_d))
            / gains["td1_s"],
            push_d / gains["td2_s"],
            ((xq - xq1) * (i.imag + (xq1 - xq2) / (xq1 - xl) ** 2 * push_q) - ed) / gains["tq1_s"],
            push_q / gains["tq2_s"],
            (i.imag - lagging) / _SALIENCY_S,
        ]
    )
    share_d, share_q = (xd2 - xl) / (xd1 - xl), (xq2 - xl) / (xq1 - xl)
    linkage = jnp.array(
        [share_d, 1 - share_d, -1j * share_q, 1j * (1 - share_q), -1j * (xq2 - xd2)]
    )
    flux = linkage @ states[2:]
    torque = (flux.conj() * i).imag
    swing = jnp.stack([omega * slip, (shaft - torque) / (2 * gains["inertia_s"])])
    voltage = (linkage @ rotor / omega + 1j * (1 + slip) * flux) * turn - ra * current
    return jnp.concatenate([swing, rotor]), voltage


def _steady(gains: Gains, set_point: SetPoint) -> Float[Array, " 7"]:
    xd1, xd2, xl = gains["xd1_pu"], gains["xd2_pu"], gains["xl_pu"]
    xq, xq1 = gains["xq_pu"], gains["xq1_pu"]
    inner = set_point.voltage_pu + gains["ra_pu"] * set_point.current
    angle = jnp.angle(inner + 1j * (xq - xd2) * set_point.current) - jnp.pi / 2
    e, i = inner * jnp.exp(-1j * angle), set_point.current * jnp.exp(-1j * angle)
    eq, ed = e.imag + (xd1 - xd2) * i.real, (xq - xq1) * i.imag
    dampers = eq - (xd1 - xl) * i.real, -ed - (xq1 - xl) * i.imag
    return jnp.array([angle, 0.0, eq, dampers[0], ed, dampers[1], i.imag])


MACHINE = Dynamics(machine, steady=_steady)
