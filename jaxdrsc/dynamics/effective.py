"""A source's effective reactance: that of the fixed voltage which would serve a plant as well.

Put a plant behind the source and a line x_ℓ, and let μ be the gain at which that loop oscillates.
Behind a fixed voltage and a reactance X, μ is X times the plant's withstand ratio. So

    x_eff = μ / withstand ratio − x_ℓ
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.dynamics.device import (
    Device,
    Gains,
    Linear,
    SetPoint,
    TunedModel,
    behind_step_up,
    linearised,
    parts,
)
from jaxdrsc.dynamics.gains import SWINGS_HZ, ConverterError
from jaxdrsc.dynamics.loop import Crossing, growing_hz, impedance, line, turned, worst_crossing
from jaxdrsc.dynamics.ranges import only_ratio
from jaxdrsc.runtime.compiling import compiled

# The lines that are tried, as multiples of the source's own reactance.
LINES = (0.25, 1.0, 4.0)
# The loop is followed up to this multiple of the grid's frequency, in steps of about 1%.
_FASTEST = 3.0
_STEPS = 400
# However well a source damps one plant, it is not credited with less than this of its reactance.
_LEAST = 0.5
# A crossing decides a plant's withstand ratio if its gain is at least this share of that.
_DECIDING = 0.9


class Placing(NamedTuple):
    """A source and a plant, each at 1 p.u. and no Mvar at its bus, with a line between them."""

    source_pu: float
    plant_pu: float
    line_pu: float


class Effective(NamedTuple):
    """On the source's rating, at the `placing` of the plant with this position that gives most.

    `crossing` is that of the loop, and `alone` that of the plant on a line of 1 p.u. A crossing
    with a gain of 0 means that `x_pu` is a bound, which no gain moves.
    """

    x_pu: float
    plant: int
    placing: Placing
    crossing: Crossing = Crossing(0.0, 0.0)
    alone: Crossing = Crossing(0.0, 0.0)


class Probe(NamedTuple):
    """The plant with this position at one output: its admittance at its bus, up to its band's end.

    `alone` is its crossing on a line of 1 p.u. It has a gain of 0 if slower modes decide there.
    `ratio` is its withstand ratio.
    """

    plant: int
    output_pu: float
    admittance: np.ndarray
    alone: Crossing
    ratio: float


def probes(plants: Sequence[TunedModel], outputs: Sequence[float] = (0.0, 1.0)) -> list[Probe]:
    found = []
    for position, plant in enumerate(plants):
        hertz = _frequencies(plant)
        unit_line = line(hertz, plant.gains["frequency_hz"])
        for output, linear in zip(outputs, linearised(plant, SetPoint(outputs)), strict=True):
            at_bus = impedance(linear, hertz) + plant.gains["x_step_up_pu"] * unit_line
            admittance = np.linalg.inv(at_bus)
            alone = worst_crossing(admittance @ unit_line, hertz)
            ratio = only_ratio(plant.model, plant.gains, output)
            if alone.gain < _DECIDING * ratio:
                alone = Crossing(0.0, 0.0)
            found.append(Probe(position, output, admittance, alone, ratio))
    return found


def effective_reactance(
    source: TunedModel,
    x_own_pu: float,
    outputs: Sequence[float],
    plants: Sequence[Probe],
    lines: Sequence[float] = LINES,
) -> Effective:
    """The largest over the source's outputs, the plants and the lines."""
    grid_hz, step_up = source.gains["frequency_hz"], source.gains["x_step_up_pu"]
    hertz = _frequencies(source)
    unit_line, found = line(hertz, grid_hz), []
    points, units = _terminals(np.array(outputs, dtype=float), step_up)
    for output, linear, unit in zip(outputs, linearised(source, points), units, strict=True):
        _require_stable(source, linear, step_up + min(lines) * x_own_pu)
        own = turned(impedance(linear, hertz), unit) + step_up * unit_line
        for probe, share in product(plants, lines):
            placing = Placing(output, probe.output_pu, share * x_own_pu)
            shared = slice(min(len(hertz), len(probe.admittance)))
            loop = probe.admittance[shared] @ (own + placing.line_pu * unit_line)[shared]
            crossing = worst_crossing(loop, hertz[shared])
            # A source earns credit only from a crossing, and none from a plant that fails by slower
            # modes. Such a plant can still oscillate with it, which then bounds its reactance.
            least = x_own_pu * (_LEAST if probe.alone.gain and crossing.gain else 1.0)
            if not probe.alone.gain and probe.ratio:
                least = max(least, crossing.gain / probe.ratio - placing.line_pu)
            found.append(Effective(least, probe.plant, placing))
            if probe.alone.gain:
                x_pu = crossing.gain / probe.alone.gain - placing.line_pu
                found.append(Effective(x_pu, probe.plant, placing, crossing, probe.alone))
    return max(found)


