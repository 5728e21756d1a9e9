"""The `Study`: a network, its units and profiles, and settings that agree with them."""

import hashlib
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdrsc.study import limits
from jaxdrsc.study.availability import is_always_online
from jaxdrsc.study.demand import demand_conflicts, megawatt_columns
from jaxdrsc.study.errors import Problems, StudyError
from jaxdrsc.study.joint_index import BUILT_IN, SCALED_SETTINGS, JointIndex, joint_index
from jaxdrsc.study.network import Network
from jaxdrsc.study.outages import INTACT, Elements, Outage
from jaxdrsc.study.own_constraints import OwnConstraints, Rows
from jaxdrsc.study.own_parameters import OwnParameter, parse_parameters
from jaxdrsc.study.parameters import Uncertainty, build_uncertainty
from jaxdrsc.study.period import scheduled_profiles
from jaxdrsc.study.profiles import Profiles
from jaxdrsc.study.rules import rule_conflicts
from jaxdrsc.study.samples import Samples, as_samples
from jaxdrsc.study.settings import ScheduleSettings, Settings, overridden, parse_settings
from jaxdrsc.study.units import Unit, column

if TYPE_CHECKING:
    from jaxdrsc.study.own_index import OwnIndex

# These count in the fingerprint only where given, so that a study without them keeps its own.
_LATER_SETTINGS = (
    "allow_shedding",
    "reserve_profile",
    "reserve_respects_ramps",
    "demand_areas",
    "start",
)
_LATER_UNCERTAINTY = {"samples", "distribution", "degrees_of_freedom"}
_LATER_SECTIONS = ("security", "rules", "strength")


