"""Operating constraints, recomputed from their definitions."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.operation.flows import line_flows
from jaxdrsc.audit.operation.own_constraints import own_breaches
from jaxdrsc.study.checks.security import covers, emergency_mw, opened_branches
from jaxdrsc.study.demand import fixed_reserve_mw
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record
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


def find_breaches(
    study: Study, record: Record, further: Iterable[tuple] = ()
) -> tuple[Breach, ...]:
    """`further` are those found elsewhere, each as a row, a constraint and a detail."""
    found = [*_system(study, record), *_groups(study, record), *_lines(study, record)]
    found += [*_connections(study, record), *_links(study, record), *_covers(study, record)]
    found += [*_emergencies(study, record), *own_breaches(study, record, TOLERANCE_MW), *further]
    least = np.minimum(study.profiles.least(study.units)[record.hour], record.availability)
    for i, unit in enumerate(study.units):
        found += _limits(unit, record, i, least[:, i])
        if unit.energy_mwh:
            found += _storage(study, unit, record, i)
        if unit.must_run:
            found += _must_run(unit, record, i)
        if unit.is_source:
            found += _history(unit, record, i)
    return tuple(sorted({Breach(int(record.hour[row]), *rest) for row, *rest in found}))


def _system(study: Study, record: Record) -> Found:
    tolerance = system_tolerance(study)
    unserved_mw, demand_mw = record.unserved_mw(study), record.island_demand_mw(study).clip(0)
    draws = "storage and links draw" if study.links.each else "storage charges"
    for row, island in np.argwhere(np.abs(unserved_mw) > tolerance):
        mw, where = unserved_mw[row, island], study.network.in_island(int(island))
        if mw < 0:
            yield row, "balance", f"generation{where} is {-mw:.2f} MW above demand"
        elif not study.settings.schedule.allow_shedding:
            yield row, "shedding", f"{mw:.2f} MW of demand{where} are not served"
        if (excess := mw - demand_mw[row, island]) > tolerance:
            yield row, "balance", f"{draws} {excess:.2f} MW more than all units{where} give"
    held, needed = _reserve_held(study, record), reserve_needed(study, record)
    for row in np.flatnonzero(held < needed - tolerance):
        yield row, "reserve", f"{held[row]:.2f} MW are held and {needed[row]:.2f} MW needed"


def _covers(study: Study, record: Record) -> Found:
    found, most = covers(study), record.availability * column(study.units, "p_max_mw")
    room = (record.online * most - record.power_mw) @ found.staying.T
    lost = record.power_mw @ found.lost.T
    for row, i in np.argwhere(lost > room + system_tolerance(study)):
        left = f"the sources that stay have room for {room[row, i]:.2f} MW"
        yield row, "reserve", f"the outage of {found.names[i]} takes {lost[row, i]:.2f} MW; {left}"


def system_tolerance(study: Study) -> float:
    return TOLERANCE_MW * np.sqrt(len(study.units))


def reserve_needed(study: Study, record: Record) -> np.ndarray:
    plan = study.settings.schedule
    fixed_mw = fixed_reserve_mw(plan, study.profiles)[record.hour]
    return fixed_mw + plan.reserve_fraction * record.demand_mw


def _reserve_held(study: Study, record: Record) -> np.ndarray:
    reach = record.online * record.availability * column(study.units, "p_max_mw")
    for i, unit in enumerate(study.units):
        if study.settings.schedule.reserve_respects_ramps and unit.kind == "sg":
            reach[:, i] = np.fmin(reach[:, i], _reach(unit, record, i))
    is_machine = [unit.kind == "sg" for unit in study.units]
    return (reach - record.power_mw)[:, is_machine].clip(0).sum(axis=1)


def _reach(unit: Unit, record: Record, i: int) -> np.ndarray:
    """The most that a unit could give after the hour before, and before a stop that follows."""
    up, _, start, stop = _movements(unit)
    was, now = record.was_online(unit, i), record.online[:, i]
    first = np.nan if unit.initial_mw is None else unit.initial_mw
    before = np.append(record.power_mw[:, i], first)[record.parent]
    reach = np.where(was, before + up, min(start, unit.p_min_mw + up))
    stopping = record.parent[(was > now) & (record.parent >= 0) & ~_is_out(unit, record, i)]
    reach[stopping] = np.fmin(reach[stopping], stop)
    return reach


def _movements(unit: Unit) -> tuple[float, float, float, float]:
    """The ramps up and down, and the start and stop limits."""
    up = unit.ramp_up_mw_per_h or unit.ramp_mw_per_h or np.inf
    down = unit.ramp_down_mw_per_h or unit.ramp_mw_per_h or np.inf
    start = max(up, unit.p_min_mw) if unit.start_limit_mw is None else unit.start_limit_mw
    stop = max(down, unit.p_min_mw) if unit.stop_limit_mw is None else unit.stop_limit_mw
    return up, down, start, stop


def _storage(study: Study, unit: Unit, record: Record, i: int) -> Found:
    """A table has one power an hour, so it cannot charge and give at once."""
    levels, slacks = {-1: unit.initial_mwh}, {-1: TOLERANCE_MW}
    for row, (parent, power) in enumerate(zip(record.parent, record.power_mw[:, i], strict=True)):
        drawn = power / unit.discharge_efficiency if power > 0 else power * unit.charge_efficiency
        level = levels[row] = levels[parent] - drawn
        least = unit.final_mwh if record.hour[row] == study.hours - 1 else 0.0
        # Rounding adds up over the hours in which it runs, to about a thousandth of its size.
        slack = slacks[row] = (
            slacks[parent] + TOLERANCE_MW * (power != 0) / unit.discharge_efficiency
        )
        slack = min(slack, 10 * TOLERANCE_MW + unit.energy_mwh / 1000)
        if not least - slack <= level <= unit.energy_mwh + slack:
            outside = f"outside {least:g} to {unit.energy_mwh:g}"
            yield row, "storage", f"{unit.name} holds {level:.2f} MWh, {outside}"


def _links(study: Study, record: Record) -> Found:
    """A table has one power for each terminal, so a link cannot go both ways at once."""
    links = study.links
    for link, start, end, flow in zip(*links, links.flow_mw(record.power_mw).T, strict=True):
        low, high = np.outer([link.p_min_mw, link.p_max_mw], record.availability[:, end])
        slack = 2 * TOLERANCE_MW / link.efficiency
        for row in np.flatnonzero((flow < low - slack) | (flow > high + slack)):
            span = f"{low[row]:g} to {high[row]:g}"
            yield row, "link", f"{link.name} carries {flow[row]:.2f} MW, outside {span}"
        due, given = np.where(flow > 0, -flow, -flow * link.efficiency), record.power_mw[:, start]
        for row in np.flatnonzero(np.abs(given - due) > slack) if start >= 0 else ():
            gives = f"{study.units[start].name} gives {given[row]:.2f} MW"
            yield row, "link", f"{gives}, and its other end makes that {due[row] + 0:.2f}"


def _groups(study: Study, record: Record) -> Found:
    power = record.power_mw[:, study.is_farm]
    for name, capacity in zip(study.groups, study.group_capacity_mw, strict=True):
        output, size = power[:, capacity > 0], capacity[capacity > 0]
        even = output.sum(axis=1, keepdims=True) * size / size.sum()
        for row in np.flatnonzero(np.abs(output - even).max(axis=1) > 2 * TOLERANCE_MW):
            yield row, "group", f"the units of {name} do not run pro rata"


def _connections(study: Study, record: Record) -> Found:
    """A table may not say that less is connected than the study's rules give, or more than
    exists."""
    if record.connected_mw is None or not study.converters:
        return
    stated = record.connected_mw[:, study.is_farm]
    least = replace(record, connected_mw=None).points(study).connected_mw
    most = column(study.farms, "p_max_mw")
    available = record.availability[:, study.is_farm]
    slack = 2 * TOLERANCE_MW / np.where(available > 0, available, 1.0)
    for row, i in np.argwhere((stated < least - slack) | (stated > most + TOLERANCE_MW)):
        span = f"{least[row, i]:g} to {most[i]:g}"
        detail = f"{study.farms[i].name} has {stated[row, i]:.2f} MW connected, outside {span}"
        yield row, "connection", detail


def _lines(study: Study, record: Record) -> Found:
    """With `schedule.ac`, the AC power flow is held to the ratings instead."""
    if not study.settings.schedule.line_limits or study.settings.schedule.ac:
        return
    network, flow = study.network, np.abs(line_flows(study, record.power_mw, record.hour))
    over = (network.rating_mw > 0) & (flow > network.rating_mw + system_tolerance(study))
    for row, branch in zip(*np.nonzero(over), strict=True):
        carried = f"{flow[row, branch]:.2f} MW, above {network.rating_mw[branch]:g}"
        yield row, "line limit", f"branch {network.branch_name(branch)} carries {carried}"


def _emergencies(study: Study, record: Record) -> Found:
    """A power flow of its own for each outage. Each overloaded branch is named once an hour."""
    if not (opened := opened_branches(study)):
        return
    network, names = study.network, {outage.branch: outage.name for outage in study.outages}
    rating = emergency_mw(network, study.settings.security.emergency_ratings or 0.0)
    highest, cause = np.zeros((2, len(record.hour), len(rating)))
    for branch in opened:
        flow = np.abs(line_flows(study, record.power_mw, record.hour, (branch,)))
        highest, cause = np.maximum(highest, flow), np.where(flow > highest, branch, cause)
    over = (rating > 0) & (highest > rating + system_tolerance(study))
    for row, branch in zip(*np.nonzero(over), strict=True):
        after = f"after the outage of {names[int(cause[row, branch])]}"
        carries = f"{network.branch_name(branch)} carries {highest[row, branch]:.2f} MW"
        yield row, "emergency rating", f"{after}, branch {carries}, above {rating[branch]:g}"


def _limits(unit: Unit, record: Record, i: int, least: np.ndarray) -> Found:
    online, power = record.online[:, i], record.power_mw[:, i]
    low, high = online * unit.p_min_mw, online * unit.p_max_mw * record.availability[:, i]
    charging_mw = online * unit.charge_mw * record.availability[:, i]
    low = np.maximum(low, least * unit.p_max_mw) - charging_mw
    for row in np.flatnonzero((power < low - TOLERANCE_MW) | (power > high + TOLERANCE_MW)):
        span = f"{low[row]:g} to {high[row]:g}"
        yield row, "output", f"{unit.name} gives {power[row]:.2f} MW, outside {span}"
    for row in np.flatnonzero(np.abs(power) < online * unit.either_way_mw - TOLERANCE_MW):
        least_mw = f"{unit.either_way_mw:g} either way"
        yield (
            row,
            "output",
            f"{unit.name} gives {power[row]:.2f} MW, and runs at {least_mw} or more",
        )
    for row in np.flatnonzero(_is_out(unit, record, i) & (online != 0)):
        yield row, "availability", f"{unit.name} is online although its profile is 0"


def _is_out(unit: Unit, record: Record, i: int) -> np.ndarray:
    return (record.availability[:, i] == 0) & unit.stops_when_unavailable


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
    up, down, start, stop = _movements(unit)
    decided: dict[tuple[int, int], bool] = {}
    for row, parent in enumerate(record.parent):
        (was, held, before) = states[parent]
        now = record.online[row, i]
        power = record.power_mw[row, i]
        states[row] = (now, held + 1 if now == was else 1, power)
        is_forced = out[row] and not now  # an outage stops a unit at any time and output
        least = unit.min_up_h if was else unit.min_down_h
        if now != was and not is_forced and held < least:
            kind = "minimum up time" if was else "minimum down time"
            yield row, kind, f"{unit.name} switches after {held:g} of {least} hours"
        if not is_forced and (now or was):
            if now == was:
                change, allowed = (power - before, up) if power > before else (before - power, down)
            elif now:
                change, allowed = power, min(start, unit.p_min_mw + up)
            else:
                change, allowed = before, min(stop, unit.p_min_mw + down)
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
