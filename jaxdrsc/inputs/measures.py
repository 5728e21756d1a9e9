"""A row of units of measure under the header: what each one does to its column's numbers."""

import re

from jaxdrsc.inputs.numbers import CURRENCY, narrow

MEGAWATTS = {"kw": 1e-3, "mw": 1.0, "mwh/h": 1.0, "mwh": 1.0, "gw": 1e3}
_HOURS = dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 1.0)
_HOURS |= dict.fromkeys(("min", "minutes"), 1 / 60)
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3}
_FRACTIONS = dict.fromkeys(("pu", "perunit", "0-1", "1", "fraction", "cf"), 1.0) | {"%": 0.01}
# By the end of a column's name; ¤ is any currency. A column with another name holds fractions.
_SCALES = {
    "_mw_per_h": {"mw/h": 1.0, "mw/hr": 1.0, "mw/hour": 1.0, "mw/min": 60.0},
    "_mw": MEGAWATTS,
    "_mwh": {"kwh": 1e-3, "mwh": 1.0, "gwh": 1e3},
    "_mva": {"kva": 1e-3, "mva": 1.0},
    "_mvar": {"kvar": 1e-3, "mvar": 1.0},
    "_h": _HOURS,
    "inertia_s": dict.fromkeys(("s", "sec", "mws/mva", "mj/mva"), 1.0),
    **dict.fromkeys(("td1_s", "tq1_s", "td2_s", "tq2_s"), _SECONDS),
    "marginal_cost": {"¤/mwh": 1.0, "¤": 1.0, "¤/kwh": 1e3},
    "no_load_cost": {"¤/h": 1.0, "¤/hr": 1.0, "¤": 1.0, "k¤/h": 1e3},
    "startup_cost": {"¤": 1.0, "¤/start": 1.0, "k¤": 1e3},
    "shutdown_cost": {"¤": 1.0, "¤/stop": 1.0, "k¤": 1e3},
}
_LABELS = ("bus", "hour", "year", "month", "day", "minute", "date", "node", "parent")


def measure_key(text: object) -> str:
    """`[€/MWh]` becomes `¤/mwh`, and a dash nothing."""
    key = re.sub(r"[\s.()\[\]]", "", CURRENCY.sub("¤", narrow(str(text)))).casefold()
    return key.replace("–", "-").replace("¤per", "¤/").strip("-—")


def scale_of(column: str, measure: str) -> float:
    """The factor into the column's own unit. One that does not suit it raises ValueError."""
    key = measure_key(measure)
    if not key or column in _LABELS:
        return 1.0
    scales = next((s for end, s in _SCALES.items() if column.endswith(end)), _FRACTIONS)
    if key not in scales:
        suitable = ", ".join(scales).replace("¤", "$")
        raise ValueError(
            f"{column} is in '{measure}' by the row of units; convert it to one of {suitable}"
        )
    return scales[key]
