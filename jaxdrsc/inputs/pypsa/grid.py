"""The buses and passive branches of a PyPSA network, on 100 MVA."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.assembly import Branch, Bus, assemble_network
from jaxdrsc.inputs.pypsa import components
from jaxdrsc.inputs.pypsa.components import active, is_solved, no_counterpart, series, sizes
from jaxdrsc.inputs.pypsa.files import offline, open_network
from jaxdrsc.inputs.pypsa.links import dc_buses
from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import Network

BASE_MVA = 100.0
_PASSIVE = ("buses", "lines", "transformers", "shunt_impedances", "line_types", "transformer_types")
_READ = ("x", "r", "g", "b", "s_max_pu", "tap_ratio", "tap_side", "phase_shift")


def bus_numbers(network: Any) -> pd.Series:
    """By name. Names that are all whole numbers are kept, and otherwise buses count from 1."""
    names = network.c.buses.static.index
    limits.require_at_most(len(names), limits.BUSES, "the PyPSA network, buses")
    for kind in ("generators", "storage_units", "loads", "shunt_impedances", *_PASSIVE[1:3]):
        ends = active(network, kind).filter(["bus", "bus0", "bus1"]).stack()
        for (name, _), bus in ends[~ends.isin(names)].items():
            raise StudyError(f"{kind}: {name} is at bus '{bus}', which the network lacks")
    are_numbers = names.str.fullmatch("[1-9][0-9]{0,13}").all()
    return pd.Series(names.astype(int) if are_numbers else np.arange(1, len(names) + 1), names)


def bus_loads(network: Any, attribute: str) -> pd.DataFrame:
    """Snapshots by the buses that have loads."""
    loads = active(network, "loads")
    drawn = series(network, "loads", attribute, loads.index) * -loads.sign
    for name in drawn.columns[~np.isfinite(drawn).all()]:
        raise StudyError(f"loads: {attribute} of {name} is not a number in every snapshot")
    return drawn.T.groupby(loads.bus, sort=False).sum().T


def passive_grid(name: str, network: Any, load_mw: pd.Series, notes: list[str]) -> Network:
    numbers, passive = bus_numbers(network), _in_per_unit(network)
    buses, shunts = network.c.buses.static, active(passive, "shunt_impedances")
    shunt = shunts[["g_pu", "b_pu"]].groupby(shunts.bus).sum()
    notes += components.unread_notes(network, "shunt_impedances", shunts.index, ("g", "b"))
    notes += _reactive_notes(network)
    columns = [load_mw, bus_loads(network, "q_set").mean(), shunt.g_pu, shunt.b_pu]
    columns += [v.where(np.isfinite(v) & (v > 0)) for v in (buses.v_mag_pu_min, buses.v_mag_pu_max)]
    table = pd.DataFrame(dict(enumerate([*columns, buses.v_nom])), buses.index).fillna(0.0)
    details = {
        bus: Bus(complex(mw, mvar), complex(g, b), low, high, kv)
        for bus, (mw, mvar, g, b, low, high, kv) in zip(numbers, _as_written(table), strict=True)
    }
    branches = [
        Branch(int(start), int(end), *rest)._replace(is_transformer=kind == "transformers")
        for kind in _PASSIVE[1:3]
        for start, end, *rest in _as_written(_branches(network, passive, kind, numbers, notes))
    ]
    return assemble_network(name, BASE_MVA, details, branches)


def _reactive_notes(network: Any) -> list[str]:
    """A study's reactive load follows its demand, so a bus has one power factor in all hours."""
    mw, mvar = bus_loads(network, "p_set"), bus_loads(network, "q_set")
    differs = ~np.isclose(mvar, (mw / mw.mean()).fillna(1.0) * mvar.mean()).all(axis=0)
    what, instead = "a q_set that does not follow p_set", "its mean is scaled with demand, at bus"
    return [no_counterpart(what, mvar.columns[differs], instead)] if differs.any() else []


def set_points(network: Any) -> pd.DataFrame:
    """Snapshots by the buses whose v_mag_pu_set is not PyPSA's default of 1."""
    table = series(network, "buses", "v_mag_pu_set", network.c.buses.static.index)
    return table.loc[:, (table.fillna(1.0) != 1).any()]


