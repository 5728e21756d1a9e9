"""The operators' rules, recomputed from their definitions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.record import Record
from jaxdrsc.stability.outages.contingencies import fault_levels
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT
from jaxdrsc.study.units import column
from jaxdrsc.uncertainty.ambiguity import safety_factor

_ROUND_OFF = 1e-6


class Reading(NamedTuple):
    """One rule in each row, at the bus or the unit, `where`, that comes nearest to its limit.

    `room` is the fraction of the limit that is left, and `lenient` the same with the outputs'
    rounding in the schedule's favour.
    """

    rule: str
    value: np.ndarray
    limit: np.ndarray
    where: list[str]
    room: np.ndarray
    lenient: np.ndarray


_SENTENCES = {
    "fault_level_mva": ("fault level", "{where} has {value:,.1f} MVA, below {limit:,g}"),
    "inertia_mws": ("inertia", "{value:,.1f} MWs are online, below {limit:,g}"),
    "rocof_hz_per_s": ("RoCoF", "losing {where} gives {value:.4f} Hz/s, above {limit:g}"),
    "non_synchronous_share": ("non-synchronous share", "it is {value:.2%}, above {limit:.2%}"),
}
TITLES = {rule: title for rule, (title, _) in _SENTENCES.items()}


def rule_readings(study: Study, record: Record, tolerance_mw: float) -> list[Reading]:
    readers = {
        "fault_level_mva": _fault_level,
        "inertia_mws": _inertia,
        "rocof_hz_per_s": _rocof,
        "non_synchronous_share": _share,
    }
    return [readers[rule](study, record, tolerance_mw) for rule in study.settings.rules.in_force]


def broken_rules(readings: list[Reading]) -> Iterator[tuple[np.integer, str, str]]:
    for found in readings:
        title, sentence = _SENTENCES[found.rule]
        for row in np.flatnonzero(found.lenient < -_ROUND_OFF):
            facts = {name: getattr(found, name)[row] for name in ("where", "value", "limit")}
            yield row, title, sentence.format(**facts)


def _fault_level(study: Study, record: Record, _: float) -> Reading:
    """At the worst reactances within k_η, and after the worst listed outage."""
    (cases, asked), buses = fault_levels(study), list(study.settings.rules.fault_level_mva or ())
    statuses, kind = np.unique(record.online[:, study.is_source], axis=0, return_inverse=True)
    points = statuses.repeat(len(asked), axis=0), np.tile(asked, (len(statuses), 1))
    proof, worst = cases.least(*points, safety_factor(study))
    ratios, worst = (part.reshape(len(statuses), -1)[kind] for part in (proof.found, worst))
    bus, rows = ratios.argmin(axis=1), np.arange(len(kind))
    where = [
        f"bus {buses[i]}" + f" after the outage of {outage.name}" * (outage is not INTACT)
        for i, outage in zip(bus, (cases.outages[j] for j in worst[rows, bus]), strict=True)
    ]
    limit, room = asked.diagonal()[bus], ratios[rows, bus] - 1
    return Reading("fault_level_mva", ratios[rows, bus] * limit, limit, where, room, room)


def _stored_mws(study: Study, record: Record) -> np.ndarray:
    return record.online * column(study.units, "inertia_mws")


def _inertia(study: Study, record: Record, _: float) -> Reading:
    value = _stored_mws(study, record).sum(axis=1)
    limit = np.full(len(value), study.settings.rules.inertia_mws)
    return Reading("inertia_mws", value, limit, [""] * len(value), *[value / limit - 1] * 2)


def _rocof(study: Study, record: Record, tolerance_mw: float) -> Reading:
    """f₀·P/(2·H), where H is the inertia that is left without the unit."""
    rules, stored = study.settings.rules, _stored_mws(study, record)
    assert rules.frequency_hz
    left = (stored.sum(axis=1, keepdims=True) - stored).round(6)

    def rates(lost_mw: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(lost_mw > 1e-6, rules.frequency_hz * lost_mw / (2 * left), 0.0)

    each, limit = rates(record.power_mw), np.full(len(left), rules.rocof_hz_per_s)
    where = [study.units[i].name for i in each.argmax(axis=1)]
    value, least = each.max(axis=1), rates(record.power_mw - tolerance_mw).max(axis=1)
    return Reading("rocof_hz_per_s", value, limit, where, 1 - value / limit, 1 - least / limit)


def _share(study: Study, record: Record, tolerance_mw: float) -> Reading:
    """Its room is in shares of the supply, since the limit may be 0."""
    given = record.power_mw.clip(0)
    inverters, total = given @ [unit.kind != "sg" for unit in study.units], given.sum(axis=1)
    limit = np.full(len(total), study.settings.rules.non_synchronous_share)
    slack_mw = tolerance_mw * np.sqrt(len(study.units))
    value, least = (mw / total.clip(1e-9) for mw in (inverters, inverters - slack_mw))
    return Reading(
        "non_synchronous_share", value, limit, [""] * len(total), limit - value, limit - least
    )
