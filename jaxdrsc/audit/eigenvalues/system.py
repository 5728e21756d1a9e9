"""The linear system of plants and other devices on a dynamic network.

Each device's states and current are per unit on its own size, times the root of that size. In
those units the network is symmetric, and a device's equations do not depend on its size.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxdrsc.audit.eigenvalues.others import Others
from jaxdrsc.audit.eigenvalues.sidebands import at_least
from jaxdrsc.dynamics.device import Linear, SetPoint, TunedModel, linearised
from jaxdrsc.dynamics.gains import STRONGEST, SWINGS_HZ

# Above this multiple of the grid's frequency only the plants' filters ring, and to them every
# source is a reactance.
_FASTEST_JOINED = 10.0
# Loads and line charging can leave a mode of the network with no inductance. It gets this much.
_LEAST_INDUCTANCE = 0.01


@dataclass(frozen=True, eq=False)
class PlantSystem:
    """`impedance` is √C·Z·√C, for sizes C and the impedance Z that the plants' buses see.

    Powers are per unit of each plant's size, at its terminals. `tuning_of` must not decrease.
    Z has every source as a fixed voltage, also where `others` joins their models.
    """

    tunings: tuple[TunedModel, ...]
    tuning_of: Int[np.ndarray, " n"]
    impedance: Complex[np.ndarray, "n n"]
    power_pu: Float[np.ndarray, " n"]
    reactive_pu: Float[np.ndarray, " n"] | float = 0.0
    voltage_pu: Complex[np.ndarray, " n"] | float = 1.0
    others: Others | None = None

    @property
    def omega(self) -> float:
        return 2 * np.pi * self.tunings[0].gains["frequency_hz"]

    @cached_property
    def needs(self) -> Float[np.ndarray, " n"]:
        idle, full = np.array([(t.idle, t.full) for t in self.tunings])[self.tuning_of].T
        return idle + (full - idle) * self.power_pu.clip(0)

    @cached_property
    def weak_modes(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
        """Need over strength in each mode of the network, weakest first, and its currents."""
        root = np.sqrt(self.needs)[:, None]
        values, vectors = np.linalg.eigh(root * self.impedance.imag * root.T)
        return values[::-1], (root * vectors)[:, ::-1]

    def set_points(self, position: int) -> SetPoint:
        """Of the plants with one tuning."""
        parts = np.broadcast_arrays(self.power_pu, self.reactive_pu, np.abs(self.voltage_pu))
        return SetPoint(*(part[self.tuning_of == position].astype(float) for part in parts))

    def judges(self, values: Complex[np.ndarray, " m"]) -> Bool[np.ndarray, " m"]:
        """Which eigenvalues lie where all the models hold."""
        tunings = [self.tunings[position] for position in np.unique(self.tuning_of)]
        bands = [tuning.model.band_hz for tuning in tunings]
        if self.others:
            bands += [tuning.model.band_hz for tuning in self.others.tunings]
            bands.append((SWINGS_HZ, _FASTEST_JOINED * self.omega / (2 * np.pi)))
        (lows, highs), hertz = np.transpose(bands), np.abs(values) / (2 * np.pi)
        return (hertz >= lows.max()) & (hertz <= highs.min())

    @cached_property
    def fixed(self) -> "PlantSystem":
        """With every source as a fixed voltage, and every load as an impedance."""
        return replace(self, others=None) if self.others else self

    def network(self, growth: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """X and Z in (X/ω₀)·di/dt = v − Z·i, with every plant this many times its size.

        Both are in the devices' own frames, with the plants last, and hold the step-up reactances.
        Modes stronger than STRONGEST are weakened to that, which leaves the weak ones as they are.
        It also parts the capacitors of plants on one bus.
        """
        step_up = np.array([t.gains["x_step_up_pu"] for t in self.tunings])[self.tuning_of]
        root = np.sqrt(self.needs / (1 + self.needs * step_up))[:, None]
        reactance = growth * self.impedance.imag + np.diag(step_up)
        reactance = at_least(root * reactance * root.T, root.max() ** 2 / STRONGEST)
        reactance /= root * root.T
        impedance = growth * self.impedance.real + 1j * reactance
        if others := self.others:
            count = len(others.tunings)
            scale = np.append(np.ones(count), np.full(len(root), np.sqrt(growth)))
            added = np.zeros(others.impedance.shape)
            added[:count, :count] = np.diag([t.gains["x_step_up_pu"] for t in others.tunings])
            added[count:, count:] = reactance - growth * self.impedance.imag
            scales = np.outer(scale, scale)
            inductance = others.impedance.imag if others.inductance is None else others.inductance
            reactance = at_least(inductance * scales + added, _LEAST_INDUCTANCE)
            impedance = others.impedance * scales + 1j * added
        turn = np.exp(1j * np.angle(self.terminal_pu))
        turns = np.outer(turn.conj(), turn)
        return reactance * turns, impedance * turns

    @property
    def terminal_pu(self) -> Complex[np.ndarray, " all"]:
        """The steady voltage of each device."""
        plants = np.broadcast_to(self.voltage_pu, len(self.power_pu))
        return np.append(self.others.voltage_pu, plants) if self.others else plants

    def devices(self) -> list[tuple[TunedModel, SetPoint]]:
        """Each tuning with the set points of its devices. The plants come last."""
        found = [(t, self.set_points(i)) for i, t in enumerate(self.tunings) if i in self.tuning_of]
        if not (others := self.others):
            return found
        power, size = others.power_pu[:, None], np.abs(others.voltage_pu)[:, None]
        return [
            *zip(others.tunings, map(SetPoint, power.real, power.imag, size), strict=True),
            *found,
        ]

    @cached_property
    def _linear(self) -> Linear:
        from scipy.linalg import block_diag  # slow to import

        each = [form for tuning, points in self.devices() for form in linearised(tuning, points)]
        return Linear(*(block_diag(*blocks) for blocks in zip(*each, strict=True)))

    def state_matrix(self, growth: float = 1.0) -> np.ndarray:
        """The last states are the devices' currents, each as its real and imaginary part."""
        a, b, c, d = map(np.asarray, self._linear)
        reactance, impedance = self.network(growth)
        drive = self.omega * _real_form(np.linalg.inv(reactance))
        return np.block([[a, b], [drive @ c, drive @ (d - _real_form(impedance))]])

    def on_basis(
        self, basis: np.ndarray, tuning_of: np.ndarray, power_pu: np.ndarray
    ) -> "PlantSystem":
        from scipy.linalg import block_diag  # slow to import

        if others := self.others:
            whole = block_diag(np.eye(len(others.tunings)), basis)
            others = others._replace(impedance=whole.T @ others.impedance @ whole)
        impedance = basis.T @ self.impedance @ basis
        return replace(
            self, tuning_of=tuning_of, impedance=impedance, power_pu=power_pu, others=others
        )


def _real_form(matrix: Complex[np.ndarray, "n n"]) -> Float[np.ndarray, "2n 2n"]:
    real = np.empty((2 * len(matrix),) * 2)
    real[::2, ::2] = real[1::2, 1::2] = matrix.real
    real[1::2, ::2], real[::2, 1::2] = matrix.imag, -matrix.imag
    return real
