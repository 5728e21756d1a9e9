"""A generating unit."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from itertools import takewhile

import numpy as np

KINDS = ("sg", "gfm", "gfl", "other")
# A source that states neither has this reactance on its rating, and this power factor at capacity.
X_OWN_PU, POWER_FACTOR = 0.25, 0.9


@dataclass(frozen=True)
class Unit:
    """One row of the table, with `x_pu` on the network's base. A condenser has no `p_max_mw`.

    With a `cost_curve` of (MW, cost per hour), the plain costs are those of its first segment. With
    `startup_costs` of (hours off, cost), `startup_cost` is the last. A store that is a machine has
    its minimum output, which holds as it pumps too, in `either_way_mw`.
    """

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
    cost_curve: tuple[tuple[float, float], ...] = ()
    startup_costs: tuple[tuple[float, float], ...] = ()
    shutdown_cost: float = 0.0
    ramp_up_mw_per_h: float | None = None
    ramp_down_mw_per_h: float | None = None
    start_limit_mw: float | None = None
    stop_limit_mw: float | None = None
    min_profile: str = ""
    energy_mwh: float = 0.0
    charge_mw: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    initial_mwh: float = 0.0
    final_mwh: float = 0.0
    converter: str = ""
    stays_connected: bool = False
    xd_pu: float | None = None
    xq_pu: float | None = None
    xd1_pu: float | None = None
    xq1_pu: float | None = None
    xd2_pu: float | None = None
    xq2_pu: float | None = None
    xl_pu: float | None = None
    ra_pu: float | None = None
    td1_s: float | None = None
    tq1_s: float | None = None
    td2_s: float | None = None
    tq2_s: float | None = None
    fault_current_pu: float | None = None
    either_way_mw: float = 0.0
    rating_mva: float | None = field(default=None, repr=False, compare=False)
    q_min_mvar: float | None = field(default=None, repr=False)
    q_max_mvar: float | None = field(default=None, repr=False)
    power_factor: float | None = field(default=None, repr=False)
    v_set_pu: float | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        """Later fields show only where given, so that a study keeps its fingerprint.

        Those of AC power flow and the rating count in it only where they matter, and do not show.
        """
        shown = (
            f
            for f in fields(self)
            if f.name in FIRST_FIELDS or (f.repr and getattr(self, f.name) != f.default)
        )
        return f"Unit({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in shown)})"

    @property
    def is_source(self) -> bool:
        return self.kind in ("sg", "gfm")

    @property
    def is_terminal(self) -> bool:
        """Whether it is one end of a link."""
        return False

    @property
    def stops_when_unavailable(self) -> bool:
        """A machine or a link's grid-forming terminal is offline where its profile is 0."""
        return self.kind == "sg" or (self.is_source and self.is_terminal)

    def has_model(self, machines: str | None) -> bool:
        """Whether a source is more than a fixed voltage. `machines` is `stability.machine`."""
        if self.kind == "sg":
            return machines == "typical" or (self.xd2_pu is not None and machines != "fixed")
        return self.kind == "gfm" and bool(self.converter)

    def fault_x_pu(self, base_mva: float) -> float:
        """The reactance for fault levels, which an inverter's limit on its current can raise."""
        if self.fault_current_pu is None:
            return self.x_pu
        rating_mva = self.rating_mva or self.p_max_mw
        return max(self.x_pu, base_mva / (self.fault_current_pu * rating_mva))

    @property
    def is_wind(self) -> bool:
        """Inverter plant that follows the weather: wind here stands for solar too."""
        forming = self.kind == "gfm" and bool(self.profile and self.p_max_mw)
        return (self.kind == "gfl" or forming) and not self.energy_mwh


FIRST_FIELDS = tuple(takewhile(lambda name: name != "inertia_mws", (f.name for f in fields(Unit))))


def column(units: Iterable[Unit], name: str) -> np.ndarray:
    """One field of several units as floats, with NaN where it is not given."""
    return np.array([getattr(unit, name) for unit in units], dtype=float)
