"""Where a schedule finds the grid weak: the plants of each binding mode, and the machines that
run only to support them."""

from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.audit.index.draws import index_at
from jaxdrsc.audit.index.modes import Mode, weak_modes
from jaxdrsc.audit.operation.breaches import reserve_needed
from jaxdrsc.audit.operation.costs import running_cost
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.runtime.threads import few_at_a_time, one_blas_thread
from jaxdrsc.stability.contingencies import Contingencies, contingencies
from jaxdrsc.stability.requirement import Requirement, index_requirement
from jaxdrsc.stability.worst_point.ellipsoid import is_large
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points
from jaxdrsc.study.record import Record
from jaxdrsc.study.units import column

_LEAST_SHARE, _COVERED = 0.05, 0.9
# A plant that is curtailed to nothing is given a trace of output, so that its mode can be seen.
_TRACE = 1e-7
_ALIKE = 0.85
_ROUND_OFF, _LEAST_MWH = 1e-4, 0.01


@dataclass(frozen=True)
class Plant:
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
    """Binding modes of like shape. `least_index` is their lowest value, k_η deviations out."""

    hours: tuple[int, ...]
    least_index: float
    plants: tuple[Plant, ...]


@dataclass(frozen=True)
class Support:
    """`extra_cost` is what running in `hours` costs above the energy that could replace it."""

    name: str
    bus: int
    hours: tuple[int, ...]
    extra_cost: float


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


@one_blas_thread()
def find_weak_spots(
    study: Study, record: Record, rows: np.ndarray, progress: Progress = silent
) -> WeakSpots:
    """`rows` are the rows of the record to examine, one for each hour."""
    points, intact = record.points(study), index_requirement(study)
    power = points.power_mw
    available = record.availability[:, study.is_farm] * column(study.farms, "p_max_mw")
    # What a store holds back is not curtailed.
    available = np.where(column(study.farms, "energy_mwh") > 0, power, available)
    power = np.maximum(power, _TRACE * available)
    traced = replace(points, power_mw=power)
    binding: list[_Binding] = []
    extra: dict[int, dict[int, float]] = {}
    is_slow = intact.is_coupled and is_large(study)

    def examine(row: int) -> tuple[list[Mode], dict[int, float]]:
        judged = modes = weak_modes(intact, traced[row])
        if is_slow:  # each point then takes a dense inverse
            judged = [mode for mode in modes if mode is modes[0] or mode.binds(study.limit)]
        p = np.array([study.uncertainty.mean, *(mode.p for mode in judged)])
        return modes, _only_for_stability(intact, points[row], record, row, p)

    examined = few_at_a_time(examine, rows, is_slow)
    for number, row in enumerate(rows, 1):
        progress(f"finding the weak spots of hour {number} of {len(rows)}")
        modes, costs = next(examined)
        for mode in modes:
            if mode.binds(study.limit) and mode.participation.any():
                full = mode.participation * np.maximum(available[row] / power[row].clip(1e-100), 1)
                binding.append(_Binding(row, mode, full / full.sum()))
        for i, cost in costs.items():
            extra.setdefault(i, {})[int(record.hour[row])] = cost
    spots = [_spot(study, record.hour, power, available, group) for group in _alike(binding)]
    machines = [
        Support(study.units[i].name, study.units[i].bus, tuple(costs), sum(costs.values()))
        for i, costs in extra.items()
    ]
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


def _limited_by_network(
    study: Study, record: Record, rows: np.ndarray, available_mw: np.ndarray
) -> np.ndarray:
    """Those rows whose available output breaks the limit even with every source online."""
    if not (study.is_coupled and len(rows)):
        return rows[:0]
    power_mw = record.power_mw.copy()
    power_mw[:, study.is_farm] = available_mw
    points = replace(record, online=np.ones_like(record.online), power_mw=power_mw).points(study)
    modes = (
        contingencies(study)
        .ellipsoid(0)
        .weakest(points[rows], safety_factor(study), 1, study.limit, 1e-6)
    )
    return rows[modes.gscr[:, 0] < study.limit * (1 - _ROUND_OFF)]


def _alike(binding: list[_Binding]) -> list[list[_Binding]]:
    """A mode joins the group that it overlaps most, if that is enough. Modes are compared at full
    output, since which plant an hour curtails is often a matter of indifference."""
    groups: list[list[_Binding]] = []
    totals: list[np.ndarray] = []
    for found in binding:
        overlap = [np.sqrt(total / total.sum() * found.uncurtailed).sum() for total in totals]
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
    plants: list[Plant] = []
    for i in np.argsort(-np.maximum(shares, uncurtailed), kind="stable"):
        covered = sum(plant.participation for plant in plants) >= _COVERED
        if covered and max(shares[i], uncurtailed[i]) < _LEAST_SHARE:
            break
        plants.append(Plant(study.farms[i].name, study.farms[i].bus, *facts[i]))
    return Spot(tuple(hour[rows].tolist()), min(found.mode.value for found in group), tuple(plants))


def _only_for_stability(
    intact: Requirement, point: Points, record: Record, row: int, p: np.ndarray
) -> dict[int, float]:
    """The machines that the hour's energy would be cheaper without, and the index would not bear
    losing, with their extra cost. Each is taken out alone, and judged at the rows of `p`."""
    study = intact.study
    least, units = study.limit - _ROUND_OFF * abs(study.limit), np.flatnonzero(study.is_source)
    optional = np.flatnonzero((point.online > 0) & ~column(study.sources, "must_run").astype(bool))
    if not len(optional):
        return {}
    if intact.is_coupled:
        values = np.vstack([_without_each(study).ratios(point[None], p=at) for at in p])
    else:
        values = np.full((len(p), 1 + len(units)), np.inf)
        for place in (0, *(1 + optional)):
            online = point.online * (np.arange(len(units)) != place - 1)
            values[:, place] = index_at(intact, replace(point, online=online), p)
    stable = values[:, 0] >= least
    needed = [i for i in optional if stable[0] and not (values[stable, 1 + i] >= least).all()]
    costs = _extra_costs(study, record, row, units[needed].tolist()) if needed else {}
    return {i: cost for i, cost in costs.items() if cost > 0}


@lru_cache(maxsize=2)
def _without_each(study: Study) -> Contingencies:
    return Contingencies.of(index_requirement(study), study.elements.of_sources, study.limit)


def _extra_costs(study: Study, record: Record, row: int, chosen: list[int]) -> dict[int, float]:
    """Each unit's cost in the hour, less that of its energy from the others' spare capacity in
    merit order. It is −inf if they could not supply that energy and still hold the reserve."""
    units, power = study.units, record.power_mw[row]
    spare = record.online[row] * record.availability[row] * column(units, "p_max_mw") - power
    spare = np.where(column(units, "energy_mwh") > 0, 0.0, spare.clip(0))
    now, then = (
        np.array([running_cost(u, mw) for u, mw in zip(units, at, strict=True)])
        for at in (power, power + spare)
    )
    price = (then - now) / np.where(spare > 0, spare, 1.0)
    order = np.argsort(price, kind="stable")
    holds_reserve = np.array([units[j].kind == "sg" for j in order])
    needed, costs = reserve_needed(study, record)[row], {}
    for i in chosen:
        others = spare[order] * (order != i)
        taken = np.diff(np.minimum(np.cumsum(others), power[i]), prepend=0.0)
        is_replaced = others.sum() >= power[i] and (others - taken) @ holds_reserve >= needed - 1e-9
        costs[i] = float(now[i] - price[order] @ taken) if is_replaced else -np.inf
    return costs
