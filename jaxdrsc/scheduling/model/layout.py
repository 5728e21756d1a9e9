"""The decisions as one matrix: a row for the hour before, then a row for each node."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxdrsc.study.model import Study
from jaxdrsc.study.units import Unit, column

# Solvers' tolerances are absolute, so they see every study as if a typical MWh cost this much.
_TYPICAL_PRICE = 50.0
_DEAREST_SHEDDING = 2e4 * _TYPICAL_PRICE


@dataclass(frozen=True, eq=False)
class Layout:
    """Column numbers. `power` is the sources' in MW, and `wind` each group's w.

    `demand` is fixed by its bounds. It is a column so that its reduced cost is the energy price.
    """

    study: Study
    products: int = 0

    @cached_property
    def slow(self) -> np.ndarray:
        """The sources that link hours. Only these need `start` and `stop` columns."""
        return np.flatnonzero([_links_hours(unit) for unit in self.study.sources])

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        sources, slow = len(self.study.sources), len(self.slow)
        sizes = {"online": sources, "start": slow, "stop": slow, "power": sources}
        sizes |= {"wind": len(self.study.groups), "shed": 1, "demand": 1, "products": self.products}
        ends = np.cumsum(list(sizes.values()))
        return {
            name: np.arange(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)
        }

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    @property
    def width(self) -> int:
        return sum(map(len, self.columns.values()))

    def row(self, **blocks: Any) -> np.ndarray:
        """Weights over the columns, zero outside the named blocks. Leading axes are kept."""
        leading = np.broadcast_shapes(*(np.shape(block)[:-1] for block in blocks.values()))
        weights = np.zeros((*leading, self.width))
        for name, block in blocks.items():
            weights[..., self[name]] = block
        return weights

    @cached_property
    def cost(self) -> np.ndarray:
        study = self.study
        return self.row(
            online=column(study.sources, "no_load_cost"),
            start=column(study.sources, "startup_cost")[self.slow],
            power=column(study.sources, "marginal_cost"),
            wind=study.group_capacity_mw @ column(study.farms, "marginal_cost"),
            shed=[study.settings.schedule.shed_cost],
        )

    @cached_property
    def cost_unit(self) -> float:
        """The currency that 1 stands for in a solver's objective."""
        units = self.study.units
        fixed = column(units, "no_load_cost") + column(units, "startup_cost") / 24
        price = np.abs(column(units, "marginal_cost")) + fixed / column(units, "p_max_mw").clip(1)
        typical = np.median(price[price > 0]) if price.any() else self.cost[self["shed"][0]] / 200
        return float(typical) / _TYPICAL_PRICE

    @cached_property
    def scaled_cost(self) -> np.ndarray:
        """In `cost_unit`, and rounded so that another currency gives the very same numbers."""
        return np.array([float(f"{cost:.12g}") for cost in self.cost / self.cost_unit])

    @cached_property
    def capped_cost(self) -> np.ndarray:
        """`scaled_cost` with shedding no dearer than a cone or MIP solver can resolve.

        Cheaper shedding is a relaxation, so their bounds stay valid.
        """
        cost = self.scaled_cost.copy()
        cost[self["shed"]] = np.minimum(cost[self["shed"]], _DEAREST_SHEDDING)
        return cost

    def output_mw(self, x: np.ndarray) -> np.ndarray:
        """Every unit's power in file order, for each row of `x`."""
        output = np.zeros((len(x), len(self.study.units)))
        output[:, self.study.is_source] = x[:, self["power"]]
        output[:, ~self.study.is_source] = x[:, self["wind"]] @ self.study.group_capacity_mw
        return output


def _links_hours(unit: Unit) -> bool:
    timed = max(unit.min_up_h, unit.min_down_h) > 1 or unit.startup_time_h > 0
    return timed or unit.startup_cost > 0 or unit.ramp_mw_per_h is not None
