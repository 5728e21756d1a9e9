"""Where a synchronous condenser would save most: ranked by the multipliers, then solved for."""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.study.checks.security import are_terminals
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import Unit

_RANKED = 10
_LEAST_WORTH = 1e-9


class Site(NamedTuple):
    """Currency per hour. The worths are means over the hours, for one more MVA of fault level.

    `saving_per_h` is from solving again with the condenser, and may be out by `within_per_h`.
    """

    bus: int
    worth_per_mva: float
    relaxed_worth_per_mva: float = np.nan
    predicted_per_h: float = np.nan
    saving_per_h: float = np.nan
    within_per_h: float = np.nan


def needs_relaxed_worth(schedule: Schedule, worth: np.ndarray) -> bool:
    has_worth = (schedule.record.weight @ worth > _LEAST_WORTH).any()
    return bool(schedule.study.settings.strength.condenser_mva) or not has_worth


def ranked_sites(
    schedule: Schedule, worth: np.ndarray, relaxed_worth: np.ndarray | None
) -> list[Site]:
    """A condenser both frees wind and lets machines stop. The held commitment sees only the
    first, and the relaxation blurs the second, so a site is ranked by the mean of the two."""
    study, given, network = schedule.study, schedule.study.settings.strength, schedule.study.network
    held = schedule.record.weight @ worth
    relaxed, score = np.full(len(held), np.nan), held
    if relaxed_worth is not None:
        relaxed = schedule.record.weight @ relaxed_worth
        score = np.where(np.isnan(relaxed), held, (held + relaxed) / 2)
    allowed = np.isin(network.buses, given.buses) if given.buses else network.buses >= 0
    rows = np.flatnonzero(allowed & (score > _LEAST_WORTH))
    rows = rows[np.argsort(-score[rows].round(9), kind="stable")]
    # Buses that ties join are one site.
    rows = rows[np.sort(np.unique(network.node[rows], return_index=True)[1])]
    fault_mva = (given.condenser_mva or np.nan) / given.condenser_x_own_pu
    sites = (
        Site(int(network.buses[row]), held[row], relaxed[row], fault_mva * score[row])
        for row in rows
        if are_terminals(study, [int(network.buses[row])])
    )
    return list(islice(sites, max(_RANKED, given.confirm)))


def with_condenser(study: Study, bus: int) -> Study:
    """It always runs and costs nothing. Its reactance is as uncertain as `uncertainty.cv` says,
    independently of the others, and it can trip if all sources can."""
    given, name = study.settings.strength, "new condenser"
    assert given.condenser_mva
    while name in (unit.name.casefold() for unit in study.units):
        name += "+"
    x_pu = given.condenser_x_own_pu * study.network.base_mva / given.condenser_mva
    units = (*study.listed_units, Unit(name, "sg", bus, 0.0, x_pu=x_pu, must_run=True))
    settings, given_matrix = study.settings, study.settings.uncertainty.correlation
    if given_matrix is not None:
        count = len(given_matrix) if np.ndim(given_matrix) else study.uncertainty.reactances
        place = len(study.sources)
        matrix = np.array(np.broadcast_to(given_matrix, (count, count)), dtype=float)
        matrix = np.insert(np.insert(matrix, place, 0.0, axis=0), place, 0.0, axis=1)
        np.fill_diagonal(matrix, 1.0)
        uncertainty = settings.uncertainty.model_copy(update={"correlation": matrix.tolist()})
        settings = settings.model_copy(update={"uncertainty": uncertainty})
    return replace(study, listed_units=units, settings=settings)


def with_condenser_online(plan: Plan) -> Plan:
    """The plan as a hint for the study with one more unit."""
    run = plan.record
    assert run is not None
    online = np.column_stack([run.online, np.ones(len(run), dtype=int)])
    power_mw = np.column_stack([run.power_mw, np.zeros(len(run))])
    return replace(plan, record=replace(run, online=online, power_mw=power_mw))
