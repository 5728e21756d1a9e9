"""The table of candidates: the units' columns, with `annual_cost`, `max_count` and `replaces`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxdrsc.inputs.tables import Table, frame_table, read_table
from jaxdrsc.inputs.unit_columns import ALIASES, in_service_rows, one_currency
from jaxdrsc.inputs.units import REQUIRED, parse_units, plain_cells
from jaxdrsc.study.candidates import Candidate, built_study, largest_portfolio
from jaxdrsc.study.errors import Problems, StudyError, expected
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import Unit

_REQUIRED, _OWN = ("name", "annual_cost"), ("annual_cost", "max_count", "replaces")
_MOST_COPIES = 500
# A candidate that replaces a unit takes its empty cells among these from that unit.
_INHERITED = ("kind", "bus", "p_max_mw")
_OF_A_PLANT = ("profile", "min_profile", "marginal_cost")
_OF_A_GFL_UNIT = (
    *("group", "converter", "stays_connected"),
    *("q_min_mvar", "q_max_mvar", "power_factor", "v_set_pu"),
)


def read_candidates(source: Any, study: Study, notes: list[str]) -> list[Candidate]:
    """`source` is a file or a DataFrame. One error lists every row that is wrong."""
    if isinstance(source, str | os.PathLike):
        table = read_table(Path(source), _REQUIRED, notes, aliases=ALIASES)
    else:
        table = frame_table("candidates", source, _REQUIRED, notes, ALIASES)
    problems, known = Problems(), {unit.name.casefold(): unit for unit in study.listed_units}
    table = in_service_rows(table, problems, notes, "candidate")
    one_currency(table, problems, "annual_cost")
    rows = _unit_rows(table, known)
    units = {unit.name: unit for unit in parse_units(rows, study.network, problems, notes)}
    found, taken = {}, set(known)
    for row in table.rows:
        label = f"{table.name}, row {row} ({(name := table.text(row, 'name'))})"
        try:
            cost, count, old = _own_cells(table, row, known)
        except ValueError as error:
            problems.append(f"{label}: {error}")
            continue
        if unit := units.pop(name, None):
            cells = plain_cells(rows, row)
            if _is_free_to_run(unit) and not cells.get("must_run"):
                unit, cells = replace(unit, must_run=True), cells | {"must_run": "yes"}
            found[label] = one = Candidate(unit, cost, count, old.name if old else "", cells)
            problems.extend(f"{label}: {fault}" for fault in _faults(one, old, study, taken))
            taken |= {copy.name.casefold() for copy in (unit, *one.copies(count))}
    if not 0 < (copies := sum(one.max_count for one in found.values())) <= _MOST_COPIES:
        limit = f"{table.name}: it offers {copies} units in all; a plan takes 1 to {_MOST_COPIES}"
        problems.extend([limit] * (not problems))
    problems.raise_any()
    _require_buildable(study, found)
    return list(found.values())


def _unit_rows(table: Table, known: dict[str, Unit]) -> Table:
    """The table as one of units."""
    rows = {}
    for row, cells in table.rows.items():
        rows[row] = own = {key: cell for key, cell in cells.items() if key not in _OWN}
        if old := known.get(table.text(row, "replaces").casefold()):
            kind = table.text(row, "kind").casefold() or old.kind
            names: tuple[str, ...] = _INHERITED + _OF_A_PLANT * (old.kind == "gfl")
            for name in names + _OF_A_GFL_UNIT * (old.kind == kind == "gfl"):
                if own.get(name, "") == "" and (value := getattr(old, name)) not in (None, ""):
                    own[name] = value
    columns = tuple(dict.fromkeys([*REQUIRED, *(key for cells in rows.values() for key in cells)]))
    whole = {row: dict.fromkeys(columns, "") | cells for row, cells in rows.items()}
    return replace(table, columns=columns, rows=whole)


def _own_cells(table: Table, row: int, known: dict[str, Unit]) -> tuple[float, int, Unit | None]:
    cost, count = table.required(row, "annual_cost"), table.number(row, "max_count")
    count, name = 1.0 if count is None else count, table.text(row, "replaces")
    if cost < 0:
        raise ValueError(f"annual_cost is {cost:g}; it must not be negative")
    if not (0 <= count <= _MOST_COPIES and count.is_integer()):
        raise ValueError(f"max_count is {count:g}; it is a whole number from 0 to {_MOST_COPIES}")
    if name and name.casefold() not in known:
        names = [unit.name for unit in known.values()]
        raise ValueError(f"replaces '{name}', which is no unit; {expected(name, names)}")
    return cost, int(count), known.get(name.casefold())


def _is_free_to_run(unit: Unit) -> bool:
    costs = unit.no_load_cost, unit.p_min_mw, unit.either_way_mw, unit.startup_cost
    return unit.is_source and unit.initial_h is None and not any(costs)


def _faults(one: Candidate, old: Unit | None, study: Study, taken: set[str]) -> list[str]:
    unit, both = one.unit, [one.unit, *filter(None, [old])]
    names = {copy.name.casefold() for copy in (unit, *one.copies(one.max_count))}
    profiles = {unit.profile, unit.min_profile} - {"", *study.profiles.factors}
    resized = [name for name in study.profiles.from_mw if _resizes(name, unit, old, study)]
    checks = {
        "a unit or another candidate has its name, or that of one of its copies": names & taken,
        "a candidate is of kind sg or gfm, or is a gfl plant that replaces one": not (
            unit.is_source or (unit.is_wind and old and old.kind == "gfl")
        ),
        f"{one.replaces} cannot be replaced; only a machine or a plant can": old
        and (old.is_terminal or old.energy_mwh or old.kind == "other"),
        "max_count is at most 1 for a candidate that replaces a unit": old and one.max_count > 1,
        "final_mwh is above initial_mwh; a candidate must be free to stand idle": (
            unit.final_mwh > unit.initial_mwh
        ),
        f"no unit of the study uses the profile {', '.join(sorted(profiles))}": profiles,
        f"it would change the capacity that shares the MW of the profile {', '.join(resized)}; "
        "give that profile as capacity factors": resized,
        "it would change what system.wind_capacity_mw scales; clear that setting": (
            study.settings.system.wind_capacity_mw is not None and any(u.is_wind for u in both)
        ),
    }
    return [message for message, failed in checks.items() if failed]


def _resizes(profile: str, new: Unit, old: Unit | None, study: Study) -> bool:
    """A profile in MW is spread over its units, so it would then mean other capacity factors."""

    def mw(*units: Unit | None) -> float:
        return sum(u.p_max_mw for u in units if u and profile in (u.profile, u.min_profile))

    return mw(new) != mw(old) and mw(*study.listed_units, new) > mw(old)


def _require_buildable(study: Study, found: dict[str, Candidate]) -> None:
    """The study's own checks see each candidate alone, and then all together."""
    problems, every = Problems(), list(found.values())
    trials = {label: ([one], (1,)) for label, one in found.items() if one.max_count}
    together = {"with all candidates built": (every, largest_portfolio(every))}
    for some in (trials, together):
        for label, trial in some.items():
            try:
                if not built_study(study, *trial).farms:
                    raise StudyError("no gfl plant would be left; a study needs one, however small")
            except StudyError as error:
                problems.extend(f"{label}: {problem}" for problem in error.problems)
        problems.raise_any()