@dataclass(frozen=True)
class Viewpoint:
    """What a view of `study/views.py` changes. `intact` is its study before the `outage`.

    `buses` stand in for the farms, and `loading` multiplies the farms' output.
    """

    intact: "Study | None"
    outage: Outage = INTACT
    buses: tuple[int, ...] = ()
    loading: float = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Make one with `load_study` or `study_from_frames`; vary it with the `with_` methods.

    With `schedule.start`, `profiles` holds only the hours that are needed, out of `whole_profiles`.
    A `supposed_uncertainty` stands in for all that the study says of its parameters.
    """

    name: str
    network: Network
    listed_units: tuple[Unit, ...]
    profiles: Profiles
    settings: Settings
    notes: tuple[str, ...] = ()
    custom_index: "OwnIndex | JointIndex | None" = None
    whole_profiles: Profiles | None = None
    viewpoint: Viewpoint | None = None
    own_parameters: tuple[OwnParameter, ...] = ()
    samples: Samples | None = None
    supposed_uncertainty: Uncertainty | None = None
    own_constraints: tuple[OwnConstraints, ...] = ()

    def __post_init__(self) -> None:
        problems = Problems(_conflicts(self) + rule_conflicts(self))
        with problems.gather():
            _ = self.outages
        with problems.gather():
            _ = self.uncertainty
        with problems.gather():
            _require_enumerable(self)
        with problems.gather():
            _ = self.own_rows
        problems.raise_any()

    def __repr__(self) -> str:
        return (
            f"Study({self.name!r}: {len(self.network.buses)} buses, {len(self.sources)} sources, "
            f"{len(self.farms)} gfl units, {self.hours} hours)"
        )

    def with_settings(self, overrides: Mapping[str, Any]) -> "Study":
        """A copy with settings changed, as in `{"uncertainty.cv": 0.1}`. None clears one."""
        raw = overridden(self.settings.model_dump(exclude_none=True), overrides)
        section = raw.get("uncertainty")
        table = section.pop("samples", None) if isinstance(section, dict) else None
        settings, whole = parse_settings(raw, self.name), self.whole_profiles or self.profiles
        settings, samples = self._with_samples(settings, table)
        part = scheduled_profiles(whole, settings.schedule)
        return replace(
            self,
            settings=settings,
            samples=samples,
            profiles=part,
            whole_profiles=None if part is whole else whole,
        )

    def _with_samples(self, settings: Settings, table: Any) -> tuple[Settings, Samples | None]:
        """The settings keep only the table's name."""
        if table is None:
            return settings, None
        if self.samples and isinstance(table, str) and table == self.samples.name:
            samples = self.samples
        elif isinstance(table, str | os.PathLike):
            raise StudyError(
                f"uncertainty.samples = '{table}': a loaded study reads no more files; pass the "
                "name to load_study, or pass the table itself as a DataFrame"
            )
        else:
            plain = settings.uncertainty.model_copy(update={"distribution": None})
            stated = build_uncertainty(plain, self.sources, self.network, self.own_parameters)
            samples = as_samples(table, stated.names)
        section = settings.uncertainty.model_copy(update={"samples": samples.name})
        return settings.model_copy(update={"uncertainty": section}), samples

    def with_index(
        self,
        index: Callable[..., Any],
        limit: float | None = None,
        parameters: Mapping[str, tuple[float, float]] | None = None,
    ) -> "Study":
        """A copy judged by `index(online, power_mw, p)`, a JAX function that is high when safe.

        The copy keeps the function as it is now, whatever later happens to values it closes over.
        `parameters` maps names to a mean and a standard deviation, and is appended to p.
        """
        study = self._judged_by(lambda own: own(index), parameters)
        if limit is None and self.has_several_indices:
            raise StudyError("with_index needs a limit here, since the study's is the joint one")
        return study if limit is None else study.with_settings({"stability.limit": limit})

    def with_indices(
        self,
        limits: Mapping[Any, float],
        parameters: Mapping[str, tuple[float, float]] | None = None,
    ) -> "Study":
        """A copy that holds several indices at once: "gscr", "scr" or functions, to their limits.

        Its own index is the least of them, each scaled to be 1 at its limit.
        """
        study = self._judged_by(lambda own: joint_index(limits, own), parameters)
        given = [n for n in SCALED_SETTINGS if getattr(self.settings.surrogate, n) is not None]
        cleared = dict.fromkeys(f"surrogate.{name}" for name in given)
        notes = [f"{', '.join(cleared)} suited one index, and will be chosen again"] * bool(given)
        study = replace(study, notes=(*study.notes, *notes))
        return study.with_settings(cleared | {"stability.limit": 1.0})

    def with_constraints(self, function: Callable[..., Any]) -> "Study":
        """A copy whose schedules also meet the linear CVXPY constraints that the function returns.

        It receives `online` and `power_mw`, as hours by units in file order.
        """
        added = OwnConstraints(function, len(self.units))
        return replace(self, own_constraints=(*self.own_constraints, added))

    @cached_property
    def own_rows(self) -> dict[str, Rows]:
        """The user's constraints, by the name of their function."""
        found: dict[str, Rows] = {}
        for place, own in enumerate(self.own_constraints, 1):
            name = f"{own.name} {place}" if own.name in found else own.name
            found[name] = own.rows(self.hours, len(self.units))
        return found

    def _judged_by(self, build: Callable[..., Any], parameters: Any) -> "Study":
        from jaxdrsc.study.own_index import OwnIndex  # JAX is slow to import

        self.require_network("an index of your own")
        study = replace(self, own_parameters=parse_parameters(parameters))
        index = build(lambda function: OwnIndex(function, study._typical_point))
        return replace(study, custom_index=index)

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
        if target is None:
            return self.listed_units
        scale = target / sum(u.p_max_mw for u in self.listed_units if u.is_wind)
        return tuple(_scaled(u, scale) if u.is_wind else u for u in self.listed_units)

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
        return self.supposed_uncertainty or build_uncertainty(
            self.settings.uncertainty,
            self.sources,
            self.network,
            self.own_parameters,
            self.samples,
            tuple(unit for unit in self.listed_units if unit.is_source),
        )

    @cached_property
    def elements(self) -> Elements:
        return Elements(self.network, self.sources, self.farms)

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
    def is_gscr(self) -> bool:
        return self.custom_index is None and self.settings.stability.index == "gscr"

    @property
    def has_several_indices(self) -> bool:
        return isinstance(self.custom_index, JointIndex)

    @property
    def index_name(self) -> str:
        if self.custom_index is not None:
            return self.custom_index.name
        return BUILT_IN[self.settings.stability.index]

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the data and settings, and of any custom index, whatever their source."""
        net = self.network
        digest = hashlib.sha256(repr((self.listed_units, net.base_mva)).encode())
        unused = {
            key
            for key in _LATER_SETTINGS
            if getattr(self.settings.schedule, key) == getattr(ScheduleSettings(), key)
        }
        exclude: dict[str, Any] = {"schedule": unused, "uncertainty": _LATER_UNCERTAINTY} | {
            name: True
            for name in _LATER_SECTIONS
            if getattr(self.settings, name) == getattr(Settings(), name)
        }
        digest.update(self.settings.model_dump_json(exclude=exclude).encode())
        least = [self.profiles.least(self.units)] * any(unit.min_profile for unit in self.units)
        later = [
            *least,
            *[net.higher_ratings_mw] * isinstance(self.settings.security.emergency_ratings, str),
            *(self.profiles.megawatts[name] for name in megawatt_columns(self.settings.schedule)),
        ]
        arrays = (net.buses, net.load_mw, net.ends, net.x_pu, net.tap, net.shift_rad, net.rating_mw)
        for array in (
            *arrays,
            self.profiles.demand_mw,
            self.profiles.availability(self.units),
            *later,
        ):
            digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        if self.custom_index is not None:
            digest.update(self.custom_index.program(*self._typical_point).encode())
        digest.update(self._described_uncertainty())
        for matrix, most, *_ in self.own_rows.values():
            for array in (matrix.indptr, matrix.indices, matrix.data, most):
                digest.update(array.astype(float).tobytes())
        return digest.hexdigest()

    def _described_uncertainty(self) -> bytes:
        """What `_LATER_UNCERTAINTY` leaves out. It is empty for a study that uses none of it."""
        given, supposed = self.settings.uncertainty, self.supposed_uncertainty
        parts = [given.distribution, given.degrees_of_freedom, self.own_parameters]
        text = repr(parts).encode() if any(parts) else b""
        if self.samples is not None:
            text += repr(self.samples.columns).encode() + self.samples.values.tobytes()
        return text + (supposed.mean.tobytes() + supposed.factor.tobytes() if supposed else b"")

    @property
    def _typical_point(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Arguments for an index: every source online, half output, and the mean parameters."""
        output = column(self.farms, "p_max_mw") / 2
        return np.ones(len(self.sources)), output, self.uncertainty.mean


