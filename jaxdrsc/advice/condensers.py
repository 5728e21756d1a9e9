"""Where a synchronous condenser would save most: ranked by the multipliers, then solved for."""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.study.candidates import with_units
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
    return with_units(study, [Unit(name, "sg", bus, 0.0, x_pu=x_pu, must_run=True)])


def with_condenser_online(study: Study, plan: Plan) -> Plan:
    """The plan as a hint for the study with one more unit."""
    run = plan.record
    assert run is not None
    place = int((~study.is_terminal).sum())
    online, power_mw = np.insert(run.online, place, 1, 1), np.insert(run.power_mw, place, 0.0, 1)
    return replace(plan, record=replace(run, online=online, power_mw=power_mw))
