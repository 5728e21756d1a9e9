"""Where a schedule finds the grid weak: the plants of each binding mode, and the machines that
run only to support them."""

from collections import Counter
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.audit.index.draws import index_at
from jaxdrsc.audit.index.modes import NEAR_LIMIT, Mode, weak_modes
from jaxdrsc.audit.index.outages import first_least
from jaxdrsc.audit.operation.breaches import reserve_needed
from jaxdrsc.audit.operation.costs import running_cost
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.stability.contingencies import Contingencies, contingencies
from jaxdrsc.stability.requirement import Requirement, index_requirement
from jaxdrsc.stability.worst_point.backends import backend_of
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points
from jaxdrsc.study.record import Record
from jaxdrsc.study.units import column

# A spot lists plants until they have this much participation, and any other with this share.
_COVERED = 0.9
_LEAST_SHARE = 0.05
# A plant that is curtailed to nothing is given a trace of output, so that its mode can be seen.
_TRACE = 1e-7
# Modes whose participations overlap so much are one spot.
_ALIKE = 0.85
# An outage weakens the grid if it leaves less than this share of the intact index.
_WEAKENED = 0.99
# On a large grid each outage takes a factorisation, so an hour examines only so many.
_MOST_OUTAGES_IF_SLOW = 12
_ROUND_OFF = 1e-4
_LEAST_MWH = 0.01


@dataclass(frozen=True)
class WeakPlant:
    """A gfl unit in one weak spot. The energies are summed over that spot's hours.

    `participation_uncurtailed` is its share of the same mode if every unit gave all it could.
    """

    name: str
    bus: int
    participation: float
    participation_uncurtailed: float
    available_mwh: float
    curtailed_mwh: float


@dataclass(frozen=True)
class Spot:
    """Binding modes of like shape. `least_index` is their lowest value, k_η deviations out.

    They bind in the intact grid, or else after outages, of which `outage` gives that value.
    """

    hours: tuple[int, ...]
    least_index: float
    plants: tuple[WeakPlant, ...]
    outage: str | None = None


@dataclass(frozen=True)
class Support:
    """`extra_cost` is what running in `hours` costs above the energy that could replace it.

    If only an outage needs it in some of them, `outage` is the one that does so most often.
    """

    name: str
    bus: int
    hours: tuple[int, ...]
    extra_cost: float
    outage: str | None = None


@dataclass(frozen=True)
class WeakSpots:
    """In the `network_hours`, no commitment is strong enough for all the available output."""

    hours_examined: int
    modes: tuple[Spot, ...]
    stability_machines: tuple[Support, ...]
    network_hours: tuple[int, ...] = ()
    network_curtailed_mwh: float = 0.0

    def summary(self) -> dict[str, Any]:
        return asdict(self)


class _Binding(NamedTuple):
    row: int
    mode: Mode
    uncurtailed: np.ndarray
    outage: str | None


class _Need(NamedTuple):
    hour: int
    extra_cost: float
    outage: str | None


@one_blas_thread()
def find_weak_spots(
    study: Study, record: Record, rows: np.ndarray, progress: Progress = silent
) -> WeakSpots:
    """`rows` are the rows of the record to examine, one for each hour."""
    points, cases = record.points(study), contingencies(study)
    power = points.power_mw
    available = record.availability[:, study.is_farm] * column(study.farms, "p_max_mw")
    # What a store or a link holds back is not curtailed.
    available = np.where([farm.is_wind for farm in study.farms], available, power)
    power = np.maximum(power, _TRACE * available)
    traced = replace(points, power_mw=power)
    binding: list[_Binding] = []
    needs: dict[int, list[_Need]] = {}
    for number, row in enumerate(rows, 1):
        progress(f"finding the weak spots of hour {number} of {len(rows)}")
        examined, tight = _outages_to_examine(cases, points[row])
        found = {case: weak_modes(case, traced[row]) for case in (cases[0], *tight)}
        for case, modes in found.items():
            for mode in modes:
                if mode.binds(case.limit) and mode.participation.any():
                    full = mode.participation * (available[row] / power[row].clip(1e-100)).clip(1)
                    binding.append(_Binding(row, mode, full / full.sum(), case.outage_name))
        p = np.array([study.uncertainty.mean, *(mode.p for mode in found[cases[0]])])
        for i, need in _only_for_stability(study, examined, points[row], record, row, p).items():
            needs.setdefault(i, []).append(need)
    spots = [_spot(study, record.hour, power, available, group) for group in _alike(binding)]
    machines = [_support(study, i, own) for i, own in needs.items()]
    curtailed_mwh = (available - points.power_mw).clip(0).sum(axis=1)
    curtailed = np.intersect1d(rows, np.flatnonzero(curtailed_mwh > _LEAST_MWH))
    limited = _limited_by_network(study, record, curtailed, available)
    return WeakSpots(
        len(rows),
        tuple(sorted(spots, key=lambda spot: (-len(spot.hours), spot.least_index))),
        tuple(sorted(machines, key=lambda machine: -machine.extra_cost)),
        tuple(record.hour[limited].tolist()),
        round(float(curtailed_mwh[limited].sum()), 3),
    )


