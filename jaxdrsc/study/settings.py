"""The keys of study.toml, their defaults and ranges, and `--set` overrides."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.units import X_OWN_PU

FORMAT = 1
# These keys of [surrogate] are in the units of the index that they were chosen for.
SCALED_SETTINGS = ("nu", "big_m", "steepness", "backoff")
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Gain = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Hours = Annotated[int, Field(ge=1, le=limits.HOURS)]
_FLAGS = ("line_limits", "refine", "allow_shedding", "reserve_respects_ramps", "ac")
_WORDS = (
    "index",
    "ambiguity",
    "propagation",
    "form",
    "distribution",
    "machine",
    "scan_q",
    "scan_current",
    "switch_shunts",
    "switch_taps",
)
# A scan that states no error is taken to have this one.
SCAN_ERROR = 0.02
Seed = Annotated[int, Field(ge=0)]
Switching = Literal["none", "file", "all"]


def _voltage_band(band: tuple[float, ...]) -> tuple[float, ...]:
    if len(band) != 2 or not 0.5 <= band[0] < band[1] <= 1.5:
        raise ValueError("should be the lowest and the highest in per unit, such as [0.95, 1.05]")
    return band


Band = Annotated[tuple[float, ...], AfterValidator(_voltage_band)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _plain_values(cls, value: Any, info: Any) -> Any:
        if info.field_name in _WORDS:
            return value.strip().lower() if isinstance(value, str) else value
        if isinstance(value, bool) and info.field_name not in _FLAGS:
            raise ValueError("should not be true or false")
        return value


class System(Section):
    wind_capacity_mw: Positive | None = None


class StabilitySection(Section):
    index: Literal["gscr", "scr", "withstand"] = "gscr"
    limit: float = 2.0
    confidence: Probability = 0.95
    margin: NonNegative | None = None
    converter: Annotated[str, Field(min_length=1)] | None = None
    machine: Literal["fixed", "typical"] | None = None
    constant_power_share: Annotated[float, Field(ge=0, le=1)] | None = None
    load_lag_s: Annotated[float, Field(ge=0.002)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _limit_of_the_index(cls, given: Any) -> Any:
        is_withstand = isinstance(given, Mapping) and _is_withstand(given.get("index"))
        return {"limit": 1.0, **given} if is_withstand else given


def _is_withstand(index: Any) -> bool:
    return str(index).strip().lower() == "withstand"


class ScanPoint(Section):
    sheet: str = ""
    power_pu: float
    reactive_pu: float = 0.0
    voltage_pu: Positive = 1.0


class ScanKeys(Section):
    """Where a scan is, and how to read its numbers."""

    scan: Annotated[str, Field(min_length=1)] | None = None
    scan_error: Annotated[float, Field(ge=1e-4, le=0.2)] | None = None
    scan_q: Literal["leads", "lags"] | None = None
    scan_current: Literal["in", "out"] | None = None
    scan_base_kv: Annotated[float, Field(ge=1e-3, le=2000)] | None = None
    scan_base_mva: Annotated[float, Field(ge=1e-6, le=1e6)] | None = None
    scan_points: tuple[ScanPoint, ...] | None = None
    scan_power_flow: Annotated[str, Field(min_length=1)] | None = None

    @property
    def error(self) -> float:
        return self.scan_error or SCAN_ERROR


class ConverterSettings(ScanKeys):
    """Every other key is a gain. Which gains there are depends on the converter's model."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Gain] = Field(init=False)

    withstand_scr: Positive | None = None
    withstand_scr_idle: NonNegative | None = None
    cv: Fraction | None = None
    gain_cv: dict[str, Fraction] | None = None

    @model_validator(mode="after")
    def _given_or_modelled(self) -> Self:
        if self.withstand_scr_idle is not None and not self.withstand_scr:
            raise ValueError("has withstand_scr_idle, and needs withstand_scr too")
        if self.gain_cv and (self.withstand_scr or self.cv):
            rival = "withstand_scr" if self.withstand_scr else "cv"
            raise ValueError(f"has both gain_cv and {rival}; keep one")
        if self.scan and (self.withstand_scr or self.gain_cv):
            rival = "withstand_scr" if self.withstand_scr else "gain_cv"
            raise ValueError(f"has both a scan and {rival}; keep one")
        if not self.scan and (keys := self.scan_keys.model_dump(exclude_none=True)):
            raise ValueError(f"has {next(iter(keys))}, and needs a scan too")
        needs_bases = self.scan_base_kv or self.scan_base_mva or self.scan_power_flow
        if needs_bases and not (self.scan_base_kv and self.scan_base_mva):
            raise ValueError("needs both scan_base_kv and scan_base_mva, to turn siemens into p.u.")
        return self

    @property
    def scan_keys(self) -> ScanKeys:
        return ScanKeys(**{name: getattr(self, name) for name in ScanKeys.model_fields})

    @property
    def gains(self) -> dict[str, float]:
        return self.__pydantic_extra__


