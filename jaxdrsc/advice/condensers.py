"""Where a synchronous condenser would save most: ranked by the multipliers, then solved for."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdrsc.inputs.candidates import read_candidates
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.study.candidates import built_study
from jaxdrsc.study.checks.security import are_terminals
from jaxdrsc.study.model import Study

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


def site_candidates(study: Study, buses: Sequence[int]) -> pd.DataFrame:
    """A plan's table of candidates, with the study's condenser at each bus and no annual cost."""
    given, taken = study.settings.strength, {unit.name.casefold() for unit in study.units}
    assert given.condenser_mva
    stem = "condenser"
    while any(name.startswith(f"{stem} at ") for name in taken):
        stem = f"new {stem}"
    x_pu = given.condenser_x_own_pu * study.network.base_mva / given.condenser_mva
    same = {"kind": "sg", "p_max_mw": 0, "x_pu": x_pu, "annual_cost": np.nan, "max_count": 1}
    return pd.DataFrame({"name": f"{stem} at {bus}", "bus": bus} | same for bus in buses)


def with_condenser(study: Study, bus: int) -> Study:
    """As a plan would build it."""
    table = site_candidates(study, [bus]).assign(annual_cost=0)
    return built_study(study, read_candidates(table, study, []), (1,))


def with_condenser_online(study: Study, plan: Plan) -> Plan:
    """The plan as a hint for the study with one more unit."""
    run = plan.record
    assert run is not None
    place = int((~study.is_terminal).sum())
    online, power_mw = np.insert(run.online, place, 1, 1), np.insert(run.power_mw, place, 0.0, 1)
    return replace(plan, record=replace(run, online=online, power_mw=power_mw))
