"""Which component stands for each unit of a study, and which snapshot for each hour."""

from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.pypsa.components import active, series, sizes
from jaxdrsc.inputs.pypsa.files import require_network
from jaxdrsc.inputs.pypsa.fleet import NEGATIVE_LOAD
from jaxdrsc.inputs.text import spreadsheet_text
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.model import Study
from jaxdrsc.study.period import stamp
from jaxdrsc.study.units import column


def components(network: Any, study: Study) -> dict[str, pd.Series]:
    """For generators and for storage units: the position of each one's unit, by its name."""
    require_network(network)
    places: dict[str, dict[str, int]] = {"generators": {}, "storage_units": {}}
    known = {
        kind: {key: name for name in network.c[kind].static.index for key in _spellings(name)}
        for kind in places
    }
    missing = []
    for place, unit in enumerate(study.units):
        kind = "storage_units" if unit.energy_mwh else "generators"
        if unit.name in known[kind]:
            places[kind][known[kind][unit.name]] = place
        elif not (unit.name.startswith(NEGATIVE_LOAD) or unit.is_terminal):
            missing.append(unit.name)
    if missing:
        raise StudyError(
            f"the PyPSA network has no generator or storage unit called {listed(missing)}; "
            f"each unit of {study.name} needs one of its name"
        )
    return {kind: pd.Series(found, dtype=int) for kind, found in places.items()}


def link_names(network: Any, study: Study) -> pd.Index:
    """PyPSA's name for each of the study's links, in their order."""
    known = {
        key + end: name
        for end in (" link", "")
        for name in network.c.links.static.index
        for key in _spellings(name)
    }
    if missing := [link.name for link in study.links.each if link.name not in known]:
        raise StudyError(
            f"the PyPSA network has no link called {listed(missing)}; each link of {study.name} "
            "needs one of its name"
        )
    return pd.Index([known[link.name] for link in study.links.each], name="name")


def _spellings(name: str) -> tuple[str, ...]:
    """A drafted table marks a name that a spreadsheet would run, and its reader strips spaces."""
    return name, name.strip(), spreadsheet_text(name).strip()


def snapshots_of(network: Any, study: Study) -> pd.Index:
    """By date where both have dates, and otherwise by position."""
    snapshots, times, first = network.snapshots, study.profiles.times, study.profiles.first_hour
    if times is not None and isinstance(snapshots, pd.DatetimeIndex):
        rows = snapshots.tz_localize(None).get_indexer(times[: study.hours])
        for time in times[: study.hours][rows < 0]:
            raise StudyError(f"the PyPSA network has no snapshot at {stamp(time)}")
        return snapshots[rows]
    if len(snapshots) == study.hours:
        return snapshots
    if len(snapshots) < first + study.hours:
        raise StudyError(
            f"the PyPSA network has {len(snapshots)} snapshots, and {study.name} needs the hours "
            f"{first} to {first + study.hours - 1}"
        )
    return snapshots[first : first + study.hours]


def available_mw(network: Any, study: Study, snapshots: pd.Index) -> np.ndarray:
    """Snapshots by units, as a study drafted from the network would have it."""
    available = np.zeros((len(snapshots), len(study.units)))
    for kind, places in components(network, study).items():
        size = sizes(network, network.c[kind].static.loc[places.index], "p_nom", kind, [])
        most = series(network, kind, "p_max_pu", places.index) * size
        if kind == "generators":
            most = series(network, kind, "p_set", places.index).fillna(most)
        available[:, places] = most.loc[snapshots]
    available[:, study.is_terminal] = column(study.units, "p_max_mw")[study.is_terminal]
    return available


def can_be_online(network: Any, study: Study, available: np.ndarray) -> np.ndarray:
    """Snapshots by units. PyPSA lets a machine with nothing `available` keep its status, but it is
    out of service."""
    is_machine = np.array([unit.kind == "sg" and unit.p_max_mw > 0 for unit in study.units])
    able = (available > 0) | ~is_machine
    for kind, places in components(network, study).items():
        able[:, places] &= network.c[kind].static.active[places.index].to_numpy(bool)
    return able


def require_whole_sources(network: Any, study: Study, is_solved: bool) -> None:
    """A source's strength is that of its size in the study, so PyPSA must not run less of it."""
    for kind, places in components(network, study).items():
        names = places.index[study.is_source[places]].intersection(active(network, kind).index)
        table = network.c[kind].static.loc[names]
        may_shrink = table.p_nom_extendable
        if is_solved:
            built = table.p_nom_opt * series(network, kind, "p_max_pu", names).max().clip(lower=1)
            may_shrink = may_shrink & (
                built < 0.999 * column(study.units, "p_max_mw")[places[names]]
            )
        is_modular = table.get("committable", False) & (table.p_nom_mod > 0)
        if partial := list(names[may_shrink | is_modular & (table.p_nom_mod != table.p_nom)]):
            raise StudyError(
                f"PyPSA may build or commit only a part of {listed(partial)}, whose whole strength "
                f"counts in {study.name}; set p_nom as in the study, p_nom_extendable to False and "
                "p_nom_mod to 0"
            )
