"""What the readers of all network formats share: from buses and branches to a `Network`."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import SHIFTER_PU, TIE_PU, AcData, Control, FileLink, Generator, Network

LARGEST_BUS = 10**15
# A highest fault level is stated for this voltage factor (IEC 60909).
HIGHEST_VOLTAGE_FACTOR = 1.1
NO_CHANGER = Control(1.0, (1.0,))
# A transformer of which nothing is known is given PSS/E's default steps.
_USUAL_TAPS = tuple(np.linspace(0.9, 1.1, 33).round(5).tolist())
_NUMBERS = 10  # the first fields of a branch
MOST_STEPS = 1000


class Bus(NamedTuple):
    """Voltage limits of 0 are not given. Whatever stands on an isolated bus is out of service.

    `banks` are the parts of its shunt that have steps. `charging_mva` comes from open branches.
    """

    load_mva: complex = 0j
    shunt_mva: complex = 0j
    v_min_pu: float = 0.0
    v_max_pu: float = 0.0
    base_kv: float = 0.0
    is_isolated: bool = False
    banks: tuple[Control, ...] = ()
    charging_mva: complex = 0j


class Branch(NamedTuple):
    """In service. The star points of transformers are numbered below zero, where no bus is.

    A transformer's `changer` is None in a format that knows none, and `NO_CHANGER` if it has none.
    """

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
    changer: Any = None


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
    buses[live] = buses[live]._replace(charging_mva=buses[live].charging_mva + y_pu * base_mva)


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


def assemble_network(
    name: str,
    base_mva: float,
    buses: Mapping[int, Bus],
    branches: Collection[Branch],
    generators: Iterable[Generator] = (),
    links: Iterable[FileLink] = (),
) -> Network:
    limits.require_at_most(len(buses), limits.BUSES, f"{name}, buses")
    if not buses or not 0 < base_mva < np.inf:
        raise StudyError(f"{name}: a network needs buses and a positive MVA base")
    buses = {**buses, **{branch.end: Bus() for branch in branches if branch.end < 0}}
    isolated = {number for number, bus in buses.items() if bus.is_isolated}
    live = [b for b in branches if b.start not in isolated and b.end not in isolated]
    table = np.array([b[:_NUMBERS] for b in live], dtype=float).reshape(-1, _NUMBERS)
    table[table[:, 3] == 0, 3] = 1.0
    for row in table[~np.isfinite(table[:, :5]).all(axis=1) | (table[:, 3] < 0)]:
        raise StudyError(
            f"{name}: branch {row[0]:.0f}-{row[1]:.0f} has x = {row[2]} and tap = {row[3]}; "
            "both must be finite, and the tap not negative"
        )
    table[(np.abs(table[:, 2]) < TIE_PU) & (table[:, 4] != 0), 2] = SHIFTER_PU
    machines = [replace(g, in_service=False) if g.bus in isolated else g for g in generators]
    ratings = np.where(np.isfinite(table[:, 5:8]), table[:, 5:8], 0.0)
    network = Network(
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
        links=tuple(k._replace(in_service=False) if isolated & {*k[1:3]} else k for k in links),
    )
    return replace(network, controls=(*_shunts(buses), *_taps(network, live)))


def _shunts(buses: Mapping[int, Bus]) -> Iterator[Control]:
    """What has no steps at a bus is one smooth shunt, between 0 and its size."""
    for number, bus in buses.items():
        banks = [bank for bank in bus.banks if bank.steps[0] < bank.steps[-1]]
        yield from (bank._replace(bus=number) for bank in banks)
        if abs(rest := bus.shunt_mva.imag - sum(bank.now for bank in bus.banks)) > 1e-9:
            yield Control(rest, (min(rest, 0.0), max(rest, 0.0)), number, is_smooth=True)


def _taps(network: Network, branches: list[Branch]) -> Iterator[Control]:
    start, end = network.node[network.end_rows].T
    for place in np.flatnonzero(start != end).tolist():
        changer, tap = branches[place].changer, float(network.tap[place])
        is_usual = _USUAL_TAPS[0] <= tap <= _USUAL_TAPS[-1] and not branches[place].shift_deg
        if changer is None and branches[place].is_transformer and is_usual:
            changer = Control(tap, _USUAL_TAPS)
        if changer and 0 < changer.steps[0] < changer.steps[-1]:
            yield changer._replace(now=tap, branch=place)


def stepped(now: float, steps: Iterable[float], is_marked: bool, line: int = 0) -> Control:
    """One with a step that is no number stays where it is."""
    values = tuple(sorted({round(step, 12) for step in steps}))
    is_whole = values and np.isfinite(values).all()
    return Control(now, values if is_whole else (now,), is_marked=is_marked, line=line)


def note_fixed_changers(name: str, labels: list[str], notes: list[str]) -> None:
    if labels:
        notes.append(
            f"{name}: a schedule moves only a tap changer that is at a transformer's first winding "
            f"and changes no impedance or angle, so these stay where they are: {listed(labels, 5)}"
        )


def _ac_data(buses: Mapping[int, Bus], branches: list[Branch], base_mva: float) -> AcData:
    """The shunts at a branch's ends, such as a transformer's core, join those of the buses."""
    load, shunt, low, high, kv = np.array([bus[:5] for bus in buses.values()], dtype=complex).T
    shunt += [bus.charging_mva for bus in buses.values()]
    row_of = {bus: row for row, bus in enumerate(buses)}
    for branch in branches:
        if branch.start_shunt_pu or branch.end_shunt_pu:
            shunt[row_of[branch.start]] += branch.start_shunt_pu * base_mva
            shunt[row_of[branch.end]] += branch.end_shunt_pu * base_mva
    series = np.array([(b.r_pu, b.charging_pu) for b in branches], dtype=float).reshape(-1, 2)
    return AcData(load.imag, shunt, low.real, high.real, kv.real, *series.T)
