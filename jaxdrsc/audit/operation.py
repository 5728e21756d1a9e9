"""Operating constraints and cost, recomputed from their definitions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.flows import line_flows
from jaxdrsc.audit.record import Record
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import Unit, column

# Wide enough for a table that another tool rounded to two decimals.
TOLERANCE_MW = 0.01


class Breach(NamedTuple):
    hour: int
    constraint: str
    detail: str

    def __str__(self) -> str:
        return f"hour {self.hour}, {self.constraint}: {self.detail}"


Found = Iterator[tuple[int | np.integer, str, str]]


def find_breaches(study: Study, record: Record) -> tuple[Breach, ...]:
    found = [*_system(study, record), *_groups(study, record), *_lines(study, record)]
    for i, unit in enumerate(study.units):
        found += _limits(unit, record, i)
        if unit.must_run:
            found += _must_run(unit, record, i)
        if unit.is_source:
            found += _history(unit, record, i)
    return tuple(sorted({Breach(int(record.hour[row]), *rest) for row, *rest in found}))


def operating_cost(study: Study, record: Record) -> float:
    """The expected mean cost per hour."""
    units, before = study.units, record.online[record.parent]
    initial = column(units, "initial_h")
    before[record.parent < 0] = np.where(np.isnan(initial), record.online[0], initial > 0)
    shed = np.where(record.shed_mw > _system_tolerance(study), record.shed_mw, 0.0)
    hourly = (
        record.online @ column(units, "no_load_cost")
        + record.power_mw @ column(units, "marginal_cost")
        + (record.online > before) @ column(units, "startup_cost")
        + shed * study.settings.schedule.shed_cost
    )
    return float(record.weight @ hourly)


def _system_tolerance(study: Study) -> float:
    return TOLERANCE_MW * np.sqrt(len(study.units))


def _system(study: Study, record: Record) -> Found:
    settings, tolerance = study.settings.schedule, _system_tolerance(study)
    for row in np.flatnonzero(record.shed_mw < -tolerance):
        yield row, "balance", f"generation is {-record.shed_mw[row]:.2f} MW above demand"
    spare = record.online * record.availability * column(study.units, "p_max_mw") - record.power_mw
    held = spare[:, [unit.kind == "sg" for unit in study.units]].clip(0).sum(axis=1)
    needed = settings.reserve_mw + settings.reserve_fraction * record.demand_mw
    for row in np.flatnonzero(held < needed - tolerance):
        yield row, "reserve", f"{held[row]:.2f} MW are held and {needed[row]:.2f} MW needed"


def _groups(study: Study, record: Record) -> Found:
    power = record.power_mw[:, ~study.is_source]
    for name, capacity in zip(study.groups, study.group_capacity_mw, strict=True):
        output, size = power[:, capacity > 0], capacity[capacity > 0]
        even = output.sum(axis=1, keepdims=True) * size / size.sum()
        for row in np.flatnonzero(np.abs(output - even).max(axis=1) > 2 * TOLERANCE_MW):
            yield row, "group", f"the units of {name} do not run pro rata"


def _lines(study: Study, record: Record) -> Found:
    if not study.settings.schedule.line_limits:
        return
    network, flow = study.network, np.abs(line_flows(study, record.power_mw))
    over = (network.rating_mw > 0) & (flow > network.rating_mw + _system_tolerance(study))
    for row, branch in zip(*np.nonzero(over), strict=True):
        carried = f"{flow[row, branch]:.2f} MW, above {network.rating_mw[branch]:g}"
        yield row, "line limit", f"branch {network.branch_name(branch)} carries {carried}"


def _limits(unit: Unit, record: Record, i: int) -> Found:
    online, power = record.online[:, i], record.power_mw[:, i]
    low, high = online * unit.p_min_mw, online * unit.p_max_mw * record.availability[:, i]
    for row in np.flatnonzero((power < low - TOLERANCE_MW) | (power > high + TOLERANCE_MW)):
        span = f"{low[row]:g} to {high[row]:g}"
        yield row, "output", f"{unit.name} gives {power[row]:.2f} MW, outside {span}"
    for row in np.flatnonzero(_is_out(unit, record, i) & (online != 0)):
        yield row, "availability", f"{unit.name} is online although its profile is 0"


def _is_out(unit: Unit, record: Record, i: int) -> np.ndarray:
    return (record.availability[:, i] == 0) & (unit.kind == "sg")


def _must_run(unit: Unit, record: Record, i: int) -> Found:
    """After an outage a unit may stay off until its down time and its start-up time are over."""
    out, known = _is_out(unit, record, i), unit.initial_h is not None
    excused_h = {
        -1: (np.inf if unit.initial_h is None else max(-unit.initial_h, 0)) if out[0] else 0
    }
    for row, parent in enumerate(record.parent):
        off_h, is_off = excused_h[parent], record.online[row, i] == 0
        is_early = off_h < unit.min_down_h or (known and record.hour[row] < unit.startup_time_h)
        is_excused = out[row] or (off_h > 0 and is_early)
        excused_h[row] = off_h + 1 if is_off and is_excused else 0
        if is_off and not is_excused:
            yield row, "must-run", f"{unit.name} is off"


def _history(unit: Unit, record: Record, i: int) -> Found:
    """Walk forward in time, carrying the status, the hours spent in it and the output."""
    first = (record.online[0, i], np.inf, np.nan)
    if unit.initial_h is not None:
        power = np.nan if unit.initial_mw is None else unit.initial_mw
        first = (int(unit.initial_h > 0), abs(unit.initial_h), power)
    states, out = {-1: first}, _is_out(unit, record, i)
    decided: dict[tuple[int, int], bool] = {}
    for row, parent in enumerate(record.parent):
        (was, held, before), now, power = (
            states[parent],
            record.online[row, i],
            record.power_mw[row, i],
        )
        states[row] = (now, held + 1 if now == was else 1, power)
        is_forced = out[row] and not now  # an outage stops a unit at any time and output
        if (
            now != was
            and not is_forced
            and held < (least := unit.min_up_h if was else unit.min_down_h)
        ):
            kind = "minimum up time" if was else "minimum down time"
            yield row, kind, f"{unit.name} switches after {held:g} of {least} hours"
        if (ramp := unit.ramp_mw_per_h) is not None and not is_forced:
            change = abs(power - before) if now == was else power if now else before
            allowed = ramp if now == was else max(ramp, unit.p_min_mw)
            if change > allowed + TOLERANCE_MW:
                yield row, "ramp", f"{unit.name} moves {change:.2f} MW, above {allowed:g}"
        if notice := unit.startup_time_h:
            if now > was and record.hour[row] < notice and unit.initial_h is not None:
                yield row, "start-up time", f"{unit.name} needs {notice} hours to start"
            known = row
            for _ in range(notice):
                known = record.parent[known] if known >= 0 else known
            if decided.setdefault((record.hour[row], known), now > was) != (now > was):
                yield row, "start-up time", f"{unit.name} starts on knowledge it could not have"