class Line(Section):
    from_bus: int
    to_bus: int
    circuit: Annotated[int, Field(ge=1)] | None = None
    cv: Fraction | None = None


class UncertaintySettings(Section):
    cv: Fraction = 0.05
    correlation: Any = None
    lines: tuple[Line, ...] = ()
    ambiguity: Literal["moment", "symmetric", "unimodal", "gaussian"] = "moment"
    propagation: Literal["taylor", "sampled"] = "taylor"
    refits: Annotated[int, Field(ge=16, le=limits.DRAWS)] = 2048
    seed: Seed = 0
    samples: str | None = None
    distribution: Literal["normal", "lognormal", "uniform", "student-t"] | None = None
    degrees_of_freedom: Annotated[float, Field(gt=2)] | None = None


class SurrogateSettings(Section):
    form: Literal["smooth", "hard"] = "smooth"
    levels: Annotated[int, Field(ge=2)] | None = None
    samples: Annotated[int, Field(ge=10, le=limits.TRAINING_POINTS)] | None = None
    seed: Seed = 0
    nu: Positive | None = None
    big_m: Positive | None = None
    steepness: Positive | None = None
    backoff: NonNegative | None = None
    pair_distance_pu: NonNegative | None = None
    prune: Fraction = 0.0
    refine: bool | None = None

    @model_validator(mode="after")
    def _one_training_set(self) -> Self:
        if self.levels and self.samples:
            raise ValueError("has both levels and samples; keep one")
        return self


class ScheduleSettings(Section):
    hours: Hours | None = None
    shed_cost: Positive = 10_000.0
    line_limits: bool = False
    reserve_mw: NonNegative = 0.0
    reserve_fraction: Fraction = 0.0
    window_h: Hours | None = None
    step_h: Hours = 1
    allow_shedding: bool = True
    reserve_profile: str | None = None
    reserve_respects_ramps: bool = False
    demand_areas: dict[str, Annotated[tuple[int, ...], Field(min_length=1)]] | None = None
    start: int | str | None = None
    ac: bool = False
    switch_shunts: Switching = "none"
    switch_taps: Switching = "none"
    voltage_band_pu: Band | None = None

    @field_validator("start", mode="before")
    @classmethod
    def _hour_or_date(cls, value: Any) -> Any:
        """A date becomes text in one form, so that each spelling has the same fingerprint."""
        if value is None or (type(value) in (int, float) and value >= 0 and not value % 1):
            return value
        text = str(value).strip()
        with suppress(ValueError):
            return date.fromisoformat(text).isoformat()
        with suppress(ValueError):
            if (time := datetime.fromisoformat(text)).tzinfo is None:
                return time.isoformat(" ", "minutes")
        raise ValueError(
            "should be the number of an hour, from 0, or a date such as 2030-01-31 or "
            "2030-01-31 06:00 on the profiles' own clock"
        )

    @property
    def has_reserve(self) -> bool:
        return bool(self.reserve_mw or self.reserve_fraction or self.reserve_profile)


class Scenarios(Section):
    quantiles: tuple[Probability, ...] = (0.5,)
    wind_error: NonNegative | tuple[float, ...] = 0.0
    demand_error: NonNegative | tuple[float, ...] = 0.0
    persistence: Fraction = 0.9
    branch_hours: tuple[Hours, ...] = (1,)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in ("quantiles", "branch_hours"):
            values = getattr(self, name)
            if not values or any(a >= b for a, b in pairwise(values)):
                raise ValueError(f"needs {name} in rising order, not {list(values)}")
        for name in ("wind_error", "demand_error"):
            error = getattr(self, name)
            if isinstance(error, tuple) and len(error) != len(self.quantiles):
                raise ValueError(f"needs one {name} for each of {len(self.quantiles)} quantiles")
        if len(self.quantiles) ** len(self.branch_hours) > limits.SCENARIOS:
            raise ValueError(f"gives more scenarios than the limit of {limits.SCENARIOS}")
        return self


