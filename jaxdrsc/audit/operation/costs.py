"""The cost of a schedule, recomputed from the units table."""

import numpy as np

from jaxdrsc.audit.operation.breaches import system_tolerance
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record
from jaxdrsc.study.units import Unit


def operating_cost(study: Study, record: Record) -> float:
    """The expected mean cost per hour."""
    unserved_mw = record.unserved_mw(study)
    shed_mw = np.where(unserved_mw > system_tolerance(study), unserved_mw, 0.0).sum(axis=1)
    hourly = shed_mw * study.settings.schedule.shed_cost + link_costs(study, record).sum(axis=1)
    for i, unit in enumerate(study.units):
        hourly += record.online[:, i] * running_cost(unit, record.power_mw[:, i])
        if unit.is_source:
            hourly += _switching_cost(unit, record, i)
    return float(record.weight @ hourly)


def link_costs(study: Study, record: Record) -> np.ndarray:
    """Rows by links. A neighbour is paid for what it sends, and pays for what reaches it."""
    links = study.links
    flow_mw = links.flow_mw(record.power_mw)
    reaching_mw = np.where(flow_mw < 0, flow_mw * links.column("efficiency"), flow_mw)
    return study.link_prices[record.hour] * np.where(links.start < 0, reaching_mw, np.abs(flow_mw))


def running_cost(unit: Unit, power_mw: np.ndarray) -> np.ndarray:
    """Per hour, while online. Storage pays its marginal cost on what it gives."""
    if unit.cost_curve:
        return np.interp(power_mw, *np.transpose(unit.cost_curve))
    return unit.no_load_cost + unit.marginal_cost * np.maximum(power_mw, 0)


def _switching_cost(unit: Unit, record: Record, i: int) -> np.ndarray:
    was, now = record.was_online(unit, i), record.online[:, i]
    cost = np.where(was > now, unit.shutdown_cost, 0.0)
    off_h = {-1: np.inf if unit.initial_h is None else max(-unit.initial_h, 0)}
    steps = unit.startup_costs or ((0, unit.startup_cost),)
    for row, parent in enumerate(record.parent):
        off_h[row] = 0 if now[row] else off_h[parent] + 1
        if now[row] > was[row]:
            cost[row] = max(
                (c for hours, c in steps if hours <= off_h[parent]), default=steps[0][1]
            )
    return cost
