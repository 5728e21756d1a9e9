"""PyPSA's links between two electrical buses."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.pypsa.components import active, no_counterpart, series, sizes, unread_notes
from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import FileLink

# These match the carriers of buses that are AC, and of those that are DC.
AC, _DC = r"^$|^ac\b|^el|voltage", r"^(?:hv)?dc\b"
_SERIES = ("p_min_pu", "p_max_pu", "efficiency", "marginal_cost", "p_set")
_BACKWARDS = (
    "in PyPSA a link that runs backwards gains what it would lose and earns its marginal_cost, "
    "and here it loses and pays either way"
)
_FUEL = "links with a third bus, or with a bus that is neither AC nor DC, are left out"


def pypsa_links(
    network: Any, numbers: pd.Series, profile: Callable[[str, np.ndarray], str], notes: list[str]
) -> list[FileLink]:
    """`profile` names a column for a link's availability. The columns `kind`, `from_kind` and
    `to_kind` may say what its terminals are."""
    table, carriers = active(network, "links"), network.c.buses.static.carrier
    is_dc = carriers.str.contains(_DC, case=False)
    electrical = carriers.index[is_dc | carriers.str.contains(AC, case=False)]
    further = table.filter(regex=r"^bus([2-9]|\d\d+)$").fillna("").ne("").any(axis=1)
    is_usable = table.bus0.isin(electrical) & table.bus1.isin(electrical) & ~further
    remarks = defaultdict(list, {_FUEL: list(table.index[~is_usable])})
    table = table[is_usable]
    size, links = sizes(network, table, "p_nom", "links", notes), []
    notes += unread_notes(network, "links", table.index, _SERIES)
    hourly = {name: series(network, "links", name, table.index) for name in _SERIES}
    for name, link in table.iterrows():
        own = {key: values[name].to_numpy() for key, values in hourly.items()}
        is_set = np.isfinite(own["p_set"])
        low, high = (np.where(is_set, own["p_set"], size[name] * own[key]) for key in _SERIES[:2])
        reach = np.maximum(np.abs(low), np.abs(high))
        peak, factors = reach.argmax(), reach / (reach.max() or 1.0)
        if np.allclose([low, high], np.outer([low[peak], high[peak]], factors)):
            span, column = (
                (low[peak], high[peak]),
                profile(str(name), factors) if np.ptp(reach) else "",
            )
        else:
            span, column = (low.max(), high.min()), ""
            what = "a range of a link whose ends vary apart"
            remarks[no_counterpart(what, (), "is what all hours share")[:-2]].append(name)
        for key in (key for key in ("efficiency", "marginal_cost") if np.ptp(own[key])):
            remarks[no_counterpart(f"a varying {key} of links", (), "is its mean")[:-2]].append(
                name
            )
        efficiency, cost = (float(own[key].mean().round(12)) for key in _SERIES[2:4])
        remarks[_BACKWARDS] += [name] * bool(span[0] < 0 and (efficiency != 1 or cost))
        start, end = (
            "dc" if is_dc[link[bus]] else _text(link.get(f"{side}_kind")) or _text(link.get("kind"))
            for bus, side in (("bus0", "from"), ("bus1", "to"))
        )
        ends = int(numbers[link.bus0]), int(numbers[link.bus1])
        found = FileLink(str(name), *ends, span[0], span[1], efficiency, cost, (start, end))
        links.append(found._replace(profile=column))
    notes += [f"{remark}: {listed(names)}" for remark, names in remarks.items() if names]
    return links


def dc_buses(network: Any) -> pd.Series:
    return network.c.buses.static.carrier.str.contains(_DC, case=False)


def _text(cell: Any) -> str:
    return cell.strip().casefold() if isinstance(cell, str) else ""
