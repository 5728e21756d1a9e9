"""From one operating point of a study to its system of plants and network."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from jaxdrsc.audit.eigenvalues.ac_network import ac_impedance
from jaxdrsc.audit.eigenvalues.system import PlantSystem, TunedModel
from jaxdrsc.audit.operation.ac import Flow
from jaxdrsc.stability.reduction import Grid, farm_reduction
from jaxdrsc.study.converters.converter import Converter
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT, Outage
from jaxdrsc.study.points import Points

# Less than this is a solver's round-off.
_LEAST_MW = 1e-4
Drawn = Sequence[Mapping[str, float] | None]


class Plants:
    """The gfl units that are connected at one point, after an outage.

    A unit without a model is stood in for by the study's first modelled converter: sized to have
    the unit's need if it has withstand ratios, and else at its own size.
    """

    def __init__(
        self, study: Study, point: Points, outage: Outage = INTACT, flow: Flow | None = None
    ) -> None:
        self.flow = flow
        self.study, self.outage, self.point = study, outage, point.after(outage)
        converters, kinds = study.converters, study.converter_of
        self._stand_in = next(i for i, c in enumerate(converters) if c.is_modelled)
        # Tunings follow the converters. The last is the stand-in, which keeps its mean gains.
        is_modelled = np.array([*(c.is_modelled for c in converters), False])[kinds]
        tuning_of = np.where(is_modelled, kinds, len(converters))
        connected = np.flatnonzero(self.point.connected_mw > _LEAST_MW)
        self.farms = connected[np.argsort(tuning_of[connected], kind="stable")]
        self.kinds, self._tuning_of = kinds[self.farms], tuning_of[self.farms]
        self.size_pu = self.point.connected_mw[self.farms] / study.network.base_mva
        self.power_pu = self.point.power_mw[self.farms] / self.point.connected_mw[self.farms]

    @property
    def has_source(self) -> bool:
        return bool(self.point.online.any())

    @cached_property
    def needs_pu(self) -> np.ndarray:
        """On the network's base, before any factor."""
        return self.size_pu * self._ratios(self.kinds)

    def _ratios(self, kinds: np.ndarray) -> np.ndarray:
        converters = [*self.study.converters, self.study.converters[self._stand_in]]
        idle, full = np.array([(c.idle, c.full) for c in converters])[kinds].T
        return idle + (full - idle) * self.power_pu.clip(0)

    def _reactance(self, reactances: np.ndarray) -> np.ndarray:
        """The voltage at each plant for 1 p.u. of current from each."""
        grid, count = _grid(self.study, self.outage), len(reactances)
        incidence, statuses = np.asarray(grid.incidence)[:, :count], np.ones(count)
        statuses[: len(self.point.online)] = self.point.online
        matrix = np.asarray(grid.laplacian) + (incidence * statuses / reactances) @ incidence.T
        nodes = np.asarray(grid.siting)[self.farms].argmax(axis=1) + len(matrix) - grid.farm_nodes
        return np.linalg.solve(matrix, np.eye(len(matrix))[:, nodes])[nodes]

    def system(
        self, reactances: np.ndarray, factors: np.ndarray | None = None, gains: Drawn | None = None
    ) -> PlantSystem:
        """At the AC `flow`, or else on the lossless network at 1 p.u. and unity power factor.

        `factors` and `gains` have an entry for each converter. Gains replace its own. Without
        them, the factor multiplies the size of its plants.
        """
        converters = self.study.converters
        factors = np.ones(len(converters)) if factors is None else factors
        drawn = gains or [None] * len(converters)
        stand_in = converters[self._stand_in]
        tunings = [
            _tuning(converter, own, factor) if converter.is_modelled else _tuning(stand_in)
            for converter, own, factor in zip(converters, drawn, factors, strict=True)
        ]
        scale = np.append(np.where([own is None for own in drawn], factors, 1.0), 1.0)
        as_modelled = np.where(self._tuning_of < len(converters), self.kinds, -1)
        root = np.sqrt(self.needs_pu * scale[self.kinds] / self._ratios(as_modelled))
        if self.flow:
            return self._at_flow(self.flow, (*tunings, _tuning(stand_in)), root, reactances)
        impedance = 1j * root[:, None] * self._reactance(reactances) * root
        return PlantSystem((*tunings, _tuning(stand_in)), self._tuning_of, impedance, self.power_pu)

    def _at_flow(
        self, flow: Flow, tunings: tuple[TunedModel, ...], root: np.ndarray, reactances: np.ndarray
    ) -> PlantSystem:
        """The flow ends at each plant's bus, and the plant's terminals lie behind its step-up."""
        study, units = self.study, np.flatnonzero(self.study.is_farm)[self.farms]
        nodes = np.array([study.network.node_of(study.units[unit].bus) for unit in units])
        impedance = ac_impedance(study, flow, self.point.online, reactances, nodes)
        mvar = flow.output_mva.imag[units] / self.point.connected_mw[self.farms]
        current = np.conj((self.power_pu + 1j * mvar) / flow.voltage_pu[nodes])
        step_up = np.array([tuning.gains["x_step_up_pu"] for tuning in tunings])[self._tuning_of]
        voltage = flow.voltage_pu[nodes] + 1j * step_up * current
        reactive = (voltage * current.conj()).imag
        scaled = root[:, None] * impedance * root
        return PlantSystem(tunings, self._tuning_of, scaled, self.power_pu, reactive, voltage)


def _tuning(
    converter: Converter, gains: Mapping[str, float] | None = None, factor: float = 1.0
) -> TunedModel:
    assert converter.factor is not None
    scale = factor if gains else 1.0
    idle, full = scale * converter.idle, scale * converter.full
    return TunedModel(converter.factor.model, gains or converter.gains, idle, full)


@lru_cache(maxsize=64)
def _grid(study: Study, outage: Outage) -> Grid:
    return farm_reduction(study).after(outage)
