"""What a constraint family sees: the decisions and the hourly data, as CVXPY expressions."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.study.tree import Tree
from jaxdrsc.study.units import column


def hourly_data(window: Window) -> dict[str, np.ndarray]:
    """Everything that changes from one rolling window to the next."""
    data = {"lower": window.bounds[0], "upper": window.bounds[1], "weight": window.weight}
    data["reserve_mw"] = window.fixed_reserve_mw
    data["reserve_before_mw"] = np.array([window.state.reserve_needed_mw])
    if not window.layout.needs_are_output:
        data["need_at_rest"], data["need_per_wind"] = window.need_terms
    if len(window.layout["lacking"]):
        data["wanted_mwh"] = window.wanted_mwh
    if len(traded := window.layout.traded):
        prices = window.layout.study.link_prices[window.tree.hour][:, traded]
        data["link_prices"] = prices / window.layout.cost[window.layout["trade"]]
    return data


@dataclass(frozen=True, eq=False)
class Decisions:
    """`x` is the matrix of `layout`. `data` is `hourly_data`, as arrays or as parameters."""

    layout: Layout
    tree: Tree
    x: cp.Expression
    data: dict[str, Any]

    def now(self, name: str, among: Any = slice(None)) -> cp.Expression:
        return self.x[1:, self.layout[name][among]]

    def before(self, name: str, among: Any = slice(None)) -> cp.Expression:
        """The same block at each node's parent."""
        return self.x[:, self.layout[name][among]][self.tree.parent + 1]

    def event(self, name: str, sources: np.ndarray) -> cp.Expression:
        """The starts or the stops of some slow sources."""
        return self.now(name, np.searchsorted(self.layout.slow, sources))

    def next(self, values: Any) -> Any:
        """For each of `tree.links`, the child's row."""
        return self.tree.links[1] @ values

    def with_reserve(self, sources: np.ndarray) -> cp.Expression:
        """Output plus any reserve that ramps must allow for, with the hour before as first row."""
        power, reserve = self.layout["power"][sources], self.layout["reserve"]
        return self.x[:, power] + self.x[:, reserve[sources]] if len(reserve) else self.x[:, power]

    @staticmethod
    def times(by_column: np.ndarray, values: Any) -> Any:
        scale = np.broadcast_to(by_column, values.shape)
        return cp.multiply(scale, values) if isinstance(values, cp.Expression) else scale * values

    def most(self, name: str, among: Any = slice(None)) -> Any:
        """A block's upper bound, such as the sources' available power."""
        return self.data["upper"][1:, self.layout[name][among]]

    def of_sources(self, field: str, among: Any = slice(None)) -> np.ndarray:
        """A column of the units table, repeated for each node."""
        return np.tile(column(self.layout.study.sources, field)[among], (len(self.tree), 1))

    @property
    def objective(self) -> cp.Expression:
        return self.data["weight"] @ (self.x[1:] @ self.layout.capped_cost)
