"""The demand and weather of each scenario, worked out from the study without the scheduler."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxdrsc.audit.operation.ac import AcCheck
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record, hourly_record
from jaxdrsc.study.units import column

_WEATHER = ("demand_mw", "availability")


class Node(NamedTuple):
    """The relative errors of demand and wind are `inherited` at a branch and driven by `shock`."""

    hour: int
    parent: int
    probability: float
    branched_at: int
    inherited: np.ndarray
    shock: np.ndarray

    def errors(self, persistence: float) -> np.ndarray:
        memory = persistence ** (self.hour - self.branched_at + 1)
        return memory * self.inherited + np.sqrt(1 - memory**2) * self.shock


def scenario_nodes(study: Study) -> list[Node]:
    """In the order of scenarios.csv: by hour, then by parent, then by quantile."""
    given = study.settings.scenarios
    quantiles, calm = np.array(given.quantiles), np.zeros(2)
    shares = np.diff([0, *(quantiles[1:] + quantiles[:-1]) / 2, 1])
    demand, wind = (
        error if isinstance(error, tuple) else sign * error * ndtri(quantiles)
        for error, sign in ((given.demand_error, 1), (given.wind_error, -1))
    )
    nodes, first = [Node(0, -1, 1.0, 0, calm, calm)], 0
    for hour in range(1, study.hours):
        parents, first = list(enumerate(nodes[first:], first)), len(nodes)
        for number, parent in parents:
            if hour not in given.branch_hours or study.settings.schedule.window_h:
                nodes.append(parent._replace(hour=hour, parent=number))
                continue
            inherited = parent.errors(given.persistence)
            nodes += [
                Node(hour, number, parent.probability * share, hour, inherited, shock)
                for share, shock in zip(shares, np.column_stack([demand, wind]), strict=True)
            ]
    return nodes


def scenario_record(
    study: Study, nodes: list[Node], online: np.ndarray, power_mw: np.ndarray
) -> Record:
    hour, parent, probability = (np.array([node[i] for node in nodes]) for i in range(3))
    persistence = study.settings.scenarios.persistence
    demand, wind = (1 + np.array([node.errors(persistence) for node in nodes])).clip(0).T
    weather = np.where([unit.is_wind for unit in study.units], wind[:, None], 1.0)
    availability = (study.profiles.availability(study.units)[hour] * weather).clip(max=1)
    demand_mw = study.profiles.demand_mw[hour] * demand
    return Record(hour, parent, probability, demand_mw, availability, online, power_mw)


def in_likeliest_scenario(study: Study, record: Record) -> Record:
    """A record with one row an hour, under the demand and weather of the most probable scenario."""
    nodes, path = scenario_nodes(study), [0]
    children: dict[int, list[int]] = {}
    for number, node in enumerate(nodes):
        children.setdefault(node.parent, []).append(number)
    while path[-1] in children:
        path.append(max(children[path[-1]], key=lambda number: nodes[number].probability))
    alone = [nodes[n]._replace(parent=hour - 1, probability=1.0) for hour, n in enumerate(path)]
    likeliest = scenario_record(study, alone, record.online, record.power_mw)
    return replace(record, demand_mw=likeliest.demand_mw, availability=likeliest.availability)


def single_path_record(
    study: Study, online: np.ndarray, power_mw: np.ndarray, **stated: Any
) -> Record:
    """A table with one row an hour follows the profiles, or else the most probable scenario, as
    the schedule.csv of a stochastic run does. It is held to whichever it fits better."""

    def misfit_mw(record: Record) -> tuple[float, float]:
        check = AcCheck(study, record) if study.settings.schedule.ac else None
        if check:
            record = replace(record, island_losses_mw=np.nan_to_num(check.island_losses_mw))
        excess = record.power_mw - record.availability * column(study.units, "p_max_mw")
        unserved_mw = record.unserved_mw(study)
        impossible = excess.clip(0).sum(axis=1) - unserved_mw.clip(max=0).sum(axis=1)
        if record.connected_mw is not None:  # less wind needs more converters for the same output
            unstated = record.farms_connected_mw(study) - record.connected_mw[:, study.is_farm]
            impossible += np.nansum(unstated.clip(0), axis=1) * bool(study.converters)
        if check and (mvar := record.q_mvar) is not None:  # and those have more Mvar
            impossible += np.nansum(np.abs(mvar - mvar.clip(*check.mvar_ranges)), axis=1)
        return round(impossible.max(), 1), np.abs(unserved_mw).sum()

    forecast = replace(hourly_record(study, online, power_mw), **stated)
    likeliest = in_likeliest_scenario(study, forecast)
    if all(np.array_equal(*(getattr(r, name) for r in (forecast, likeliest))) for name in _WEATHER):
        return forecast
    return min(forecast, likeliest, key=misfit_mw)
