"""The part of a network that a study holds: the islands of its units, which links must join."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.links import Links
from jaxdrsc.study.network import SHIFTER_PU, Network
from jaxdrsc.study.units import Unit


def linked(network: Network, pairs: Iterable[tuple[int, int]]) -> np.ndarray:
    """A number for each bus, shared by the islands that links between these buses join."""
    ends = np.array([[network.island_at(bus) for bus in pair] for pair in pairs], dtype=int)
    start, end = ends.reshape(-1, 2).T
    graph = sp.coo_array((np.ones(len(start)), (start, end)), shape=(network.islands,) * 2)
    return connected_components(graph, directed=False)[1][network.island]


def energised(network: Network, units: tuple[Unit, ...], notes: list[str]) -> Network:
    links = Links.among(units).each
    system = linked(network, [(k.from_bus, k.to_bus) for k in links if k.from_bus is not None])
    apart = {system[network.row_of[unit.bus]]: unit for unit in reversed(units)}
    if len(apart) > 1:
        examples = ", ".join(f"{u.name} (bus {u.bus})" for u in list(apart.values())[:5])
        raise StudyError(
            f"the units stand on {len(apart)} separate islands of {network.name}, for example "
            f"{examples}; islands share no power, so join them by links or make one study for each"
        )
    part = network.islands_of(unit.bus for unit in units)
    part.require_inductive([unit.bus for unit in units])
    notes += _left_out(network, part) + _tie_notes(part)
    return part


def _left_out(network: Network, island: Network) -> list[str]:
    """The other islands. Those with generators are live grids, and not stray buses."""
    apart = ~np.isin(network.buses, island.buses) & (network.buses >= 0)
    powered = np.isin(
        network.island, [network.island[network.row_of[g.bus]] for g in network.generators]
    )
    notes = []
    if (stray := apart & ~powered).any():
        notes.append(
            f"{network.name}: {stray.sum()} isolated bus(es) with {network.load_mw[stray].sum():g} "
            "MW of load reach no unit and are left out"
        )
    islands = []
    for label in np.unique(network.island[apart & powered]):
        rows = apart & (network.island == label)
        count = sum(bool(rows[network.row_of[g.bus]]) for g in network.generators)
        islands.append(
            f"that of bus {network.buses[rows][0]} ({rows.sum()} buses, {count} generator(s), "
            f"{network.load_mw[rows].sum():g} MW of load)"
        )
    if islands:
        notes.append(
            f"{network.name}: other islands with generators of their own are left out: "
            f"{listed(islands)}; `init --island BUS` drafts a study for one"
        )
    return notes


def _tie_notes(network: Network) -> list[str]:
    notes = []
    if ties := int(network.is_tie.sum()):
        notes.append(
            f"{network.name}: {ties} zero-impedance tie(s) join their buses into one node; "
            "their ratings are not enforced"
        )
    lossy = network.ac is not None and network.ac.r_pu != 0
    is_altered = network.is_tie & ((network.tap != 1) | lossy)
    shifts = (network.x_pu == SHIFTER_PU) & (network.shift_rad != 0)
    findings = {
        "without a reactance, these ties lose their ratio or resistance": is_altered,
        f"phase shifters with no reactance keep their angle, behind {SHIFTER_PU:g} p.u.": shifts,
    }
    for what, marked in findings.items():
        if names := [network.branch_name(int(branch)) for branch in np.flatnonzero(marked)]:
            notes.append(f"{network.name}: {what}: {listed(names)}")
    return notes