def _scaled(unit: Unit, scale: float) -> Unit:
    """More of the same plant in parallel: its reactance on its own base stays as it is."""
    names = (
        "p_max_mw",
        "p_min_mw",
        "ramp_mw_per_h",
        "initial_mw",
        "inertia_mws",
        "start_limit_mw",
        "stop_limit_mw",
        "ramp_up_mw_per_h",
        "ramp_down_mw_per_h",
    )
    sizes = {name: getattr(unit, name) * scale for name in names if getattr(unit, name)}
    # Like the no-load cost, the cost of the first segment's line at no output stays.
    fixed = unit.no_load_cost
    curve = tuple((mw * scale, fixed + (cost - fixed) * scale) for mw, cost in unit.cost_curve)
    return replace(unit, x_pu=unit.x_pu / scale, cost_curve=curve, **sizes)


def _conflicts(study: Study) -> list[str]:
    settings, rows = study.settings, len(study.profiles.demand_mw)
    plan, confidence = settings.schedule, settings.stability.confidence
    ambiguity = settings.uncertainty.ambiguity
    notice = max(unit.startup_time_h for unit in study.sources)
    scenarios = len(settings.scenarios.quantiles) ** len(settings.scenarios.branch_hours)
    checks = {
        f"schedule.hours is {study.hours}, but the profiles have {rows} rows": study.hours > rows,
        f"stability.limit is {study.limit:g}; a short-circuit ratio needs a positive limit": (
            study.custom_index is None and study.limit <= 0
        ),
        f"stability.confidence is {confidence:g}; the {ambiguity} set needs 0.5 or more": (
            ambiguity in ("symmetric", "gaussian") and confidence < 0.5
        ),
        f"schedule.line_limits needs loads in {study.network.name} to spread demand over": (
            plan.line_limits and not plan.demand_areas and study.network.load_mw.sum() <= 0
        ),
        f"schedule.window_h is {plan.window_h}; it needs step_h plus the longest start-up time, "
        f"{plan.step_h + notice} hours, or slow units could never be started": (
            plan.window_h is not None and plan.window_h < plan.step_h + notice
        ),
        "schedule.line_limits needs a network, and the study has none": (
            plan.line_limits and not study.has_network
        ),
        "system.wind_capacity_mw needs wind or solar plant of kind gfl or gfm to scale": (
            settings.system.wind_capacity_mw is not None
            and not any(unit.is_wind for unit in study.listed_units)
        ),
        f"hours times scenarios is past the limit of {limits.NODES:,}; set schedule.window_h": (
            (plan.window_h or study.hours) * scenarios > limits.NODES
        ),
    }
    found = [message for message, failed in checks.items() if failed]
    return found + demand_conflicts(plan, study.network, study.profiles)


def _require_enumerable(study: Study) -> None:
    if levels := study.settings.surrogate.levels:
        limits.require_at_most(
            math.prod([2] * len(study.switchable) + [levels] * len(study.groups)),
            limits.TRAINING_POINTS,
            f"surrogate.levels = {levels} with {len(study.switchable)} switchable sources and "
            f"{len(study.groups)} group(s), training points",
            "Use surrogate.samples instead.",
        )
