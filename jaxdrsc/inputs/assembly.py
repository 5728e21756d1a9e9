"""What the readers of all network formats share: from buses and branches to a `Network`."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.network import SHIFTER_PU, TIE_PU, AcData, Generator, Network

LARGEST_BUS = 10**15
# A highest fault level is stated for this voltage factor (IEC 60909).
HIGHEST_VOLTAGE_FACTOR = 1.1


class Bus(NamedTuple):
    """Voltage limits of 0 are not given. Whatever stands on an isolated bus is out of service."""

    load_mva: complex = 0j
    shunt_mva: complex = 0j
    v_min_pu: float = 0.0
    v_max_pu: float = 0.0
    base_kv: float = 0.0
    is_isolated: bool = False


class Branch(NamedTuple):
    """In service. The star points of transformers are numbered below zero, where no bus is."""

    start: int
    end: int
    x_pu: float
    tap: float = 1.0
    shift_deg: float = 0.0
    rating_mw: float = 0.0
    rating_b_mw: float = 0.0
    rating_c_mw: float = 0.0
    r_pu: float = 0.0
    charging_pu: float = 0.0
    start_shunt_pu: complex = 0j
    end_shunt_pu: complex = 0j
    is_transformer: float = False  # typed as a number, since rows of numbers fill the fields


def star_arms(z12: complex, z23: complex, z31: complex) -> list[complex]:
    """The star equivalent of the impedances between three windings."""
    return [(z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2]


def add_open_branch(buses: dict[int, Bus], branch: Branch, live: int, base_mva: float) -> None:
    """A branch that is closed only at the bus `live` still draws its charging there, as a shunt."""
    half, square = 0.5j * branch.charging_pu, (branch.tap or 1) ** 2
    # Both ends' admittances are referred to the side of the tap on which the impedance lies.
    start, end = branch.start_shunt_pu * square + half, branch.end_shunt_pu + half
    near, far, ratio = (start, end, square) if live == branch.start else (end, start, 1)
    y_pu = (near + far / (1 + complex(branch.r_pu, branch.x_pu) * far)) / ratio
    buses[live] = buses[live]._replace(shunt_mva=buses[live].shunt_mva + y_pu * base_mva)


def machine_ids(buses: Iterable[int]) -> list[str]:
    """For formats without identifiers: the generators of a bus count from 1, in file order."""
    seen: Counter[int] = Counter()
    ids = []
    for bus in buses:
        seen[bus] += 1
        ids.append(str(seen[bus]))
    return ids


def infeed(generator: Generator, fault_level_mva: float) -> Generator:
    """An outside grid is a source of 1 p.u. on its fault level, if that is known."""
    if not fault_level_mva > 0:
        return generator
    machine = replace(generator, kind="sg", origin="network file", rating_mva=fault_level_mva)
    return replace(machine, x_source_pu=1.0, x_is_stated=True)


def note_dc_links(name: str, count: int, notes: list[str]) -> None:
    if count:
        notes.append(f"{name}: {count} HVDC link(s) are left out; model a terminal as a unit")


def assemble_network(
    name: str,
    base_mva: float,
    buses: Mapping[int, Bus],
    branches: Collection[Branch],
    generators: Iterable[Generator] = (),
) -> Network:
    limits.require_at_most(len(buses), limits.BUSES, f"{name}, buses")
    if not buses or not 0 < base_mva < np.inf:
        raise StudyError(f"{name}: a network needs buses and a positive MVA base")
    buses = {**buses, **{branch.end: Bus() for branch in branches if branch.end < 0}}
    isolated = {number for number, bus in buses.items() if bus.is_isolated}
    live = [b for b in branches if b.start not in isolated and b.end not in isolated]
    table = np.array([b[:-3] for b in live], dtype=float).reshape(-1, len(Branch._fields) - 3)
    table[table[:, 3] == 0, 3] = 1.0
    for row in table[~np.isfinite(table[:, :5]).all(axis=1) | (table[:, 3] < 0)]:
        raise StudyError(
            f"{name}: branch {row[0]:.0f}-{row[1]:.0f} has x = {row[2]} and tap = {row[3]}; "
            "both must be finite, and the tap not negative"
        )
    table[(np.abs(table[:, 2]) < TIE_PU) & (table[:, 4] != 0), 2] = SHIFTER_PU
    machines = [replace(g, in_service=False) if g.bus in isolated else g for g in generators]
    ratings = np.where(np.isfinite(table[:, 5:8]), table[:, 5:8], 0.0)
    return Network(
        name=name,
        base_mva=float(base_mva),
        buses=np.array(list(buses)),
        # Adding 0 turns a load of -0 into 0, so that both give one fingerprint.
        load_mw=np.array([bus.load_mva.real for bus in buses.values()]) + 0.0,
        ends=table[:, :2].astype(int),
        x_pu=table[:, 2],
        tap=table[:, 3],
        shift_rad=np.radians(table[:, 4]),
        rating_mw=ratings[:, 0],
        ratings_b_c_mw=ratings[:, 1:],
        generators=tuple(g for g in machines if g.in_service),
        offline_generators=tuple(g for g in machines if not g.in_service),
        is_listed_as_transformer=np.array([b.is_transformer for b in live], dtype=bool),
        ac=_ac_data(buses, live, base_mva),
    )


def _ac_data(buses: Mapping[int, Bus], branches: list[Branch], base_mva: float) -> AcData:
    """The shunts at a branch's ends, such as a transformer's core, join those of the buses."""
    load, shunt, low, high, kv, _ = np.array(list(buses.values()), dtype=complex).T
    row_of = {bus: row for row, bus in enumerate(buses)}
    for branch in branches:
        if branch.start_shunt_pu or branch.end_shunt_pu:
            shunt[row_of[branch.start]] += branch.start_shunt_pu * base_mva
            shunt[row_of[branch.end]] += branch.end_shunt_pu * base_mva
    series = np.array([(b.r_pu, b.charging_pu) for b in branches], dtype=float).reshape(-1, 2)
    return AcData(load.imag, shunt, low.real, high.real, kv.real, *series.T)
