"""HVDC links. Each end that lies in the study is a unit, whose output is negative as it draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxdrsc.study.units import Unit

# The kind of unit that each kind of terminal is. One of kind `dc` stands on a bus of a DC grid.
TERMINAL_KINDS = {"gfl": "gfl", "lcc": "gfl", "gfm": "gfm", "dc": "other"}
LCC_MVAR_PER_MW = 0.5


@dataclass(frozen=True)
class Link:
    """The flow is counted where it enters, and is negative from `to_bus`.

    Without a `from_bus` the link leads to a neighbour, whose price is `marginal_cost` plus any
    `price_profile`. Otherwise that is the cost of each MWh that enters at either end.
    """

    name: str
    from_bus: int | None
    to_bus: int
    p_min_mw: float
    p_max_mw: float
    efficiency: float = 1.0
    marginal_cost: float = 0.0
    profile: str = ""
    price_profile: str = ""

    @property
    def most_mw(self) -> tuple[float, float]:
        """What may enter at `from_bus`, and at `to_bus`."""
        return max(self.p_max_mw, 0.0), max(-self.p_min_mw, 0.0)

    @property
    def least_mw(self) -> tuple[float, float]:
        return max(self.p_min_mw, 0.0), max(-self.p_max_mw, 0.0)

    @property
    def priced(self) -> tuple[float, float]:
        """The MWh that are paid for, for each that enters at either end. A neighbour pays for what
        reaches it."""
        return 1.0, -self.efficiency if self.from_bus is None else 1.0

    def given(self, is_start: bool) -> tuple[float, float]:
        """A terminal's output for each MW that enters at either end."""
        return (-1.0, self.efficiency) if is_start else (self.efficiency, -1.0)


@dataclass(frozen=True, repr=False, kw_only=True)
class Terminal(Unit):
    """`p_max_mw` is the most that passes its bus either way, and `charge_mw` the most it draws."""

    link: Link = field()
    is_start: bool
    is_lcc: bool = False

    @property
    def is_wind(self) -> bool:
        return False

    @property
    def is_terminal(self) -> bool:
        return True


class Links(NamedTuple):
    """`start` and `end` are the places of each link's terminals among the units, or −1."""

    each: tuple[Link, ...]
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def among(cls, units: Sequence[Unit]) -> "Links":
        places = {(u.link, u.is_start): i for i, u in enumerate(units) if isinstance(u, Terminal)}
        links = tuple(dict.fromkeys(link for link, _ in places))
        ends = ([places.get((link, side), -1) for link in links] for side in (True, False))
        return cls(links, *(np.array(end, dtype=int) for end in ends))

    def column(self, name: str) -> np.ndarray:
        return np.array([getattr(link, name) for link in self.each], dtype=float)

    def pairs(self, name: str) -> np.ndarray:
        """A property's values for flow forwards in the first row, and backwards in the second."""
        return self.column(name).reshape(-1, 2).T

    def flow_mw(self, power_mw: np.ndarray) -> np.ndarray:
        """Rows by links, from all units' outputs. The terminal at `to_bus` decides."""
        arriving = power_mw[:, self.end]
        return np.where(arriving > 0, arriving / self.column("efficiency"), arriving)
