"""The decisions as one matrix: a row for the hour before, then a row for each node."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxdrsc.study.model import Study
from jaxdrsc.study.units import Unit, column


@dataclass(frozen=True, eq=False)
class Layout:
    """Column numbers. `power` is the sources' in MW, and `wind` each group's w."""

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
        sizes |= {"wind": len(self.study.groups), "shed": 1, "products": self.products}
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

    def output_mw(self, x: np.ndarray) -> np.ndarray:
        """Every unit's power in file order, for each row of `x`."""
        output = np.zeros((len(x), len(self.study.units)))
        output[:, self.study.is_source] = x[:, self["power"]]
        output[:, ~self.study.is_source] = x[:, self["wind"]] @ self.study.group_capacity_mw
        return output


def _links_hours(unit: Unit) -> bool:
    timed = max(unit.min_up_h, unit.min_down_h) > 1 or unit.startup_time_h > 0
    return timed or unit.startup_cost > 0 or unit.ramp_mw_per_h is not None
