"""From one operating point of a study to its system of plants and network."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from jaxdrsc.audit.eigenvalues.ac_network import FAINT_GROUND_PU, ac_impedance
from jaxdrsc.audit.eigenvalues.others import (
    Others,
    held_shares,
    joined_sources,
    load_tuning,
    strain,
)
from jaxdrsc.audit.eigenvalues.sidebands import SIDEBAND, with_slope
from jaxdrsc.audit.eigenvalues.system import PlantSystem
from jaxdrsc.dynamics.device import TunedModel, behind_step_up
from jaxdrsc.powerflow.hours import Flow
from jaxdrsc.stability.reduction import Grid, farm_reduction
from jaxdrsc.study.converters.converter import Converter
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT, Outage
from jaxdrsc.study.points import Points
from jaxdrsc.study.units import column

# Less than this is a solver's round-off.
_LEAST_MW = 1e-4
Drawn = Sequence[Mapping[str, float] | None]


class Plants:
    """The gfl units that are connected at one point, after an outage.

    A unit without a model is stood in for by the study's first modelled converter: sized to have
    the unit's need if it has withstand ratios, and else at its own size. The sources give
    `source_mw`, or else their most.
    """

    def __init__(
        self,
        study: Study,
        point: Points,
        outage: Outage = INTACT,
        flow: Flow | None = None,
        source_mw: np.ndarray | None = None,
    ) -> None:
        self.source_mw = column(study.sources, "p_max_mw") if source_mw is None else source_mw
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
        """Whether the island of every plant has one online."""
        study = self.study
        is_fed = self.point.online @ study.in_island[study.is_source] > 0
        return bool((study.in_island[study.is_farm][self.farms] @ is_fed).all())

    @cached_property
    def needs_pu(self) -> np.ndarray:
        """On the network's base, before any factor."""
        return self.size_pu * self._ratios(self.kinds)

    def _ratios(self, kinds: np.ndarray) -> np.ndarray:
        converters = [*self.study.converters, self.study.converters[self._stand_in]]
        idle, full = np.array([(c.idle, c.full) for c in converters])[kinds].T
        return idle + (full - idle) * self.power_pu.clip(0)

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the plants and of all sources, in the AC network or else in the reduced one."""
        study = self.study
        if self.flow:
            units = [study.farms[farm] for farm in self.farms], study.sources
            plants, sources = (np.array([study.network.node_of(u.bus) for u in us]) for us in units)
            return plants, sources
        grid = _grid(study, self.outage)
        sites = np.asarray(grid.siting)[self.farms].argmax(axis=1)
        return sites + len(grid.laplacian) - grid.farm_nodes, np.array(grid.source_nodes)

    def _impedance(
        self,
        reactances: np.ndarray,
        online: np.ndarray,
        nodes: np.ndarray,
        rows: np.ndarray | None = None,
        kept: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """The voltage at each of `rows`, or else `nodes`, for 1 p.u. of current at each node."""
        if self.flow:
            return ac_impedance(self.study, self.flow, online, reactances, nodes, rows, kept)
        grid, count = _grid(self.study, self.outage), len(reactances)
        incidence, statuses = np.asarray(grid.incidence)[:, :count], np.ones(count)
        statuses[: len(online)] = online
        matrix = np.asarray(grid.laplacian) + (incidence * statuses / reactances) @ incidence.T
        island = self.study.network.node_island[farm_reduction(self.study).kept][nodes]
        is_fed = online @ self.study.in_island[self.study.is_source] > 0
        for node in nodes[np.unique(island, return_index=True)[1]][~is_fed[np.unique(island)]]:
            matrix = matrix + 0j
            matrix[node, node] += 1j * FAINT_GROUND_PU
        voltages = 1j * np.linalg.solve(matrix, np.eye(len(matrix))[:, nodes])
        return voltages[nodes if rows is None else rows]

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
            _tuning(converter, own, factor) if converter.is_modelled else stand_in.tuning
            for converter, own, factor in zip(converters, drawn, factors, strict=True)
        ]
        scale = np.append(np.where([own is None for own in drawn], factors, 1.0), 1.0)
        as_modelled = np.where(self._tuning_of < len(converters), self.kinds, -1)
        root = np.sqrt(self.needs_pu * scale[self.kinds] / self._ratios(as_modelled))
        # A source that is not joined is a fixed voltage behind the larger of its two reactances.
        models, own = self.study.source_models, reactances.copy()
        own[: len(models)] /= self.study.credits
        reactances = own.copy()
        reactances[: len(models)] *= [
            max(model.multiple, 1.0) if model else 1.0 for model in models
        ]
        impedance = self._impedance(reactances, self.point.online, self._nodes[0])
        system = PlantSystem(
            (*tunings, stand_in.tuning),
            self._tuning_of,
            root[:, None] * impedance * root,
            self.power_pu,
        )
        if self.flow:
            system = self._at_flow(self.flow, system)
        return replace(system, others=self._others(system, root, reactances, own))

    def _at_flow(self, flow: Flow, system: PlantSystem) -> PlantSystem:
        """The flow ends at each plant's bus, and the plant's terminals lie behind its step-up."""
        units = np.flatnonzero(self.study.is_farm)[self.farms]
        mvar = flow.output_mva.imag[units] / self.point.connected_mw[self.farms]
        step_up = np.array([t.gains["x_step_up_pu"] for t in system.tunings])[self._tuning_of]
        at_bus = flow.voltage_pu[self._nodes[0]]
        power, voltage = behind_step_up(self.power_pu + 1j * mvar, at_bus, step_up)
        return replace(system, reactive_pu=power.imag, voltage_pu=voltage)

    def _others(
        self, system: PlantSystem, root: np.ndarray, reactances: np.ndarray, own: np.ndarray
    ) -> Others | None:
        """A source whose `own` reactance is above its unit's is a smaller one of the same kind."""
        study, flow, online = self.study, self.flow, self.point.online
        base, share = study.network.base_mva, study.settings.stability.constant_power_share
        plant_nodes, source_nodes = self._nodes
        sources = np.flatnonzero([bool(model) for model in study.source_models] * (online > 0))
        load_pu = flow.load_mva / base if flow and share else np.zeros(0)
        loads = np.flatnonzero(load_pu.real > _LEAST_MW)
        if not len(sources) + len(loads):
            return None
        seen = self._impedance(
            reactances, online, plant_nodes, np.append(source_nodes[sources], loads)
        )
        at_sources, at_loads = np.split(strain(seen * root, system.weak_modes), [len(sources)])
        sources = joined_sources(study, sources, at_sources / reactances[sources])
        held = np.zeros(len(load_pu))
        held[loads] = held_shares(share or 0.0, at_loads * np.abs(load_pu[loads]))
        loads = np.flatnonzero(held)

        models = [model for source in sources if (model := study.source_models[source])]
        tunings = [model.tuning for model in models]
        tunings += [load_tuning(study, system.omega / (2 * np.pi))] * len(loads)
        output_mva = flow.output_mva[study.is_source] if flow else self.source_mw + 0j
        power = output_mva[sources] / [model.rating_mva for model in models]
        power = np.append(power, -load_pu[loads] / np.abs(load_pu[loads]))
        sizes = [model.x_own_pu for model in models] / own[sources]
        sizes = np.append(sizes, np.abs(held * load_pu)[loads])
        nodes = np.append(source_nodes[sources], loads)
        step_up = np.array([tuning.gains["x_step_up_pu"] for tuning in tunings])
        terminals = behind_step_up(power, flow.voltage_pu[nodes] if flow else 1.0, step_up)
        stays = online * ~np.isin(np.arange(len(online)), sources)
        kept = 1 - held if len(held) else 1.0
        nodes, roots = np.append(nodes, plant_nodes), np.append(np.sqrt(sizes), root)
        scale = np.outer(roots, roots)
        impedance = scale * self._impedance(reactances, stays, nodes, kept=kept)
        others = Others(tuple(tunings), *terminals, sizes, impedance)
        if flow is None:
            return others
        faster, slower = (
            ac_impedance(study, flow, stays, reactances, nodes, None, kept, 1 + step)
            for step in (SIDEBAND, -SIDEBAND)
        )
        return with_slope(others, scale * (faster - slower) / (2 * SIDEBAND))


def _tuning(converter: Converter, gains: Mapping[str, float] | None, factor: float) -> TunedModel:
    if not gains:
        return converter.tuning
    return TunedModel(
        converter.tuning.model, gains, factor * converter.idle, factor * converter.full
    )


@lru_cache(maxsize=64)
def _grid(study: Study, outage: Outage) -> Grid:
    return farm_reduction(study).after(outage)
