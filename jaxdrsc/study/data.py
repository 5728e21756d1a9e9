"""What a study holds, and what follows from that. `model.py` checks it and varies it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdrsc.study.availability import is_always_online
from jaxdrsc.study.controls import free_controls, with_band
from jaxdrsc.study.converters.catalogue import Catalogue, converter_names, converters_in_use
from jaxdrsc.study.converters.connection import connected_mw
from jaxdrsc.study.converters.converter import Converter
from jaxdrsc.study.converters.scan_file import ScanFile
from jaxdrsc.study.demand import area_shares, area_spreads
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.links import Links
from jaxdrsc.study.needs import Needs, converter_needs, output_needs
from jaxdrsc.study.network import Control, Network
from jaxdrsc.study.origin import Origin
from jaxdrsc.study.outages import Elements, Outage
from jaxdrsc.study.own.constraints import OwnConstraints
from jaxdrsc.study.own.features import WindTerms
from jaxdrsc.study.own.joint_index import BUILT_IN, JointIndex
from jaxdrsc.study.own.parameters import OwnParameter
from jaxdrsc.study.own.rows import Rows
from jaxdrsc.study.parameters import Uncertainty, build_uncertainty
from jaxdrsc.study.profiles import Profiles
from jaxdrsc.study.reactive import Reactive, lacks_for_ac, reactive_limits
from jaxdrsc.study.samples import Samples
from jaxdrsc.study.settings import Settings
from jaxdrsc.study.units import Unit, column

if TYPE_CHECKING:
    from jaxdrsc.study.converters.sources import SourceModel
    from jaxdrsc.study.own.converter import OwnConverter
    from jaxdrsc.study.own.index import OwnIndex


@dataclass(frozen=True, eq=False, repr=False)
class StudyData:
    """With `schedule.start`, `profiles` holds only the needed hours of `whole_profiles`.

    A `supposed_uncertainty` stands in for all that the study says of its parameters. The scheduler
    multiplies each hour's needs by its `need_margins`. `assumed_values` holds what `init` drafted
    for settings and profiles, and `assumed_cells` the columns of each unit that are as drafted.
    It has an `origin` only while its files and its changed settings say all of it.
    """

    name: str
    network: Network
    listed_units: tuple[Unit, ...]
    profiles: Profiles
    settings: Settings
    notes: tuple[str, ...] = ()
    custom_index: "OwnIndex | JointIndex | None" = None
    whole_profiles: Profiles | None = None
    own_parameters: tuple[OwnParameter, ...] = ()
    samples: Samples | None = None
    supposed_uncertainty: Uncertainty | None = None
    own_constraints: tuple[OwnConstraints, ...] = ()
    need_margins: np.ndarray | None = None
    own_converters: tuple["OwnConverter", ...] = ()
    assumed_values: dict[str, Any] = field(default_factory=dict)
    assumed_cells: dict[str, tuple[str, ...]] = field(default_factory=dict)
    scans: tuple[ScanFile, ...] = ()
    origin: Origin | None = None

    @property
    def has_network(self) -> bool:
        """Without one, all units stand on one bus and stability is not assessed."""
        return self.network.is_given

    def require_network(self, purpose: str) -> None:
        if not self.has_network:
            lacks = ["a network, with each unit's bus"]
            lacks += ["the sources' reactances (x_pu)"] * any(not u.x_pu for u in self.sources)
            lacks += ["a gfl unit"] * (not self.farms)
            raise StudyError(
                f"{purpose} needs what {self.name} lacks: {'; '.join(lacks)}. "
                "As it is, the study runs the case none only"
            )

    @cached_property
    def units(self) -> tuple[Unit, ...]:
        """The units in file order, with inverter plant scaled to `system.wind_capacity_mw`."""
        target = self.settings.system.wind_capacity_mw
        listed_mw = sum(u.p_max_mw for u in self.listed_units if u.is_wind)
        if target is None or not listed_mw:
            return self.listed_units
        return tuple(_scaled(u, target / listed_mw) if u.is_wind else u for u in self.listed_units)

    @cached_property
    def is_source(self) -> np.ndarray:
        return np.array([unit.is_source for unit in self.units])

    @cached_property
    def is_farm(self) -> np.ndarray:
        return np.array([unit.kind == "gfl" for unit in self.units])

    @cached_property
    def others(self) -> tuple[Unit, ...]:
        """The units that do not affect the index."""
        return tuple(unit for unit in self.units if unit.kind == "other")

    @cached_property
    def stores(self) -> tuple[Unit, ...]:
        """The storage units, which are also among the sources or the farms."""
        return tuple(unit for unit in self.units if unit.energy_mwh)

    @cached_property
    def sources(self) -> tuple[Unit, ...]:
        return tuple(unit for unit in self.units if unit.is_source)

    @cached_property
    def farms(self) -> tuple[Unit, ...]:
        """The gfl units."""
        return tuple(unit for unit in self.units if unit.kind == "gfl")

    @cached_property
    def links(self) -> Links:
        """Their terminals are among the units."""
        return Links.among(self.units)

    @cached_property
    def is_terminal(self) -> np.ndarray:
        return np.array([unit.is_terminal for unit in self.units])

    @cached_property
    def link_prices(self) -> np.ndarray:
        """Hours by links, per MWh."""
        prices = np.tile(self.links.column("marginal_cost"), (len(self.profiles.demand_mw), 1))
        for i, link in enumerate(self.links.each):
            prices[:, i] += self.profiles.prices[link.price_profile] if link.price_profile else 0.0
        return prices

    @cached_property
    def in_island(self) -> np.ndarray:
        """Units by islands."""
        own = [self.network.island_at(unit.bus) for unit in self.units]
        return np.equal.outer(own, np.arange(self.network.islands))

    @cached_property
    def island_shares(self) -> np.ndarray:
        """Hours by islands: the share of demand that each has."""
        plan, network = self.settings.schedule, self.network
        if network.islands == 1:
            return np.ones((len(self.profiles.demand_mw), 1))
        by_island = area_spreads(plan, network) @ np.eye(network.islands)[network.island]
        return area_shares(plan, network, self.profiles) @ by_island

    @cached_property
    def synchronous_islands(self) -> np.ndarray:
        """Those with a source. Only they have a frequency, and so rules on it."""
        return np.flatnonzero(self.in_island[self.is_source].any(axis=0))

    @cached_property
    def controls(self) -> dict[str, Control]:
        return free_controls(self.network, self.settings.schedule)

    @cached_property
    def ac_network(self) -> Network:
        """With the voltage limits that hold in the intact grid."""
        return with_band(self.network, self.settings.schedule.voltage_band_pu)

    @cached_property
    def lacks_for_ac(self) -> list[str]:
        lacks = lacks_for_ac(self.network)
        if not lacks and (narrowed := lacks_for_ac(self.ac_network)):
            lacks = [f"within schedule.voltage_band_pu, {lack}" for lack in narrowed]
        is_dc = any(unit.is_terminal for unit in self.others)
        return lacks + ["buses that are all AC, since a terminal is of kind dc"] * is_dc

    @cached_property
    def converters(self) -> tuple[Converter, ...]:
        """Those that the gfl units use, in the order of their first use."""
        return converters_in_use(self.catalogue, self.units if self.has_network else ())

    @property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.settings, self.own_converters, self.scans)

    @cached_property
    def source_models(self) -> tuple["SourceModel | None", ...]:
        """For each source. None is a fixed voltage, as all are where no plant has a model."""
        plants = tuple(converter for converter in self.converters if converter.is_modelled)
        if not (plants and any(u.has_model(self.settings.stability.machine) for u in self.sources)):
            return (None,) * len(self.sources)
        from jaxdrsc.study.converters.sources import source_models  # JAX is slow to import

        return source_models(self.sources, self.network.base_mva, self.catalogue, plants)

    @cached_property
    def credits(self) -> np.ndarray:
        """Each source's reactance in p over its own. Only `withstand` takes effective ones."""
        models = self.source_models if self.is_withstand else (None,) * len(self.sources)
        return np.array([model.multiple if model else 1.0 for model in models])

    @cached_property
    def converter_of(self) -> np.ndarray:
        """For each gfl unit, the position of its converter in `converters`, or -1 for none."""
        positions = {converter.name: i for i, converter in enumerate(self.converters)}
        names = converter_names(self.settings, self.farms)
        return np.array([positions.get(name, -1) for name in names], dtype=int)

    @property
    def has_modelled_converter(self) -> bool:
        return any(converter.is_modelled for converter in self.converters)

    @property
    def unmodelled_farms(self) -> tuple[Unit, ...]:
        """The gfl units whose converter is unknown, or has only its withstand ratios."""
        pairs = zip(self.farms, self.converter_of, strict=True)
        return tuple(f for f, kind in pairs if kind < 0 or not self.converters[kind].is_modelled)

    def connected_mw(self, availability: np.ndarray, power_mw: np.ndarray) -> np.ndarray:
        """From the gfl units' capacity factors and outputs, which are the last axis of each."""
        return connected_mw(self.farms, availability, power_mw)

    @cached_property
    def switchable(self) -> tuple[int, ...]:
        """Positions among the sources of those that are not must-run, or that have outages."""
        fixed = (is_always_online(unit, self.profiles) for unit in self.sources)
        return tuple(i for i, is_fixed in enumerate(fixed) if not is_fixed)

    @cached_property
    def groups(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(farm.group for farm in self.farms))

    @cached_property
    def group_capacity_mw(self) -> np.ndarray:
        """Groups by farms: `w @ group_capacity_mw` is the farms' output."""
        table = [[f.p_max_mw * (f.group == g) for f in self.farms] for g in self.groups]
        return np.reshape(table, (len(self.groups), len(self.farms)))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if self.supposed_uncertainty:
            return self.supposed_uncertainty
        stated = build_uncertainty(
            self.settings.uncertainty,
            self.sources,
            self.network,
            self.own_parameters,
            self.samples,
            tuple(unit for unit in self.listed_units if unit.is_source),
            self.factors,
        )
        if not (self.is_withstand and any(self.source_models)):
            return stated
        spreads = [model.spreads if model else {} for model in self.source_models]
        return stated.scaled(self.credits).with_shared(spreads)

    @cached_property
    def reactive(self) -> Reactive:
        return reactive_limits(self.units, self.network)

    @cached_property
    def has_ac_data(self) -> bool:
        return not self.lacks_for_ac

    def require_ac_data(self, purpose: str) -> None:
        if lacks := self.lacks_for_ac:
            owner = self.network.name if self.has_network else self.name
            raise StudyError(f"{purpose} needs what {owner} lacks: {'; '.join(lacks)}")

    @cached_property
    def elements(self) -> Elements:
        return Elements(self.network, self.units)

    @cached_property
    def outages(self) -> tuple[Outage, ...]:
        """Those that `security.outages` lists."""
        given = self.settings.security
        return self.elements.named(given.outages) if given.is_asked and self.has_network else ()

    @property
    def security_limit(self) -> float:
        return self.settings.security.limit or self.limit

    @property
    def hours(self) -> int:
        return self.settings.schedule.hours or len(self.profiles.demand_mw)

    @property
    def limit(self) -> float:
        return self.settings.stability.limit

    @property
    def is_withstand(self) -> bool:
        return self.custom_index is None and self.settings.stability.index == "withstand"

    @cached_property
    def factors(self) -> tuple[OwnParameter, ...]:
        """Under the index `withstand`, each converter's factor on the needs of its plants."""
        converters = self.converters if self.is_withstand else ()
        return tuple(
            OwnParameter(f"converter {c.name}", c.factor_mean, c.factor_std) for c in converters
        )

    @property
    def ratio(self) -> str:
        """How a built-in index combines its sites: together as in gscr, or apart as in scr."""
        return "scr" if self.settings.stability.index == "scr" else "gscr"

    @property
    def is_coupled(self) -> bool:
        """Whether the index is one matrix inequality, which the exact cases can hold."""
        return self.custom_index is None and self.ratio == "gscr"

    @cached_property
    def needs(self) -> Needs:
        if self.factors:
            return converter_needs(self.farms, self.converters, self.converter_of)
        return output_needs(self.groups, self.group_capacity_mw)

    @property
    def wind_terms(self) -> WindTerms:
        """One passes 1 only where an idle plant needs more strength than one at full output."""
        most = float(self.needs.idle_share.max(initial=1.0))
        return WindTerms(self.needs.capacity_mw, self.needs.follows_output, most)

    @property
    def is_gscr(self) -> bool:
        return self.custom_index is None and self.settings.stability.index == "gscr"

    @property
    def has_several_indices(self) -> bool:
        return isinstance(self.custom_index, JointIndex)

    @property
    def index_name(self) -> str:
        if self.custom_index is not None:
            return self.custom_index.name
        return BUILT_IN.get(self.settings.stability.index, "withstand index")

    @cached_property
    def own_rows(self) -> dict[str, Rows]:
        """The user's constraints, by the name of their function."""
        found: dict[str, Rows] = {}
        for place, own in enumerate(self.own_constraints, 1):
            name = f"{own.name} {place}" if own.name in found else own.name
            found[name] = own.rows(self.hours, len(self.units), lambda: self.wind_terms)
        return found

    @property
    def typical_point(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Arguments for an index: every source online, half output, and the mean parameters."""
        output = column(self.farms, "p_max_mw") / 2
        return np.ones(len(self.sources)), output, self.uncertainty.mean


def _scaled(unit: Unit, scale: float) -> Unit:
    """More of the same plant in parallel: its reactance on its own base stays as it is."""
    endings = ("_mw", "_mw_per_h", "_mws", "_mvar", "_mva")
    names = [name for name in vars(unit) if name.endswith(endings)]
    sizes = {name: getattr(unit, name) * scale for name in names if getattr(unit, name)}
    # Like the no-load cost, the cost of the first segment's line at no output stays.
    fixed = unit.no_load_cost
    curve = tuple((mw * scale, fixed + (cost - fixed) * scale) for mw, cost in unit.cost_curve)
    return replace(unit, x_pu=unit.x_pu / scale, cost_curve=curve, **sizes)
