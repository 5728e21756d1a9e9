"""The nonlinear equations in time, after a small jump in the phase of every source."""

from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.audit.eigenvalues.equivalents import equivalent
from jaxdrsc.audit.eigenvalues.findings import Finding, plants_of, system_at
from jaxdrsc.audit.eigenvalues.system import PlantSystem
from jaxdrsc.audit.operation.ac import AcCheck
from jaxdrsc.dynamics.device import SetPoint, TunedModel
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
    """`sizes` are the plants' capacities, on the network's base if there are other devices."""
    reactance, impedance = system.network()
    root = np.sqrt(np.append(system.others.sizes_pu, sizes) if system.others else sizes)
    per_unit, plants = root / root[:, None], slice(-len(sizes), None)
    fastest = np.abs(np.linalg.eigvals(equivalent(system)[0].state_matrix())).max()
    steps = int(np.ceil(seconds / SAMPLES * fastest / _RADIANS_A_STEP))
    groups = _by_model(system.devices())
    steady = SetPoint(*map(np.concatenate, zip(*(points for *_, points in groups), strict=True)))
    # The jump reaches the plants as it would from fixed voltages.
    behind = (system.fixed.network()[1] * per_unit[plants, plants]) @ steady.current[plants]
    sources = steady.voltage_pu - (impedance * per_unit) @ steady.current
    sources[plants] += (steady.voltage_pu[plants] - behind) * (np.exp(1j * jump_rad) - 1)
    drive, step_s = system.omega * np.linalg.inv(reactance) * per_unit, seconds / SAMPLES / steps
    found = integrate(groups, drive, impedance * per_unit, sources, step_s, steps)
    voltage = np.array(found)[:, plants]
    is_within = np.abs(voltage - np.abs(system.voltage_pu)).max(axis=1) < _LARGEST_SWING_PU
    voltage[~np.logical_and.accumulate(is_within)] = np.nan
    return Swing(np.arange(SAMPLES) * seconds / SAMPLES, voltage)


def _by_model(devices: list[tuple[TunedModel, SetPoint]]) -> list[tuple]:
    """Neighbours with one model run as a batch, with an array for each gain."""
    groups = []
    for model, members in groupby(devices, lambda device: device[0].model):
        each = [
            ({name: np.full(len(points[0]), gain) for name, gain in tuning.gains.items()}, points)
            for tuning, points in members
        ]
        groups.append((model, *jax.tree.map(lambda *arrays: np.concatenate(arrays), *each)))
    return groups


@compiled
def integrate(
    groups: list[tuple], drive: Array, impedance: Array, sources: Array, step_s: float, steps: int
) -> Float[Array, "t n"]:
    """di/dt = drive·(v − sources − impedance·i), from the steady state."""
    steady = SetPoint(*map(jnp.concatenate, zip(*(points for *_, points in groups), strict=True)))
    ends = np.cumsum([len(points.power_pu) for *_, points in groups])

    def evaluate(state: tuple) -> tuple[tuple, Array]:
        states, current = state
        each = zip(groups, states, jnp.split(current, ends[:-1]), strict=True)
        results = [
            jax.vmap(model.equations)(own, sent, gains, points)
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

    states = [jax.vmap(model.steady_state)(gains, points) for model, gains, points in groups]
    return lax.scan(sample, (states, steady.current), length=SAMPLES)[1]


class PlantSwing(NamedTuple):
    """`caption` names the plant that swings most, or says why the arrays are empty."""

    caption: str
    time_s: np.ndarray
    voltage_pu: np.ndarray


def swing_after_jump(study: Study, record: Record, ac: AcCheck | None, at: Finding) -> PlantSwing:
    outage = next((one for one in study.outages if one.name == at.outage), INTACT)
    plants = plants_of(study, record, outage, ac, at.row)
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
