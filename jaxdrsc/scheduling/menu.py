"""A menu of commitments for each node: a much tighter form of the model, for one group.

By itself an hour is easy. Each commitment allows a known range of wind, and the merit order
gives its least cost, which ramps, starts and lines can only raise. Choosing from a menu of
(commitment, wind range, least cost) is exact, and its relaxation is almost integral.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.constraints.stability import Stability
from jaxdrsc.scheduling.cuts import Cuts
from jaxdrsc.scheduling.program import Program
from jaxdrsc.scheduling.window import Window
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import column
from jaxdrsc.surrogate.training import all_commitments

_ROUND_OFF_MW = 1e-7
_MOST_SWITCHABLE = 13
_MOST_ENTRIES = 20_000_000


@dataclass(frozen=True, eq=False)
class Commitments:
    """Rows of statuses, and the least and most w at which each is stable."""

    online: np.ndarray
    least_wind: np.ndarray
    most_wind: np.ndarray


@lru_cache(maxsize=2)
def _all_commitments(study: Study, stability: Stability) -> Commitments:
    online = all_commitments(study)
    return Commitments(online, *stability.wind_range(online))


def build_menu(window: Window, stability: Stability) -> "Menu | None":
    """None if there are several groups, or too many commitments to list."""
    study = window.layout.study
    count = len(study.switchable)
    if len(study.groups) > 1 or count > _MOST_SWITCHABLE or len(window.tree) << count > _MOST_ENTRIES:
        return None
    return Menu(window, _all_commitments(study, stability))


def hourly_cost(window: Window, node: int, options: Commitments) -> np.ndarray:
    """A lower bound on the node's cost under each commitment, without starts; inf if it cannot run."""
    layout, study, online = window.layout, window.layout.study, options.online
    price = layout.cost[np.concatenate([layout["power"], layout["wind"], layout["shed"]])]
    wind_mw, demand = study.group_capacity_mw.sum(), window.tree.demand_mw[node]
    price[-2] /= wind_mw
    most_wind = np.minimum(options.most_wind, window.wind[node, 0])
    shed = np.ones(len(online))
    low = np.column_stack([online * column(study.sources, "p_min_mw"), options.least_wind * wind_mw, 0 * shed])
    room = np.column_stack([online * window.capacity_mw[node], most_wind * wind_mw, demand * shed]) - low

    order = np.argsort(price, kind="stable")
    machines = [i for i in order[order < online.shape[1]] if study.sources[i].kind == "sg"]
    usable = room[:, machines].sum(axis=1) - window.reserve_mw[node]
    rest = demand - low.sum(axis=1)
    lower, upper = (bound[node + 1, layout["online"]] for bound in window.bounds)
    possible = np.min([room.min(axis=1), usable, rest], axis=0) >= -_ROUND_OFF_MW
    possible &= ((online >= lower) & (online <= upper)).all(axis=1)
    room[:, machines] = _fill(room[:, machines], usable)
    cost = online @ layout.cost[layout["online"]] + low @ price + _fill(room[:, order], rest) @ price[order]
    return np.where(possible, cost, np.inf)


def _fill(room: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Share `total` out from left to right."""
    room = np.maximum(room, 0.0)
    return np.clip(total[:, None] - (room.cumsum(axis=1) - room), 0.0, room)


@dataclass(frozen=True, eq=False)
class Menu:
    window: Window
    options: Commitments

    @cached_property
    def cost(self) -> np.ndarray:
        """(nodes, commitments)."""
        nodes = range(len(self.window.tree))
        return np.array([hourly_cost(self.window, node, self.options) for node in nodes])

    @cached_property
    def floor(self) -> float:
        """No schedule costs less per hour."""
        least = self.cost.min(axis=1)
        return float(self.window.weight @ least) if np.isfinite(least).all() else np.inf

    @cached_property
    def regret(self) -> np.ndarray:
        """A schedule that uses a commitment at a node costs at least `floor` plus this."""
        possible = np.isfinite(self.cost)
        excess = np.where(possible, self.cost, 0.0) - self.cost.min(axis=1, keepdims=True)
        return np.where(possible, self.window.weight[:, None] * excess, np.inf)

    def restrict(self, program: Program, offered: np.ndarray) -> Program:
        """The program with a share for each offered (node, commitment), summing to 1 at a node."""
        window, layout, options = self.window, self.window.layout, self.options
        node, choice = np.nonzero(offered)
        nodes, sources = np.arange(len(window.tree)), len(layout["online"])
        scale = max(np.abs(self.cost[offered]).max(), 1.0) / 100
        running = layout.cost - layout.row(start=layout.cost[layout["start"]])
        wind = layout.row(wind=[1.0])
        # Each line: weights on a node's decisions, minus the choices’ values, between two sides.
        links = [
            (0 * wind, np.ones(len(node)), -1.0, -1.0),
            (running / scale, self.cost[offered] / scale, 0.0, np.inf),
            (wind, options.least_wind[choice], 0.0, np.inf),
            (-wind, -np.minimum(options.most_wind[choice], window.wind[node, 0]), 0.0, np.inf),
        ]
        links += [
            (weights, options.online[choice, i], 0.0, 0.0)
            for i, weights in enumerate(layout.row(online=np.eye(sources)))
        ]
        rows = [
            sp.hstack(
                [
                    Cuts(nodes, np.tile(weights, (len(nodes), 1)), nodes, nodes).matrix(len(nodes)),
                    sp.csr_array((-values, (node, np.arange(len(node)))), (len(nodes), len(node))),
                ]
            )
            for weights, values, _, _ in links
        ]
        least, most = np.repeat([link[2:] for link in links], len(nodes), axis=0).T
        return program.with_columns(len(node)).with_rows(sp.vstack(rows), least, most)