def _as_written(table: pd.DataFrame) -> list[list[float]]:
    """With the digits that `init` writes, so that a study has one fingerprint by either route."""
    return [[float(f"{x:.15g}") for x in row] for row in table.to_numpy(float)]


def _in_per_unit(network: Any) -> Any:
    """PyPSA applies the standard types and finds the values on 1 MVA, in a copy."""
    with offline() as pypsa:
        passive = pypsa.Network()
        for kind in _PASSIVE:
            passive.c[kind].static = network.c[kind].static.copy()
        try:
            passive.calculate_dependent_values()
        except (ValueError, KeyError) as error:
            raise StudyError(f"PyPSA cannot find the branches' impedances: {error}") from None
    return passive


def _branches(
    network: Any, passive: Any, kind: str, numbers: pd.Series, notes: list[str]
) -> pd.DataFrame:
    """Its columns are the first fields of `Branch`."""
    table = active(passive, kind)
    size, share = (
        sizes(network, table, "s_nom", kind, notes),
        series(network, kind, "s_max_pu", table.index),
    )
    reasons = {
        "have a num_parallel of 0": (table.num_parallel == 0) & ((table.type != "") | (size == 0)),
        "have a size of 0 in a solved network": (size == 0) & is_solved(network),
        "have an s_max_pu of 0 in any snapshot": share.min() <= 0,
    }
    for reason, applies in reasons.items():
        if len(out := table.index[applies[table.index]]):
            notes.append(f"{kind} that {reason} are left out of every hour: {listed(out)}")
            table = table.drop(out)
    names = table.index
    size, share = size[names], share[names]
    for name in names[~np.isfinite(table[["x_pu", "r_pu", "b_pu"]]).all(axis=1)]:
        base = "s_nom" if kind == "transformers" else "its bus's v_nom"
        raise StudyError(f"{kind}: {name} has no finite impedance; check x, r, b and {base}")
    notes += components.unread_notes(network, kind, names, _READ)
    if (lossy := table.g_pu != 0).any():
        notes.append(no_counterpart(f"g of {kind}", names[lossy]))
    if (varies := share.min() < share.max()).any():
        notes.append(no_counterpart(f"a varying s_max_pu of {kind}", names[varies], "is its least"))
    rating = (size * share.min()).replace(np.inf, 0.0).fillna(0.0)
    if (closed := size == 0).any():
        notes.append(f"{kind} with a rating of 0 are given no limit: {listed(names[closed])}")
    start, end, tap, shift = table.bus0.map(numbers), table.bus1.map(numbers), 0.0, 0.0
    if kind == "transformers":
        angles = series(network, kind, "phase_shift", names)
        # A standard type sets the angle, which only the copy in per unit has.
        steady = names.difference(
            network.c[kind].dynamic.get("phase_shift", pd.DataFrame()).columns
        )
        angles[steady] = np.tile(table.phase_shift[steady].to_numpy(float), (len(angles), 1))
        if (varies := angles.min() < angles.max()).any():
            notes.append(no_counterpart("a varying phase_shift", names[varies], "is its mean"))
        is_first = table.tap_side == 0  # A Branch has its tap at its first bus.
        start, end = start.where(is_first, end), end.where(is_first, start)
        tap, shift = table.tap_ratio, angles.mean().where(is_first, -angles.mean())
    # PyPSA shares the flows of a DC grid by resistance, as it does those of an AC one by reactance.
    x_pu = table.x_pu.where(~table.bus0.map(dc_buses(network)).astype(bool), table.r_pu)
    columns = [start, end, x_pu * BASE_MVA, tap, shift, rating, 0, 0]
    columns += [table.r_pu * BASE_MVA, table.b_pu / BASE_MVA]
    return pd.DataFrame(dict(enumerate(columns)), names)


def read_pypsa_grid(path: Path, notes: list[str]) -> Network:
    """For a study that names a PyPSA file as its network. Each bus has its mean load."""
    network = open_network(path, notes)
    notes += components.other_component_notes(network)
    if len(links := active(network, "links").index):
        notes.append(
            f"links count only through a links table, which `init` drafts: {listed(links)}"
        )
    if len(held := set_points(network).columns):
        notes.append(f"v_mag_pu_set is not read; give v_set_pu to the units at bus {listed(held)}")
    return passive_grid(path.name, network, bus_loads(network, "p_set").mean(), notes)
