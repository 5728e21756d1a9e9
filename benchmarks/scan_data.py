"""Admittance scans of the project's own models. As a program, it rewrites the bundled one."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxdrsc
from jaxdrsc.dynamics.converter import Dynamics, grid_following
from jaxdrsc.dynamics.device import SetPoint, TunedModel, behind_step_up, linearised
from jaxdrsc.dynamics.gains import TUNINGS
from jaxdrsc.dynamics.loop import impedance, line, turned

HERTZ = np.geomspace(0.5, 200, 60).round(3)
POINTS = tuple(product((0.0, 0.5, 1.0), (0.0,), (1.0,)))
# The bundled vendor's plant also holds its voltage, and so oscillates where machines are weak.
VOLTAGE_CONTROL = TUNINGS["damped"] | {
    "pll_ki": 1500.0,
    "voltage_ki": 200.0,
    "voltage_filter_s": 0.05,
}
BUNDLED = Path(jaxdrsc.__file__).parent / "inputs" / "data" / "ieee39-scan" / "scan.csv"


def holding_voltage(states: Any, current: Any, gains: Any, set_point: SetPoint) -> tuple[Any, Any]:
    """The built-in converter, whose Mvar follow the integral of its filtered voltage error."""
    error, mvar = states[-2:]
    asked = set_point._replace(reactive_pu=set_point.reactive_pu + mvar)
    rates, voltage = grid_following(states[:-2], current, gains, asked)
    lag = (set_point.voltage_pu - jnp.abs(voltage) - error) / gains["voltage_filter_s"]
    return jnp.append(rates, jnp.array([lag, gains["voltage_ki"] * error])), voltage


def _steady(gains: Any, set_point: SetPoint) -> Any:
    return jnp.append(Dynamics().steady_state(gains, set_point), jnp.zeros(2))


def plant(gains: Mapping[str, float]) -> TunedModel:
    model = Dynamics(holding_voltage, steady=_steady) if "voltage_ki" in gains else Dynamics()
    return TunedModel(model, gains)


def scan_frame(
    device: TunedModel,
    noise: float = 0.01,
    seed: int = 0,
    points: Sequence[tuple[float, float, float]] = POINTS,
    hertz: np.ndarray = HERTZ,
) -> pd.DataFrame:
    """At the device's bus. Each entry has a complex normal error of `noise` times its size."""
    rng, step_up, frames = np.random.default_rng(seed), device.gains["x_step_up_pu"], []
    for p, q, v in points:
        power, voltage = behind_step_up(p + 1j * q, v, step_up)
        (linear,) = linearised(device, SetPoint(power.real, power.imag, abs(voltage)))
        at_bus = turned(impedance(linear, hertz), voltage / abs(voltage))
        y = np.linalg.inv(at_bus + step_up * line(hertz, device.gains["frequency_hz"]))
        y = y * (1 + noise * (rng.normal(size=(*y.shape, 2)) @ np.array([1, 1j])) / np.sqrt(2))
        columns = {"power_pu": p, "reactive_pu": q, "voltage_pu": v, "frequency_hz": hertz}
        for name, entry in zip(("ydd", "ydq", "yqd", "yqq"), y.reshape(-1, 4).T, strict=True):
            columns |= {f"{name}_re": entry.real, f"{name}_im": entry.imag}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def bundled_frame() -> pd.DataFrame:
    points = [(p, q, v) for p in (0.0, 0.5, 1.0) for q, v in ((0.0, 1.0), (0.3, 1.0), (-0.3, 1.0))]
    return scan_frame(
        plant(VOLTAGE_CONTROL), points=points, hertz=np.geomspace(0.5, 200, 40).round(3)
    )


if __name__ == "__main__":
    bundled_frame().to_csv(BUNDLED, index=False, float_format="%.5g")
