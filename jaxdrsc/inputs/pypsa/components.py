"""A network's active components, their series, and what of them a study cannot hold."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError, listed

# These describe a component or its investment, or matter only beside one that is named.
_IDLE = (
    *("name", "type", "carrier", "control", "active", "build_year", "lifetime", "weight"),
    *("capital_cost", "overnight_cost", "discount_rate", "fom_cost", "efficiency", "length"),
    *("terrain_factor", "num_parallel", "model", "tap_position", "bus", "bus0", "bus1"),
    *(f"{size}_nom{end}" for size in "ps" for end in ("", "_min", "_max", "_mod", "_extendable")),
)
_WITHOUT_COUNTERPART = ("stores", "processes", "global_constraints")


def active(network: Any, kind: str) -> pd.DataFrame:
    table = network.c[kind].static
    return table[table.active] if "active" in table else table


def series(network: Any, kind: str, attribute: str, names: pd.Index) -> pd.DataFrame:
    """Snapshots by components, whether the attribute is static or varies."""
    count = 8 * len(network.snapshots) * len(names)
    limits.require_at_most(count, limits.FILE_BYTES, f"{kind} by snapshots, bytes")
    component = network.c[kind]
    values = np.tile(
        component.static[attribute][names].to_numpy(float), (len(network.snapshots), 1)
    )
    table = pd.DataFrame(values, network.snapshots, names)
    if len(varying := names.intersection(component.dynamic.get(attribute, table[[]]).columns)):
        table[varying] = component.dynamic[attribute][varying].astype(float)
    return table


def is_solved(network: Any) -> bool:
    """An optimisation gives every component an optimal size, even one that is not extendable."""
    tables = (component.static for component in network.components)
    return any((table.filter(regex="^[pse]_nom_opt$") > 0).any(axis=None) for table in tables)


def sizes(
    network: Any, table: pd.DataFrame, attribute: str, kind: str, notes: list[str]
) -> pd.Series:
    """Nothing is built in a study, so an extendable component has its optimum, or its size."""
    grows = table[f"{attribute}_extendable"]
    if not grows.any():
        return table[attribute]
    held = f"{attribute}_opt" if is_solved(network) else attribute
    notes.append(f"{kind} that are extendable are held at {held}: {listed(table.index[grows])}")
    return table[held].clip(lower=0).where(grows, table[attribute])


def unread_notes(network: Any, kind: str, names: pd.Index, read: Collection[str]) -> list[str]:
    """Every input that is set, and is not among those `read`."""
    component, notes = network.c[kind], []
    inputs = component.defaults[component.defaults.status.str.startswith("Input")]
    for attribute, default in inputs.default.drop([*read, *_IDLE], errors="ignore").items():
        values = component.static[attribute][names]
        is_set = values.notna() & (values != default)
        is_set |= names.isin(component.dynamic.get(attribute, pd.DataFrame()).columns)
        if is_set.any():
            notes.append(no_counterpart(f"{attribute} of {kind}", names[is_set]))
    for attribute, curves in getattr(component, "piecewise", {}).items():
        owners = names.intersection(curves.columns.get_level_values(0))
        if len(owners) and attribute not in _IDLE:
            notes.append(no_counterpart(f"the piecewise {attribute} of {kind}", owners))
    return notes


def no_counterpart(what: str, names: Collection[str], instead: str = "is left out") -> str:
    return f"{what} has no counterpart, and {instead}: {listed(names)}"


def other_component_notes(network: Any) -> list[str]:
    return [
        f"{len(table)} {kind} have no counterpart, and are left out: {listed(table.index)}"
        for kind in _WITHOUT_COUNTERPART
        if len(table := active(network, kind))
    ]


def hour_labels(network: Any, notes: list[str]) -> list[Any]:
    """PyPSA counts ramps and minimum times in snapshots, so these must be hours."""
    snapshots, weights = network.snapshots, network.snapshot_weightings
    limits.require_at_most(len(snapshots), limits.HOURS, "the PyPSA network, snapshots")
    is_dated = isinstance(snapshots, pd.DatetimeIndex)
    steps = np.diff(snapshots.values) / np.timedelta64(1, "h") if is_dated else weights.stores
    if len(odd := np.flatnonzero(steps != 1)):
        raise StudyError(
            f"snapshot {snapshots[odd[0]]} lasts {np.asarray(steps)[odd[0]]:g} hours; a study is "
            "hourly, so give the network one snapshot for each hour"
        )
    if (weights != 1).any(axis=None):
        notes.append("snapshot_weightings are left out: every snapshot counts as one hour")
    return list(snapshots.strftime("%Y-%m-%d %H:%M") if is_dated else range(len(snapshots)))