class AuditSettings(Section):
    draws: Annotated[int, Field(ge=4000, le=limits.DRAWS)] = 4000
    seed: Seed = 0


class Security(Section):
    outages: str | tuple[str, ...] = "none"
    limit: Positive | None = None
    emergency_ratings: Literal["B", "C"] | Positive | None = None
    ac: bool = False
    voltage_band_pu: Band | None = None

    @field_validator("outages", mode="before")
    @classmethod
    def _names(cls, value: Any) -> Any:
        """A unit may have a number for its name."""
        names = value if isinstance(value, list | tuple) else [value]
        if not all(type(name) in (str, int) for name in names):
            raise ValueError(
                'should be none, sources, branches, links, all, or a list such as ["G1", "16-19"]'
            )
        return tuple(map(str, names)) if names is value else str(value)

    @field_validator("emergency_ratings", mode="before")
    @classmethod
    def _letter_or_multiple(cls, value: Any) -> Any:
        value = value.strip().upper() if isinstance(value, str) else value
        if value in (None, "B", "C"):
            return value
        with suppress(TypeError, ValueError):
            if float(value) > 0 and not isinstance(value, bool):
                return float(value)
        raise ValueError('should be "B", "C", or a multiple of the plain ratings such as 1.2')

    @property
    def is_asked(self) -> bool:
        names = [self.outages] if isinstance(self.outages, str) else self.outages
        return any(name.strip().lower() != "none" for name in names)


class Rules(Section):
    fault_level_mva: dict[int, Positive] | None = None
    inertia_mws: Positive | None = None
    rocof_hz_per_s: Positive | None = None
    frequency_hz: Positive | None = None
    non_synchronous_share: Annotated[float, Field(ge=0, le=1)] | None = None

    @field_validator("fault_level_mva", mode="wrap")
    @classmethod
    def _each_bus_once(cls, value: Any, parse: Any) -> Any:
        if (levels := parse(value)) and len(levels) < len(value):
            raise ValueError("names a bus twice in fault_level_mva")
        return levels

    @property
    def in_force(self) -> tuple[str, ...]:
        given = self.model_dump(exclude={"frequency_hz"})
        return tuple(key for key, value in given.items() if value not in (None, {}))


class Strength(Section):
    condenser_mva: Positive | None = None
    condenser_x_own_pu: Positive = X_OWN_PU
    buses: Annotated[tuple[int, ...], Field(min_length=1)] | None = None
    confirm: Annotated[int, Field(ge=0)] = 3


class Settings(Section):
    system: System = System()
    stability: StabilitySection = StabilitySection()
    uncertainty: UncertaintySettings = UncertaintySettings()
    surrogate: SurrogateSettings = SurrogateSettings()
    schedule: ScheduleSettings = ScheduleSettings()
    scenarios: Scenarios = Scenarios()
    audit: AuditSettings = AuditSettings()
    security: Security = Security()
    rules: Rules = Rules()
    strength: Strength = Strength()
    converters: dict[str, ConverterSettings] | None = None


def parse_settings(raw: Mapping[str, Any], origin: str) -> Settings:
    try:
        return Settings.model_validate(raw)
    except ValidationError as error:
        # A union reports each of its branches; the first says enough.
        first = {_key(item["loc"]): item for item in reversed(error.errors())}
        messages = [f"{origin}: {_describe(item)}" for item in reversed(first.values())]
        raise StudyError(*messages) from None


def _key(place: Any) -> tuple[str, ...]:
    """Only converters have tables within tables."""
    return tuple(map(str, place if place[0] == "converters" else place[:2]))


