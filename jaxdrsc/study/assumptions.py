"""Words for each assumption of `init` that a study still rests on."""

from collections import defaultdict
from collections.abc import Iterator

from jaxdrsc.study.data import StudyData

# These two marks of a unit name no column.
EXAMPLE = "the whole row is an example"
NO_TIMES = "no times or ramp"
EXAMPLE_PROFILES = ("demand_mw", "wind", "solar")
# Each mark has its words before one unit's name, and its words before a count of units.
_WORDS = {
    EXAMPLE: ("the example farm", "example farms in"),
    "x_own_pu": ("the reactance of", "the reactances of"),
    "rating_mva": ("the MVA rating of", "the MVA ratings of"),
    "kind": ("the kind of", "the kinds of"),
    "p_max_mw": ("the capacity of", "the capacities of"),
    "marginal_cost": ("the cost of", "the costs of"),
    "must_run": ("the must-run status of",) * 2,
    NO_TIMES: ("no minimum times or ramps for",) * 2,
    "profile": ("the availability of",) * 2,
    "group": ("", "curtailment pro rata among"),
    "q_max_mvar": ("the Mvar range of", "the Mvar ranges of"),
    "charge_efficiency": ("the efficiencies of",) * 2,
    "efficiency": ("the link's losses at",) * 2,
    "p_min_mw": ("the link's range at",) * 2,
    "final_mwh": ("the final level of", "the final levels of"),
}


def assumptions(study: StudyData) -> tuple[str, ...]:
    return (*_of_profiles(study), *_of_units(study), *_of_settings(study))


def _of_profiles(study: StudyData) -> Iterator[str]:
    used = {"demand_mw", *(unit.profile for unit in study.units)} & set(study.assumed_values)
    if names := [name.removesuffix("_mw") for name in EXAMPLE_PROFILES if name in used]:
        yield f"an example day of {' and '.join(names)}"


def _of_units(study: StudyData) -> Iterator[str]:
    measured = study.samples.columns if study.samples else ()
    names = defaultdict(list)
    for unit in study.units:
        marks = set(study.assumed_cells.get(unit.name, ()))
        if "power_factor" in marks:
            marks.add("q_max_mvar")
        is_void = {
            "x_own_pu": unit.name in measured,
            "rating_mva": unit.name in measured or "x_own_pu" in marks,
            "marginal_cost": bool(unit.cost_curve),
            "profile": unit.profile in EXAMPLE_PROFILES,
            "q_max_mvar": not study.has_ac_data or unit.name not in study.reactive.assumed,
        }
        for mark in marks:
            if not is_void.get(mark):
                names[mark].append(unit.name)
    for mark, (one, several) in _WORDS.items():
        if len(names[mark]) > 1:
            yield f"{several} {len(names[mark])} units"
        elif names[mark] and one:
            yield f"{one} {names[mark][0]}"


def _of_settings(study: StudyData) -> Iterator[str]:
    """A setting counts while it has the drafted value and something uses it."""
    settings, drafted = study.settings, study.assumed_values
    stability, schedule, cv = settings.stability, settings.schedule, settings.uncertainty.cv
    for converter in study.converters:
        name, table = converter.name, (settings.converters or {}).get(converter.name)
        is_built_in = not (
            table and (table.gains.keys() - {"frequency_hz"} or table.withstand_scr or table.scan)
        )
        is_default = name == stability.converter and not all(f.converter for f in study.farms)
        if drafted.get("stability.converter") == name and is_built_in and is_default:
            yield f"the converter {name}"
        hertz = converter.gains["frequency_hz"] if converter.is_modelled else 0.0
        if drafted.get(f"converters.{name}.frequency_hz") == hertz:
            yield f"a frequency of {hertz:g} Hz"
        if drafted.get(f"converters.{name}.gain_cv") == converter.gain_cv:
            yield "the spread of the converter's gains"
    if drafted.get("stability.limit") == stability.limit:
        yield f"a limit of {stability.limit:g} on {study.index_name}"
    if drafted.get("stability.confidence") == stability.confidence:
        yield f"a confidence of {stability.confidence:g}"
    measured = study.samples.columns if study.samples else ()
    uses_cv = any(unit.cv is None and unit.name not in measured for unit in study.sources)
    if drafted.get("uncertainty.cv") == cv and uses_cv:
        yield f"a CV of {100 * cv:g}%"
    if drafted.get("schedule.shed_cost") == schedule.shed_cost and schedule.allow_shedding:
        yield f"a shedding cost of {schedule.shed_cost:,g} per MWh"
    if drafted.get("schedule.reserve_profile", "") == schedule.reserve_profile:
        yield "reserve that any area may hold"
    if (ac := study.network.ac) and {*ac.v_max_pu.tolist()} == {drafted.get("v_max_pu")}:
        yield "the voltage limits"
