"""The nonlinear equations in time, after a small jump in the phase of every source."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.audit.eigenvalues.equivalents import equivalent
from jaxdrsc.audit.eigenvalues.findings import Finding, operating_points, plants_of, system_at
from jaxdrsc.audit.eigenvalues.system import PlantSystem
from jaxdrsc.audit.operation.ac import AcCheck
from jaxdrsc.dynamics.converter import SetPoint
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT
from jaxdrsc.study.record import Record

SAMPLES = 1000
SECONDS = 1.0
JUMP_DEGREES = 0.5
# Runge and Kutta's rule is stable up to 2.8 radians a step. The rest is room for large swings.
_RADIANS_A_STEP = 1.0
# The model has no current limit and no protection, so a swing beyond this means nothing.
_LARGEST_SWING_PU = 0.5


class Swing(NamedTuple):
    """The size of each plant's terminal voltage. It is NaN once a swing has left the model."""

    time_s: Float[np.ndarray, " t"]
    voltage_pu: Float[np.ndarray, "t n"]


def simulate(system: PlantSystem, sizes: np.ndarray, seconds: float, jump_rad: float) -> Swing:
    """`sizes` are the plants' capacities, in any one unit."""
    reactance, impedance = system.network()
    root = np.sqrt(sizes)
    per_unit = root / root[:, None]
    fastest = np.abs(np.linalg.eigvals(equivalent(system)[0].state_matrix())).max()
    steps = int(np.ceil(seconds / SAMPLES * fastest / _RADIANS_A_STEP))
    plants = [
        (tuning.model, dict(tuning.gains), system.set_points(position))
        for position, tuning in enumerate(system.tunings)
        if position in system.tuning_of
    ]
    drive = system.omega * np.linalg.inv(reactance) * per_unit
    step_s = seconds / SAMPLES / steps
    voltage = np.array(integrate(plants, drive, impedance * per_unit, jump_rad, step_s, steps))
    is_within = np.abs(voltage - np.abs(system.voltage_pu)).max(axis=1) < _LARGEST_SWING_PU
    voltage[~np.logical_and.accumulate(is_within)] = np.nan
    return Swing(np.arange(SAMPLES) * seconds / SAMPLES, voltage)


@compiled
def integrate(
    plants: list[tuple], drive: Array, impedance: Array, jump_rad: float, step_s: float, steps: int
) -> Float[Array, "t n"]:
    """di/dt = drive·(v − E − impedance·i), where E held the steady state before it jumped."""
    steady = SetPoint(*map(jnp.concatenate, zip(*(points for *_, points in plants), strict=True)))
    sources = (steady.voltage_pu - impedance @ steady.current) * jnp.exp(1j * jump_rad)
    ends = np.cumsum([len(points.power_pu) for *_, points in plants])

    def evaluate(state: tuple) -> tuple[tuple, Array]:
        states, current = state
        each = zip(plants, states, jnp.split(current, ends[:-1]), strict=True)
        results = [
            jax.vmap(model.equations, (0, 0, None, 0))(own, sent, gains, points)
            for (model, gains, points), own, sent in each
        ]
        voltage = jnp.concatenate([voltage for _, voltage in results])
        change = drive @ (voltage - sources - impedance @ current)
        return ([rates for rates, _ in results], change), voltage

    def moved(state: Any, rates: Any, share: Any) -> Any:
        return jax.tree.map(lambda x, rate: x + share * step_s * rate, state, rates)

    def runge_kutta(_: int, state: tuple) -> tuple:
        def stage(carried: tuple, shares: Array) -> tuple[tuple, None]:
            probe, total = carried
            rates = evaluate(probe)[0]
            return (moved(state, rates, shares[0]), moved(total, rates, shares[1])), None

        tableau = jnp.array([[1 / 2, 1 / 6], [1 / 2, 1 / 3], [1, 1 / 3], [0, 1 / 6]])
        return lax.scan(stage, (state, state), tableau)[0][1]

    def sample(state: tuple, _: None) -> tuple[tuple, Array]:
        return lax.fori_loop(0, steps, runge_kutta, state), jnp.abs(evaluate(state)[1])

    states = [jax.vmap(m.steady_state, (None, 0))(gains, points) for m, gains, points in plants]
    return lax.scan(sample, (states, steady.current), length=SAMPLES)[1]


class PlantSwing(NamedTuple):
    """`caption` names the plant that swings most, or says why the arrays are empty."""

    caption: str
    time_s: np.ndarray
    voltage_pu: np.ndarray


def swing_after_jump(study: Study, record: Record, ac: AcCheck | None, at: Finding) -> PlantSwing:
    outage = next((one for one in study.outages if one.name == at.outage), INTACT)
    plants = plants_of(study, operating_points(study, record)[at.row], outage, ac, at.row)
    if not (len(plants.farms) and plants.has_source):
        lacking = "gfl unit" if plants.has_source else "source"
        return PlantSwing(f"no {lacking} is connected", np.zeros(0), np.zeros(0))
    time_s, voltage_pu = simulate(
        system_at(plants, 0.0), plants.size_pu, SECONDS, np.radians(JUMP_DEGREES)
    )
    widest = np.nanmax(np.abs(voltage_pu - voltage_pu[0]), axis=0).argmax()
    ending = ", until it leaves the model" * bool(np.isnan(voltage_pu[-1, widest]))
    return PlantSwing(
        study.farms[plants.farms[widest]].name + ending, time_s, voltage_pu[:, widest]
    )
