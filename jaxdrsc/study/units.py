"""A generating unit."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

KINDS = ("sg", "gfm", "gfl")


@dataclass(frozen=True)
class Unit:
    """One row of the table, with `x_pu` on the network's base. A condenser has no `p_max_mw`."""

    name: str
    kind: str
    bus: int
    p_max_mw: float
    p_min_mw: float = 0.0
    x_pu: float = 0.0
    no_load_cost: float = 0.0
    marginal_cost: float = 0.0
    startup_cost: float = 0.0
    startup_time_h: int = 0
    min_up_h: int = 0
    min_down_h: int = 0
    ramp_mw_per_h: float | None = None
    must_run: bool = False
    profile: str = ""
    group: str = ""
    cv: float | None = None
    initial_h: int | None = None
    initial_mw: float | None = None
    inertia_mws: float = 0.0

    def __repr__(self) -> str:
        """Inertia shows only where given, so that a study without it keeps its fingerprint."""
        names = [f.name for f in fields(self) if f.name != "inertia_mws" or self.inertia_mws]
        return f"Unit({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @property
    def is_source(self) -> bool:
        return self.kind != "gfl"

    @property
    def is_wind(self) -> bool:
        """Inverter plant that follows the weather: wind here stands for solar too."""
        return self.kind == "gfl" or (self.kind == "gfm" and bool(self.profile and self.p_max_mw))


def column(units: Iterable[Unit], name: str) -> np.ndarray:
    """One field of several units as floats, with NaN where it is not given."""
    return np.array([getattr(unit, name) for unit in units], dtype=float)
