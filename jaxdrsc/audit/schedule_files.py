"""Read a schedule in the form of schedule.csv or scenarios.csv, whichever tool wrote it."""

import os
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from jaxdrsc.audit.scenarios import Node, scenario_nodes, scenario_record, single_path_record
from jaxdrsc.inputs.hours import hour_numbers
from jaxdrsc.inputs.tables import Table, frame_table, read_table
from jaxdrsc.inputs.text import spreadsheet_text
from jaxdrsc.study.errors import Problems, StudyError, expected
from jaxdrsc.study.model import Study
from jaxdrsc.study.period import stamp
from jaxdrsc.study.record import Record

_REQUIRED = ("hour", "unit", "online", "power_mw")
_OPTIONAL = ("connected_mw", "q_mvar", "v_pu")
_TREE = ("node", "parent", "probability")
_SHOWN = 20
UNNAMED = "schedule"


def as_record(study: Study, schedule: Any, case: str | None = None) -> Record:
    if hasattr(schedule, "plan"):
        if schedule.cost_per_h is None:
            raise StudyError(
                f"there is no whole schedule to audit; its outcome is {schedule.outcome}"
            )
        if [u.name for u in schedule.study.units] != [u.name for u in study.units]:
            raise StudyError(f"this schedule is for other units than those of {study.name}")
        record = schedule.record
        if (hours := record.hour[-1] + 1) != study.hours:
            raise StudyError(f"this schedule covers {hours} hours and the study {study.hours}")
        stated = {name: getattr(record, name) for name in _OPTIONAL}
        if record.settings is not None and schedule.study.controls:
            if [*schedule.study.controls] != [*study.controls]:
                raise StudyError(
                    f"this schedule sets other shunts and taps than {study.name} does; audit it "
                    "with the schedule.switch_shunts and switch_taps that it was made for"
                )
            stated["settings"] = record.settings
        if len(record.hour) == hours:
            return single_path_record(study, record.online, record.power_mw, **stated)
        nodes = scenario_nodes(study)
        again = scenario_record(study, nodes, record.online, record.power_mw)
        is_same_tree = np.array_equal(again.parent, record.parent)
        if not (is_same_tree and np.allclose(again.probability, record.probability, atol=1e-4)):
            raise StudyError(
                f"this schedule's {len(record.hour)} nodes are not the {len(nodes)} of "
                f"{study.name}; audit it with the [scenarios] settings that it was made for"
            )
        return replace(again, **stated)
    records = read_schedules(study, schedule, None if case is None else [case])
    if len(records) > 1:
        raise StudyError(f"name the case to audit: {', '.join(records)}")
    return next(iter(records.values()))


def read_schedules(study: Study, source: Any, wanted: list[str] | None = None) -> dict[str, Record]:
    """The wanted cases, or all, of a file or a DataFrame. Without a `case` column there is one."""
    if isinstance(source, str | os.PathLike):
        table = read_table(Path(source), _REQUIRED, [])
    else:
        table = frame_table(UNNAMED, source, _REQUIRED)
    cases: dict[str, list[int]] = {}
    for row in table.rows:
        cases.setdefault(table.text(row, "case") or UNNAMED, []).append(row)
    for case in set(wanted or ()) - set(cases):
        raise StudyError(f"{table.name} has no case '{case}'; {expected(case, cases)}")
    return {case: _record(study, table, case, cases[case]) for case in wanted or cases}


