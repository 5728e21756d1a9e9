"""The linear system of plants on a dynamic network.

Each plant's states and current are per unit on its own size, times the root of that size. In
those units the network is symmetric, and a plant's equations do not depend on its size.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxdrsc.dynamics.converter import Dynamics, Gains, Linear, SetPoint
from jaxdrsc.dynamics.gains import STRONGEST, ConverterError
from jaxdrsc.runtime.compiling import compiled

# Plants are linearised this many at a time, so that one program serves every hour.
_CHUNK = 16
_STEADY = 1e-7


class TunedModel(NamedTuple):
    """`idle` and `full` only tell weak modes of the network from strong ones, so may be rough."""

    model: Dynamics
    gains: Gains
    idle: float
    full: float


@dataclass(frozen=True, eq=False)
class PlantSystem:
    """`impedance` is √C·Z·√C, for sizes C and the impedance Z that the plants' buses see.

    Powers are per unit of each plant's size, at its terminals. `tuning_of` must not decrease.
    """

    tunings: tuple[TunedModel, ...]
    tuning_of: Int[np.ndarray, " n"]
    impedance: Complex[np.ndarray, "n n"]
    power_pu: Float[np.ndarray, " n"]
    reactive_pu: Float[np.ndarray, " n"] | float = 0.0
    voltage_pu: Complex[np.ndarray, " n"] | float = 1.0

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

    def network(self, growth: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """X and Z in (X/ω₀)·di/dt = v − Z·i, with every plant this many times its size.

        Both are in the plants' own frames, and hold the step-up reactances. Modes stronger than
        STRONGEST are weakened to that, which leaves the weak ones as they are. It also parts the
        capacitors of plants on one bus.
        """
        step_up = np.array([t.gains["x_step_up_pu"] for t in self.tunings])[self.tuning_of]
        root = np.sqrt(self.needs / (1 + self.needs * step_up))[:, None]
        reactance = growth * self.impedance.imag + np.diag(step_up)
        values, vectors = np.linalg.eigh(root * reactance * root.T)
        vectors /= root
        reactance = (vectors * np.maximum(values, root.max() ** 2 / STRONGEST)) @ vectors.T
        turn = np.broadcast_to(np.exp(1j * np.angle(self.voltage_pu)), len(root))
        turns = np.outer(turn.conj(), turn)
        return reactance * turns, (growth * self.impedance.real + 1j * reactance) * turns

    @cached_property
    def _plants(self) -> Linear:
        from scipy.linalg import block_diag  # slow to import

        each = [
            plant
            for position, tuning in enumerate(self.tunings)
            for plant in _linearise(tuning, self.set_points(position))
        ]
        return Linear(*(block_diag(*blocks) for blocks in zip(*each, strict=True)))

    def state_matrix(self, growth: float = 1.0) -> np.ndarray:
        """The last 2n states are the currents, each as its real and imaginary part."""
        a, b, c, d = map(np.asarray, self._plants)
        reactance, impedance = self.network(growth)
        drive = self.omega * _real_form(np.linalg.inv(reactance))
        return np.block([[a, b], [drive @ c, drive @ (d - _real_form(impedance))]])

    def on_basis(
        self, basis: np.ndarray, tuning_of: np.ndarray, power_pu: np.ndarray
    ) -> "PlantSystem":
        impedance = basis.T @ self.impedance @ basis
        return replace(self, tuning_of=tuning_of, impedance=impedance, power_pu=power_pu)


def _real_form(matrix: Complex[np.ndarray, "n n"]) -> Float[np.ndarray, "2n 2n"]:
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


@compiled
def linear_forms(model: Dynamics, gains: Gains, points: SetPoint) -> tuple:
    def one(point: SetPoint) -> tuple:
        imbalance = model.imbalance(model.steady_state(gains, point), gains, point)
        return tuple(model.linearise(gains, point)), imbalance

    return jax.vmap(one)(points)


def _linearise(tuning: TunedModel, points: SetPoint) -> list[tuple]:
    plants: list[tuple] = []
    for start in range(0, len(points.power_pu), _CHUNK):
        chunk = SetPoint(*(np.resize(part[start : start + _CHUNK], _CHUNK) for part in points))
        forms, imbalance = linear_forms(tuning.model, dict(tuning.gains), chunk)
        if (is_off := ~(np.abs(np.asarray(imbalance)).max(axis=1) < _STEADY)).any():
            raise ConverterError(f"has no steady state at an output of {chunk[0][is_off][0]:.3g}")
        plants += zip(*map(np.asarray, forms), strict=True)
    return plants[: len(points.power_pu)]
