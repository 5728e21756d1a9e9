"""A schedule's outages and rules, hour by hour."""

import numpy as np
import pandas as pd

from jaxdrsc.audit.index.outages import first_least
from jaxdrsc.audit.verdict import Audit
from jaxdrsc.cases.worth import Worth
from jaxdrsc.stability.outages.contingencies import Contingencies, secured
from jaxdrsc.uncertainty.ambiguity import safety_factor

# An outage binds if it has a price, or leaves the index less than this far above its limit.
NEAR_LIMIT = 0.01
_MOST_AN_HOUR = 10
_AT_THE_LIMIT, _LEAST_PRICE = 1e-4, 1e-6
OUTAGE_COLUMNS = ("hour", "outage", "index", "index_worst", "violation_rate", "binds", "price")
RULE_COLUMNS = ("hour", "rule", "value", "limit", "where", "binds", "price", "relaxed_price")


def outage_table(audit: Audit, worth: Worth, rows: np.ndarray) -> pd.DataFrame:
    """Each hour's worst outage. With security, the worst listed one and those that bind or fail."""
    study, hour = audit.study, audit.record.hour[rows]
    if not study.has_network:
        return pd.DataFrame(columns=OUTAGE_COLUMNS)
    if not study.outages:
        worst = [audit.worst_outages[row] for row in rows]
        found = [(one.hour, one.name, one.index, False) for one in worst if one.index < np.inf]
        return pd.DataFrame(found, columns=[*OUTAGE_COLUMNS[:3], "binds"]).reindex(
            columns=OUTAGE_COLUMNS
        )
    online, power = (part[rows] for part in audit.record.operating_points(study))
    cases = secured(study)
    names, at_mean = np.array([o.name for o in cases.outages]), cases.ratios(online, power)
    radius, limit = safety_factor(study), study.security_limit
    robust, rates = cases.ratios(online, power, radius), audit.outage_rates.rate[rows]
    prices = worth.of_outages()[rows] if study.is_gscr else np.full(rates.shape, np.nan)
    is_held = worth.radius is not None
    aimed = robust if np.any(worth.radius) else at_mean
    binds = is_held & ((prices > _LEAST_PRICE) | (aimed < limit * (1 + NEAR_LIMIT)))
    order = np.lexsort((robust.round(9), ~(prices > _LEAST_PRICE)), axis=1)
    shown = (binds | (rates > 0)) & (np.argsort(order, axis=1) < _MOST_AN_HOUR)
    shown[np.arange(len(rows)), first_least(robust)] = True
    row, place = np.nonzero(shown & np.isfinite(at_mean))
    worst_found = _followed(cases, online[row], power[row], place, radius)
    cells = at_mean[row, place], worst_found, *(part[row, place] for part in (rates, binds, prices))
    table = pd.DataFrame(dict(zip(OUTAGE_COLUMNS, (hour[row], names[place], *cells), strict=True)))
    return table.sort_values(["hour", "index_worst"], kind="stable", ignore_index=True)


def _followed(
    cases: Contingencies, online: np.ndarray, power: np.ndarray, places: np.ndarray, radius: float
) -> np.ndarray:
    """The least index found within the radius, for each point after its own outage."""
    values = np.zeros(len(places))
    for place in np.unique(places).tolist():
        rows = places == place
        modes = cases.ellipsoid(place).weakest(*cases.by_pattern(online[rows], power[rows]), radius)
        values[rows] = modes.gscr.reshape(rows.sum(), -1).min(axis=1)
    return values


def rule_table(audit: Audit, worth: Worth, rows: np.ndarray) -> pd.DataFrame:
    """A rule binds if it is at its limit, or has a price with or without the commitment held."""
    parts = []
    for found in audit.rule_readings:
        prices = [worth.of_rules(held)[found.rule][rows] for held in (True, False)]
        binds = (found.room[rows] < _AT_THE_LIMIT) | (np.fmax(*prices) > _LEAST_PRICE)
        facts = (found.value[rows], found.limit[rows], np.array(found.where)[rows])
        cells = audit.record.hour[rows], found.rule, *facts, binds, *prices
        parts.append(pd.DataFrame(dict(zip(RULE_COLUMNS, cells, strict=True))))
    if not parts:
        return pd.DataFrame(columns=RULE_COLUMNS)
    return pd.concat(parts).sort_values("hour", kind="stable", ignore_index=True)