def _record(study: Study, table: Table, case: str, rows: list[int]) -> Record:
    place = {spreadsheet_text(unit.name).casefold(): i for i, unit in enumerate(study.units)}
    place |= {unit.name.casefold(): i for i, unit in enumerate(study.units)}
    hour = hour_numbers(table, rows)
    if (hours := max(hour.values()) + 1) != study.hours:
        raise StudyError(
            f"{table.name}: {case} covers {hours} hours and the study {study.hours}; "
            f"to audit these alone, set schedule.hours = {hours}"
        )
    _require_same_start(study, table, min(rows, key=hour.__getitem__))
    nodes = scenario_nodes(study) if set(_TREE) <= set(table.columns) else None
    step = "hour" if nodes is None else "node"
    online, power = np.zeros((2, hours if nodes is None else len(nodes), len(study.units)))
    stated: dict[str, Any] = {name: np.full(online.shape, np.nan) for name in _OPTIONAL}
    controls = {name: i for i, name in enumerate(study.controls)}
    settings = np.full((len(online), len(controls)), np.nan)
    first_row, problems = np.zeros(online.shape, dtype=int), Problems()
    for row in rows:
        name = table.text(row, "unit")
        try:
            at = hour[row] if nodes is None else _node(table, row, hour[row], nodes)
            if table.text(row, "setting"):
                control = _control(study, name, controls)
                settings[at, control] = _setting(table, row, study, name)
                continue
            if name.casefold() not in place:
                hint = expected(name, (unit.name for unit in study.units))
                raise ValueError(f"unit '{name}' is not in {study.name}; {hint}")
            cell = at, place[name.casefold()]
            if first_row[cell]:
                raise ValueError(f"{name} in {step} {at} is also in row {first_row[cell]}")
            first_row[cell], status = row, table.flag(row, "online")
            if status is None and study.is_source[cell[1]]:
                raise ValueError(f"online is empty for {name}; it needs 1 or 0")
            online[cell], power[cell] = status is not False, table.required(row, "power_mw")
            for optional, values in stated.items():
                if table.text(row, optional):
                    values[cell] = table.required(row, optional)
        except ValueError as error:
            problems.append(f"{table.name}, row {row}: {error}")
        if len(problems) == _SHOWN:
            break
    problems.raise_any()
    stated["settings"] = settings
    for at, unit in np.argwhere(first_row == 0)[:1]:
        raise StudyError(
            f"{table.name}: {case} has no row for {study.units[unit].name} in {step} {at}; "
            f"every unit needs one in every {step}"
        )
    if nodes is None:
        return single_path_record(study, online.astype(int), power, **stated)
    return replace(scenario_record(study, nodes, online.astype(int), power), **stated)


def _control(study: Study, name: str, controls: dict[str, int]) -> int:
    if name not in controls:
        raise ValueError(
            f"{study.name} does not set the {name}; audit it with the schedule.ac, switch_shunts "
            "and switch_taps that it was made for"
        )
    return controls[name]


def _setting(table: Table, row: int, study: Study, name: str) -> float:
    if (value := table.required(row, "setting")) <= 0 and study.controls[name].branch is not None:
        raise ValueError(f"the {name} is at {value:g}; a ratio must be positive")
    return value


def _require_same_start(study: Study, table: Table, first_row: int) -> None:
    """A schedule for another day would otherwise fail with a flood of breaches."""
    if study.settings.schedule.start is None or study.profiles.times is None:
        return
    try:
        given = datetime.fromisoformat(table.text(first_row, "timestamp")).replace(tzinfo=None)
    except ValueError:
        return
    if (begins := given.isoformat(" ", "minutes")) != (own := stamp(study.profiles.times[0])):
        raise StudyError(
            f"{table.name}, row {first_row}: the schedule starts at {begins} and the study at "
            f"{own}; set schedule.start = '{begins}'"
        )


def _node(table: Table, row: int, hour: int, nodes: list[Node]) -> int:
    """The row's node, which must be the one that the study's scenarios have under that number."""
    number, parent, probability = (table.required(row, name) for name in _TREE)
    advice = "audit it with the [scenarios] settings that it was made for"
    if number not in range(len(nodes)):
        raise ValueError(f"node {number:g} is not among the study's {len(nodes)} nodes; {advice}")
    node = nodes[int(number)]
    if (hour, parent) != node[:2] or abs(probability - node.probability) > 1e-4:
        raise ValueError(
            f"the study's node {number:g} has hour {node.hour}, parent {node.parent} and "
            f"probability {node.probability:g}, not {hour}, {parent:g} and {probability:g}; "
            + advice
        )
    return int(number)
