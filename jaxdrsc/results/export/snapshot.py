"""One solved hour as plain tables, which each format then writes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.operation.ac import AcCheck
from jaxdrsc.powerflow.hours import Flow
from jaxdrsc.study.network import Network
from jaxdrsc.study.units import Unit, column

LOAD, REGULATED, SWING = 1, 2, 3
_LARGEST_BUS = 999_997  # PSS/E's
_ASSUMED_HZ = 50.0


class SolvedBus(NamedTuple):
    number: int
    kind: int
    load_mva: complex
    shunt_mva: complex
    v_pu: float
    angle_deg: float
    base_kv: float
    v_max_pu: float
    v_min_pu: float


class SolvedBranch(NamedTuple):
    start: int
    end: int
    r_pu: float
    x_pu: float
    charging_pu: float
    ratings_mva: tuple[float, ...]
    tap: float
    shift_deg: float
    is_transformer: bool


class Machine(NamedTuple):
    unit: Unit
    bus: int
    online: int
    output_mva: complex
    q_max_mvar: float
    q_min_mvar: float
    v_pu: float
    p_max_mw: float
    p_min_mw: float


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The buses of a tie are one bus, under the number of the first."""

    check: AcCheck
    row: int
    flow: Flow
    case: str

    @property
    def network(self) -> Network:
        """With the hour's shunts and taps."""
        return self.flow.grid.network

    @property
    def title(self) -> str:
        hour = self.check.record.hour[self.row]
        return one_line(f"Hour {hour} of the case {self.case} of {self.check.study.name}")

    @cached_property
    def numbers(self) -> np.ndarray:
        """Of the nodes. Star points, and numbers that PSS/E cannot hold, get the next free ones."""
        numbers = self.flow.grid.bus_of.copy()
        unfit = (numbers < 1) | (numbers > _LARGEST_BUS)
        first = numbers[~unfit].max(initial=0) + 1
        first = first if first + unfit.sum() <= _LARGEST_BUS else 1
        free = np.setdiff1d(np.arange(first, first + len(numbers)), numbers[~unfit])
        numbers[unfit] = free[: unfit.sum()]
        return numbers

    @property
    def renumbered(self) -> list[tuple[int, int]]:
        """Each of the study's buses that has another number here, and that number."""
        buses = self.network.buses.tolist()
        pairs = zip(buses, self.numbers[self.network.node].tolist(), strict=True)
        return [(bus, number) for bus, number in pairs if 0 <= bus != number]

    @cached_property
    def swing_units(self) -> list[int]:
        """Of each island: the largest source online that has a range of Mvar."""
        low, high = (side[self.row] for side in self.check.mvar_ranges)
        study, online = self.check.study, self.check.record.online[self.row]
        size = column(study.units, "p_max_mw")
        keys = size, ~study.is_terminal, study.is_source, high > low, online
        return [int(np.lexsort((*keys, own))[-1]) for own in study.in_island.T]

    def buses(self) -> list[SolvedBus]:
        network, grid, sites = self.network, self.flow.grid, self.check.sites
        assert network.ac is not None
        low, high = (side[self.row] for side in self.check.mvar_ranges)
        kind = np.where((high - low) @ sites.gather > 0, REGULATED, LOAD)
        swing = sites.node[self.swing_units]
        kind[swing] = SWING
        # A branch within one node is no branch in the file, and what it draws joins the shunt.
        near, far, own, across = grid.ends
        shunt, base_kv = grid.shunt.astype(complex), np.zeros(grid.size)
        np.add.at(shunt, near, (own + across) * (near == far))
        np.maximum.at(base_kv, network.node, np.nan_to_num(network.ac.base_kv))
        voltage = self.flow.voltage_pu
        columns = (
            *(self.numbers, kind, self.flow.load_mva, shunt * network.base_mva, np.abs(voltage)),
            *(
                np.angle(voltage / voltage[swing[network.node_island]], deg=True),
                base_kv,
                *grid.voltage_limits[::-1],
            ),
        )
        return [SolvedBus(*row) for row in zip(*(part.tolist() for part in columns), strict=True)]

    def branches(self) -> list[SolvedBranch]:
        network, ends = self.network, self.numbers[self.network.node[self.network.end_rows]]
        assert network.ac is not None
        ratings = np.column_stack([network.rating_mw, network.higher_ratings_mw])
        columns = (*ends.T, network.ac.r_pu, network.x_pu, network.ac.charging_pu, ratings)
        columns += (network.tap, np.degrees(network.shift_rad), network.is_transformer)
        rows = zip(*(part.tolist() for part in columns), strict=True)
        return [SolvedBranch(*row) for row in rows if row[0] != row[1]]

    def shunts_with_transformer_charging(self) -> dict[int, complex]:
        """By bus, for the formats that give a transformer no charging of its own."""
        shunt, base = {bus.number: bus.shunt_mva for bus in self.buses()}, self.network.base_mva
        for b in self.branches():
            if b.is_transformer:
                shunt[b.start] += 0.5j * b.charging_pu * base / b.tap**2
                shunt[b.end] += 0.5j * b.charging_pu * base
        return shunt

    @cached_property
    def stated_hz(self) -> float:
        """That of the settings, or else of the network's file, or else 0."""
        return float(self.check.study.settings.rules.frequency_hz or self.network.frequency_hz or 0)

    def frequency_hz(self, notes: list[str]) -> float:
        if self.stated_hz:
            return self.stated_hz
        notes.append(
            f"the frequency is assumed to be {_ASSUMED_HZ:g} Hz, since these results were made "
            "without rules.frequency_hz; the power flow is the same at any"
        )
        return _ASSUMED_HZ

    def machines(self) -> list[Machine]:
        check, row, units = self.check, self.row, self.check.study.units
        available, node = check.record.availability[row], check.sites.node
        size, (low, high) = column(units, "p_max_mw"), check.mvar_ranges
        least = np.minimum(check.study.profiles.least(units)[check.record.hour[row]], available)
        p_min = np.maximum(column(units, "p_min_mw"), least * size)
        columns = (
            *(
                self.numbers[node],
                check.record.online[row],
                self.flow.output_mva,
                high[row],
                low[row],
            ),
            *(np.abs(self.flow.voltage_pu[node]), available * size),
            np.minimum(p_min, available * size) - available * column(units, "charge_mw"),
        )
        return [
            Machine(*row) for row in zip(units, *(part.tolist() for part in columns), strict=True)
        ]


def one_line(text: str) -> str:
    """Nothing in it can end a comment or a string."""
    return "".join(character if character.isprintable() else " " for character in text)


def parts(value: complex) -> tuple[float, float]:
    return value.real, value.imag


def fields(*values: object, between: str) -> str:
    """Numbers keep enough digits for the flow to stay solved."""
    return between.join(f"{v + 0.0:.14g}" if isinstance(v, float) else str(v) for v in values)
