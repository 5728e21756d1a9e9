"""A schedule's outages and rules, hour by hour."""

import numpy as np
import pandas as pd

from jaxdrsc.audit.index.outages import first_least
from jaxdrsc.audit.verdict import Audit
from jaxdrsc.schedules.hourly_tables import with_times
from jaxdrsc.schedules.pricing import Pricing
from jaxdrsc.stability.contingencies import Contingencies, contingencies
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.points import Points

# An outage binds if it has a price, or leaves the index less than this far above its limit.
NEAR_LIMIT = 0.01
_MOST_AN_HOUR = 10
_AT_THE_LIMIT, _LEAST_PRICE = 1e-4, 1e-6
OUTAGE_COLUMNS = ("hour", "outage", "index", "index_worst", "violation_rate", "binds", "price")
RULE_COLUMNS = ("hour", "rule", "value", "limit", "where", "binds", "price", "relaxed_price")


def outage_table(audit: Audit, pricing: Pricing) -> pd.DataFrame:
    """Each hour's worst outage. With security, the worst listed one and those that bind or fail."""
    return with_times(audit.study, _outage_table(audit, pricing))


def _outage_table(audit: Audit, pricing: Pricing) -> pd.DataFrame:
    study, rows = audit.study, audit.record.central
    hour = audit.record.hour[rows]
    if not study.has_network:
        return pd.DataFrame(columns=OUTAGE_COLUMNS)
    if not study.outages:
        worst = [audit.worst_outages[row] for row in rows]
        found = [(one.hour, one.name, one.index, False) for one in worst if one.index < np.inf]
        table = pd.DataFrame(found, columns=[*OUTAGE_COLUMNS[:3], "binds"])
        return table.reindex(columns=OUTAGE_COLUMNS)
    points, cases = audit.record.points(study)[rows], contingencies(study).outaged
    radius, limit = safety_factor(study), study.security_limit
    names, rates = np.array([one.outage.name for one in cases]), audit.rates.rate[rows, 1:]
    # These are exact near each hour's least and near the limit, and elsewhere only above those.
    robust = cases.ratios(points, radius, below=None)
    if (is_near := robust.min(axis=1) < limit * (1 + NEAR_LIMIT)).any():
        robust[is_near] = cases.ratios(points[is_near], radius, 1 + NEAR_LIMIT)
    prices = pricing().outages[rows] if study.is_coupled else np.full(rates.shape, np.nan)
    aimed = robust if pricing.case.robust else cases.ratios(points, below=1 + NEAR_LIMIT)
    is_tight = (prices > _LEAST_PRICE) | (aimed < limit * (1 + NEAR_LIMIT))
    binds = pricing.case.holds_index & is_tight
    order = np.lexsort((robust.round(9), ~(prices > _LEAST_PRICE)), axis=1)
    shown = (binds | (rates > 0)) & (np.argsort(order, axis=1) < _MOST_AN_HOUR)
    shown[np.arange(len(rows)), first_least(robust)] = True
    row, place = np.nonzero(shown)
    at_mean, worst_found = (_followed(cases, points[row], place, far) for far in (0.0, radius))
    cells = at_mean, worst_found, *(part[row, place] for part in (rates, binds, prices))
    table = pd.DataFrame(dict(zip(OUTAGE_COLUMNS, (hour[row], names[place], *cells), strict=True)))
    table = table[np.isfinite(at_mean)]
    return table.sort_values(["hour", "index_worst"], kind="stable", ignore_index=True)


def _followed(
    cases: Contingencies, points: Points, places: np.ndarray, radius: float
) -> np.ndarray:
    """The least index found within the radius, for each point after its own outage."""
    values = np.zeros(len(places))
    for place in np.unique(places).tolist():
        rows = places == place
        modes = cases.ellipsoid(place).weakest(cases[0].by_pattern(points[rows]), radius)
        values[rows] = modes.gscr.reshape(rows.sum(), -1).min(axis=1)
    return values


def rule_table(audit: Audit, pricing: Pricing) -> pd.DataFrame:
    """A rule binds if it is at its limit, or has a price with or without the commitment held."""
    rows, parts = audit.record.central, []
    for check, reading in audit.rule_readings.items():
        prices = [pricing(held, of_fit=True).rules[check.key][rows] for held in (True, False)]
        binds = (reading.room[rows] < _AT_THE_LIMIT) | (np.fmax(*prices) > _LEAST_PRICE)
        facts = (reading.value[rows], reading.limit[rows], np.array(reading.where)[rows])
        cells = audit.record.hour[rows], check.key, *facts, binds, *prices
        parts.append(pd.DataFrame(dict(zip(RULE_COLUMNS, cells, strict=True))))
    table = pd.concat(parts or [pd.DataFrame(columns=RULE_COLUMNS)])
    return with_times(audit.study, table.sort_values("hour", kind="stable", ignore_index=True))