def _describe(item: Any) -> str:
    place = [str(part) for part in item["loc"]]
    if item["type"] == "extra_forbidden":
        known = [*Settings.model_fields, "format", "network", "units", "profiles", "encoding"]
        known += ["profiles_in_mw", "assumed", "links"]
        if len(place) > 1:
            inner = ScanPoint if place[0] == "converters" else Line
            section = inner if len(place) > 2 else type(getattr(Settings(), place[0]))
            known = list(section.model_fields)
        return f"unknown key '{'.'.join(place)}'; {expected(place[-1], known)}"
    reason = item["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if item["type"] == "missing":
        return f"{'.'.join(place)} is missing"
    if isinstance(item["input"], dict):
        return f"[{'.'.join(place) if place[0] == 'converters' else place[0]}] {reason}"
    return f"{'.'.join(place if 'lines' in place else _key(place))} = {item['input']!r} {reason}"


def parse_value(text: str) -> Any:
    """A TOML value; `none` clears a setting, and anything else is taken as a bare word."""
    if text.strip().lower() == "none":
        return None
    try:
        return limits.parse_nested(tomllib.loads, f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
    except ValueError as error:
        raise StudyError(f"the value {text:.20}... cannot be read: {error}") from None


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise StudyError(f"'{assignment}' is not of the form section.key=value")
        overrides[key.strip()] = parse_value(value)
    return overrides


def _in_other_units(raw: Mapping[str, Any], overrides: Mapping[str, Any]) -> list[str]:
    """The keys whose values suit the index that an override replaces by one of another scale."""
    sections = {name: section for name, section in raw.items() if isinstance(section, Mapping)}
    values = {f"{name}.{key}": part[key] for name, part in sections.items() for key in part}
    before = values.get("stability.index")
    if _is_withstand(before) == _is_withstand(overrides.get("stability.index", before)):
        return []
    scaled = ["stability.limit", "security.limit"]
    scaled += [f"surrogate.{key}" for key in (*SCALED_SETTINGS, "refine")]
    return [key for key in scaled if key in values and key not in overrides]


def overridden(
    raw: Mapping[str, Any], overrides: Mapping[str, Any], notes: list[str] | None = None
) -> dict[str, Any]:
    """`raw` with dotted keys replaced. Choosing one kind of training set drops the other."""
    result = copy.deepcopy(dict(raw))
    rivals = {"surrogate.levels": "surrogate.samples", "surrogate.samples": "surrogate.levels"}
    dropped = {rivals[key]: None for key in rivals if overrides.get(key) is not None}
    dropped |= dict.fromkeys(cleared := _in_other_units(raw, overrides))
    if cleared and notes is not None:
        notes.append(
            "stability.index was changed, so what suited the old one is cleared: "
            f"{', '.join(cleared)}"
        )
    for dotted, value in {**dropped, **overrides}.items():
        section, _, key = dotted.rpartition(".")
        if "." in section and not section.startswith("converters."):
            raise StudyError(
                f"cannot set {dotted}: set all of {section}, as in {{{key} = {value}}}"
            )
        limits.require_at_most(dotted.count("."), limits.NESTING, f"{dotted:.40}, levels")
        target = result
        for name in section.split(".") if section else ():
            target = target.setdefault(name, {})
            if not isinstance(target, dict):
                raise StudyError(f"cannot set {dotted}: '{section}' is not a section")
        if value is None:
            target.pop(key, None)
        else:
            plain = value.tolist() if hasattr(value, "tolist") else value
            target[key] = copy.deepcopy(plain) if isinstance(plain, dict) else plain
    return result


def require_setting(dotted: str) -> None:
    """A converter's keys depend on its model, so the study checks those."""
    sections = [(name, type(section)) for name, section in Settings() if section is not None]
    known = [f"{name}.{key}" for name, section in sections for key in section.model_fields]
    known.append("converters.NAME.KEY")
    if dotted not in known and not (dotted.startswith("converters.") and dotted.count(".") > 1):
        raise StudyError(f"'{dotted}' is not a setting; {expected(dotted, known)}")


def parse_variations(assignments: Iterable[str]) -> dict[str, list[Any]]:
    """From `section.key=a,b,c`. A value may itself be a TOML array."""
    variations = {}
    for assignment in assignments:
        key, equals, values = (part.strip() for part in assignment.partition("="))
        if not equals or not values or key in variations:
            raise StudyError(
                f"'{assignment}' is not of the form section.key=a,b,c, or repeats a key"
            )
        parsed = parse_value(f"[{values}]")
        variations[key] = (
            parsed if isinstance(parsed, list) else [*map(parse_value, values.split(","))]
        )
    return variations