def _outages_to_examine(
    cases: Contingencies, point: Points
) -> tuple[Contingencies, list[Requirement]]:
    """The outages against which machines are tested, and those whose modes could add a spot.

    Those bind, and either are the tightest or weaken the grid. Most leave it as it was.
    """
    if not (outaged := cases.outaged):
        return outaged, []
    study = cases[0].study
    ratios = cases.ratios(point[None], safety_factor(study))[0]
    order = np.argsort(ratios[1:], kind="stable")
    order = order[: max((ratios[1:] < _WEAKENED * ratios[0]).sum(), 1)]
    if backend_of(study).is_slow:
        order = order[:_MOST_OUTAGES_IF_SLOW]
        outaged = Contingencies(outaged[place] for place in order)
    order = order[ratios[1 + order] < (1 + NEAR_LIMIT) * study.security_limit]
    return outaged, [cases[1 + place] for place in order]


def _limited_by_network(
    study: Study, record: Record, rows: np.ndarray, available_mw: np.ndarray
) -> np.ndarray:
    """Those rows whose available output breaks the limit even with every source online."""
    if not (study.is_coupled and len(rows)):
        return rows[:0]
    power_mw = record.power_mw.copy()
    power_mw[:, study.is_farm] = available_mw
    points = replace(record, online=np.ones_like(record.online), power_mw=power_mw).points(study)
    cases, radius = contingencies(study), safety_factor(study)
    least = cases.ellipsoid(0).weakest(points[rows], radius, 1, study.limit, 1e-6).gscr[:, 0]
    least = least / study.limit
    if outaged := cases.outaged:
        after = outaged.ratios(points[rows], radius, below=1.0) / outaged.limits
        least = np.minimum(least, after.min(axis=1))
    return rows[least < 1 - _ROUND_OFF]


def _alike(binding: list[_Binding]) -> list[list[_Binding]]:
    """A mode joins the group that it overlaps most, if that is enough. Modes are compared at full
    output, since which plant an hour curtails is often a matter of indifference. Those of the
    intact grid stay apart from those after outages."""
    groups: list[list[_Binding]] = []
    totals: list[np.ndarray] = []
    for found in binding:
        overlap = [
            np.sqrt(total / total.sum() * found.uncurtailed).sum()
            * ((group[0].outage is None) == (found.outage is None))
            for total, group in zip(totals, groups, strict=True)
        ]
        if max(overlap, default=0.0) < _ALIKE:
            groups.append([found])
            totals.append(found.uncurtailed.copy())
        else:
            groups[best := int(np.argmax(overlap))].append(found)
            totals[best] += found.uncurtailed
    return groups


def _spot(
    study: Study,
    hour: np.ndarray,
    power_mw: np.ndarray,
    available_mw: np.ndarray,
    group: list[_Binding],
) -> Spot:
    """It lists the plants that carry most of the mode, and those that would if not curtailed."""
    rows = np.unique([found.row for found in group])
    shares = np.mean([found.mode.participation for found in group], axis=0)
    uncurtailed = np.mean([found.uncurtailed for found in group], axis=0)
    energies = np.array([available_mw[rows], (available_mw - power_mw)[rows].clip(0)]).sum(axis=1)
    facts = np.vstack([shares, uncurtailed, energies.round(3)]).T.tolist()
    plants: list[WeakPlant] = []
    for i in np.argsort(-np.maximum(shares, uncurtailed), kind="stable"):
        covered = sum(plant.participation for plant in plants) >= _COVERED
        if covered and max(shares[i], uncurtailed[i]) < _LEAST_SHARE:
            break
        plants.append(WeakPlant(study.farms[i].name, study.farms[i].bus, *facts[i]))
    least = min(group, key=lambda found: found.mode.value)
    return Spot(tuple(hour[rows].tolist()), least.mode.value, tuple(plants), least.outage)