def _frequencies(device: TunedModel) -> np.ndarray:
    hertz = np.geomspace(SWINGS_HZ, _FASTEST * device.gains["frequency_hz"], _STEPS)
    return hertz[hertz <= device.model.band_hz[1]]


def _terminals(power_pu: Any, x_step_up_pu: Any) -> tuple[SetPoint, Any]:
    """Of a source whose bus is at 1 p.u. with no Mvar, and the unit phasor of its voltage."""
    power, voltage = behind_step_up(power_pu + 0j, 1.0, x_step_up_pu)
    return SetPoint(power.real, power.imag, abs(voltage)), voltage / abs(voltage)


def _require_stable(source: TunedModel, linear: Linear, x_pu: float) -> None:
    """Nyquist's margin means something only for a source that is stable with no plant."""
    hertz = growing_hz(linear, x_pu, source.gains["frequency_hz"])
    if len(fast := hertz[(hertz > SWINGS_HZ) & (hertz < source.model.band_hz[1])]):
        raise ConverterError(
            f"is unstable on a strong grid, even with no plant: a mode of {fast.min():.3g} Hz grows"
        )


def differentiable_reactance(source: TunedModel, plant: TunedModel, at: Effective) -> Array:
    """`at.x_pu`, as a JAX function of the gains of both, with exact first derivatives."""
    grid_hz, step_up = source.gains["frequency_hz"], source.gains["x_step_up_pu"]
    point, unit = _terminals(jnp.asarray(at.placing.source_pu), step_up)
    own = source.model.linearise(source.gains, point)
    other = plant.model.linearise(plant.gains, SetPoint(at.placing.plant_pu))

    def gain(crossing: Crossing, has_source: bool) -> Array:
        def miss(root: Float[Array, " 2"]) -> Float[Array, " 2"]:
            grid = unit_line = line(root[1:], grid_hz)
            if has_source:
                grid = turned(impedance(own, root[1:]), unit)
                grid += (step_up + at.placing.line_pu) * unit_line
            at_bus = impedance(other, root[1:]) + plant.gains["x_step_up_pu"] * unit_line
            (a, b), (c, d) = (grid + root[0] * at_bus)[0]
            return parts(a * d - b * c)

        root = jnp.array(crossing)
        # At a root, one step of Newton's method carries the implicit derivative.
        slopes = lax.stop_gradient(jax.jacfwd(miss)(root))
        return (root - jnp.linalg.solve(slopes, miss(root)))[0]

    return gain(at.crossing, True) / gain(at.alone, False) - at.placing.line_pu


@compiled
def gain_slopes(
    models: tuple[Device, Device], gains: Gains, plant_gains: Gains, at: Effective
) -> Gains:
    """The derivative of the effective reactance in each of the source's gains."""
    plant = TunedModel(models[1], plant_gains)
    return jax.jacfwd(lambda own: differentiable_reactance(TunedModel(models[0], own), plant, at))(
        gains
    )
