"""The worst single outage of a schedule, and how it fares after those that its study lists."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.distribution.worst import WorstDistribution, worst_distribution, worst_rates
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.stability.outages.contingencies import Contingencies, secured
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage
from jaxdrsc.study.views import after, with_reactances_only
from jaxdrsc.uncertainty.ambiguity import safety_factor

_PROOFS_AT_ONCE = 12
_RIVAL, _MOST_RIVALS = 1.005, 3


@dataclass(frozen=True)
class WorstOutage:
    """After the outage `name`, the index in `hour` is `index` at the mean reactances."""

    name: str
    hour: int
    index: float


class Tight(NamedTuple):
    """The rows in which one outage comes nearest to the limit, and what survives it in them."""

    outage: Outage
    view: Study
    rows: np.ndarray
    online: np.ndarray
    power_mw: np.ndarray


@lru_cache(maxsize=2)
def _every_outage(study: Study) -> Contingencies:
    """Of each source and each branch, whatever the study lists."""
    return Contingencies(with_reactances_only(study), study.elements.named("all"))


def worst_outages(
    study: Study, online: np.ndarray, power_mw: np.ndarray, hour: np.ndarray
) -> list[WorstOutage]:
    """For each row. Its index is infinite if no gfl unit produces."""
    cases, found = _every_outage(study), []
    for start in range(0, len(hour), 256):
        rows = slice(start, start + 256)
        values = cases.ratios(online[rows], power_mw[rows])
        facts = zip(first_least(values), hour[rows], values.min(axis=1), strict=True)
        found += [WorstOutage(cases.outages[i].name, int(h), float(value)) for i, h, value in facts]
    return found


def first_least(values: np.ndarray) -> np.ndarray:
    """Along the last axis. A machine and its transformer tie, and round-off should not choose."""
    return np.argmax(values <= values.min(axis=-1, keepdims=True) * (1 + 1e-9), axis=-1)


def tightest_outages(study: Study, online: np.ndarray, power_mw: np.ndarray) -> list[Tight]:
    """For each row, the listed outage that leaves the least index k_η deviations out, and a few
    that are as near to the limit. Searches over distributions are too slow to take them all."""
    if not study.outages:
        return []
    values = secured(study).ratios(online, power_mw, safety_factor(study))
    order = np.argsort(values, axis=1, kind="stable")
    ranked = np.take_along_axis(values, order, axis=1)
    is_new = np.insert(ranked[:, 1:] > ranked[:, :-1] * (1 + 1e-12), 0, True, axis=1)
    is_near = ranked <= _RIVAL * np.minimum(ranked[:, :1], study.security_limit)
    taken = is_new & is_near & (is_new.cumsum(axis=1) <= _MOST_RIVALS)
    taken[:, 0], found = True, []
    for place in np.unique(order[taken]):
        outage, rows = study.outages[place], np.nonzero(taken & (order == place))[0]
        points = outage.surviving(online[rows], power_mw[rows])
        found.append(Tight(outage, after(study, outage), rows, *points))
    return found


def secure_worst_rates(
    study: Study, online: np.ndarray, power_mw: np.ndarray, progress: Progress = silent
) -> np.ndarray:
    """`worst_rates`, intact or after an outage."""
    rates = worst_rates(study, online, power_mw, progress)
    for tight in tightest_outages(study, online, power_mw):
        found = worst_rates(tight.view, tight.online, tight.power_mw, progress)
        rates[tight.rows] = np.maximum(rates[tight.rows], found)
    return rates


def secure_worst_distribution(
    study: Study, online: np.ndarray, power_mw: np.ndarray, hour: np.ndarray, progress: Progress
) -> WorstDistribution:
    """`worst_distribution`, intact or after an outage."""
    found = [worst_distribution(study, online, power_mw, hour, progress)]
    for outage, view, rows, *points in tightest_outages(study, online, power_mw):
        worst = worst_distribution(view, points[0], points[1], hour[rows], progress)
        found.append(replace(worst, outage=outage.name))
    return max(found, key=lambda one: one.violation_rate)


def proven_after_outages(
    study: Study, online: np.ndarray, power_mw: np.ndarray, progress: Progress = silent
) -> float:
    """The index is at least this in each row, after each listed outage, for every p within k_η."""
    cases, radius, least = secured(study), safety_factor(study), np.inf
    order = np.argsort(cases.ratios(online, power_mw, radius).min(axis=1))
    for start in range(0, len(order), _PROOFS_AT_ONCE):
        progress(f"auditing: proving the outages of hour {start + 1} of {len(order)}")
        rows = order[start : start + _PROOFS_AT_ONCE]
        least = min(least, cases.least(online[rows], power_mw[rows], radius, least)[0].proven.min())
    return float(least)