def _support(study: Study, unit: int, needs: list[_Need]) -> Support:
    hours, costs, outages = zip(*needs, strict=True)
    counts = Counter(filter(None, outages))
    outage = max(counts, key=counts.__getitem__, default=None)
    return Support(study.units[unit].name, study.units[unit].bus, hours, sum(costs), outage)


def _only_for_stability(
    study: Study, outaged: Contingencies, point: Points, record: Record, row: int, p: np.ndarray
) -> dict[int, _Need]:
    """The units that the hour's energy would be cheaper without, and a limit would not bear losing.

    The limits are tried without each alone: the intact grid at the rows of `p`, and then the
    `outaged`. Those that are needed then share the spare capacity that would replace them.
    """
    units, hour = np.flatnonzero(study.is_source), int(record.hour[row])
    optional = np.flatnonzero((point.online > 0) & ~column(study.sources, "must_run").astype(bool))
    costs = _extra_costs(study, record, row, units[optional].tolist())
    if not len(dear := [i for i in optional if costs[units[i]] > 0]):
        return {}
    online = np.tile(point.online, (1 + len(dear), 1))
    online[np.arange(1, len(online)), dear] = 0.0
    points, radius = replace(point[None][[0] * len(online)], online=online), safety_factor(study)
    # Each row of values is one test. Its first column has every machine, and each other lacks one.
    if study.is_coupled:
        tests: list[dict] = [*({"p": at} for at in p), {"radius": radius, "below": 1.0}]
        values = np.vstack([_without_each(study).ratios(point[None], **test) for test in tests])
        values = values[:, np.append(0, np.add(dear, 1))]
    else:
        values = np.column_stack([index_at(contingencies(study)[0], one, p) for one in points])
    holds = values >= study.limit - _ROUND_OFF * abs(study.limit)
    if not holds[0, 0]:
        return {}
    causes: dict[int, str | None] = dict.fromkeys(np.flatnonzero(~holds[holds[:, 0]].all(axis=0)))
    rest = [k for k in range(len(points)) if k not in causes]
    for far in (radius, 0.0) if outaged and len(rest) > 1 else ():
        after = outaged.ratios(points[rest], far, below=1.0) / outaged.limits
        is_held = after[0] >= 1 - _ROUND_OFF
        for k, multiples in zip(rest, np.where(is_held, after, np.inf), strict=True):
            if multiples.min() < 1 - _ROUND_OFF:
                causes.setdefault(k, outaged[int(first_least(multiples))].outage_name)
        if is_held.all():  # whatever fails at the mean has then failed at the radius
            break
    needed = {int(units[dear[k - 1]]): outage for k, outage in causes.items()}
    costs = _extra_costs(study, record, row, list(needed), in_turn=True)
    return {i: _Need(hour, costs[i], outage) for i, outage in needed.items() if costs[i] > 0}


@lru_cache(maxsize=2)
def _without_each(study: Study) -> Contingencies:
    return Contingencies.of(index_requirement(study), study.elements.of_sources, study.limit)


def _extra_costs(
    study: Study, record: Record, row: int, chosen: list[int], in_turn: bool = False
) -> dict[int, float]:
    """Each unit's cost in the hour, less that of its energy from the others' spare capacity in
    merit order. It is −inf if they could not supply that energy and still hold the reserve.

    With `in_turn`, the dearest per MWh comes first, and each that is worth replacing stays
    replaced. No spare capacity is then counted twice.
    """
    units, power = study.units, record.power_mw[row].astype(float)
    spare = record.online[row] * record.availability[row] * column(units, "p_max_mw") - power
    spare = np.where((column(units, "energy_mwh") > 0) | study.is_terminal, 0.0, spare.clip(0))
    now, then = (
        np.array([running_cost(u, mw) for u, mw in zip(units, at, strict=True)])
        for at in (power, power + spare)
    )
    price = (then - now) / np.where(spare > 0, spare, 1.0)
    order = np.argsort(price, kind="stable")
    holds_reserve = np.array([units[j].kind == "sg" for j in order])
    needed, costs = reserve_needed(study, record)[row], {}
    for i in sorted(chosen, key=lambda i: (-now[i] / max(power[i], _LEAST_MWH), i)):
        others = spare[order] * (order != i)
        near = others * (study.in_island[order] @ study.in_island[i])
        taken = np.diff(np.minimum(np.cumsum(near), power[i]), prepend=0.0)
        is_replaced = near.sum() >= power[i] and (others - taken) @ holds_reserve >= needed - 1e-9
        costs[i] = float(now[i] - price[order] @ taken) if is_replaced else -np.inf
        if in_turn and costs[i] > 0:
            spare[order] = others - taken
            power[order] += taken
            now[order] += price[order] * taken
    return costs
