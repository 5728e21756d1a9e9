"""The least cost of one hour by itself, for many commitments at once. One group only."""

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.lines import LineLimits
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.model.rules.rule import Commitments
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.solvers.highs import WarmLp
from jaxdrsc.study.units import column

_ROUND_OFF_MW = 1e-7
_PRICED, _TRIES = 6, 60


class Hour:
    """Supply is in MW: each source, then wind, then shedding. Costs are `Layout.capped_cost`."""

    def __init__(self, window: Window, node: int, options: Commitments) -> None:
        layout, study, online = window.layout, window.layout.study, options.online
        self.demand_mw, wind_mw = window.demand_mw[node, 0], study.group_capacity_mw.sum()
        self.hour = window.tree.hour[node]
        self.columns = np.concatenate([layout["power"], layout["wind"], layout["shed"]])
        self.mw_per_unit = np.append(np.ones(len(study.sources)), [wind_mw, 1.0])
        self.price = layout.capped_cost[self.columns] / self.mw_per_unit
        self.no_load = online @ layout.capped_cost[layout["online"]]
        self.machines = np.array([unit.kind == "sg" for unit in study.sources] + [False, False])

        least, most = _wind_range(options, *(term[node, 0] for term in window.need_terms))
        most = np.minimum(most, options.farm_mw / study.group_capacity_mw.max())
        most, ones = np.minimum(most, window.wind[node, 0]), np.ones(len(online))
        if options.share < np.inf:
            most = np.minimum(most, options.share * self.demand_mw / wind_mw)
        low = (online * column(study.sources, "p_min_mw"), least * wind_mw, 0 * ones)
        high = (online * window.capacity_mw[node], most * wind_mw, self.demand_mw * ones)
        self.low, self.room = np.column_stack(low), np.column_stack(high) - np.column_stack(low)
        self.usable = self.room @ self.machines - window.reserve_mw[node]
        # Headroom that RoCoF forbids a unit to use still counts as reserve.
        self.room[:, :-2] = np.minimum(self.room[:, :-2], options.source_mw - self.low[:, :-2])
        self.rest = self.demand_mw - self.low.sum(axis=1)
        lower, upper = (bound[node + 1, layout["online"]] for bound in window.bounds)
        self.possible = ((online >= lower) & (online <= upper)).all(axis=1)
        least_room = np.min([self.room.min(axis=1), self.usable, self.rest], axis=0)
        self.possible &= least_room >= -_ROUND_OFF_MW

    def merit_order(self, price: np.ndarray) -> np.ndarray:
        """The cost of each commitment with no line limits; inf if it cannot run."""
        order, room = np.argsort(price), self.room.copy()
        machines = order[self.machines[order]]
        room[:, machines] = _fill(room[:, machines], self.usable)
        cost = self.no_load + self.low @ price + _fill(room[:, order], self.rest) @ price[order]
        return np.where(self.possible, cost, np.inf)

    def least_cost(self, lines: LineLimits) -> np.ndarray:
        """A lower bound for each commitment, which is exact for the cheapest few.

        The line multipliers of one commitment's dispatch bound every other's cost, by duality.
        """
        cost = self.merit_order(self.price)
        if not len(lines.rated):
            return cost
        every = np.arange(len(lines.rated))
        flows = (
            lines.weights(np.full(len(every), self.hour), every)[:, self.columns] / self.mw_per_unit
        )
        least, most = -lines.rating_mw - lines.shifted_mw, lines.rating_mw - lines.shifted_mw
        rows = sp.csr_array(np.vstack([flows, np.ones(len(self.price))]))
        low, high = (np.append(side, self.demand_mw) for side in (least, most))
        lp = WarmLp(Program(self.price, rows, low, high, self.low[0], self.low[0], np.zeros(0)))
        priced = np.zeros(len(cost), dtype=bool)
        for _ in range(_TRIES):
            cheapest = np.argsort(cost)[:_PRICED]
            if not len(pending := cheapest[~priced[cheapest] & np.isfinite(cost[cheapest])]):
                break
            choice = pending[0]
            priced[choice] = True
            lowest = self.low[choice]
            lp.bound(np.arange(len(self.price)), lowest, lowest + self.room[choice].clip(0))
            answer = lp.solve(np.inf)
            if answer.bound == np.inf:
                cost[choice] = np.inf
            elif answer.solutions:
                dual = lp.multipliers()[:-1]
                rent = dual @ np.where(dual > 0, least, most)
                cost = np.maximum(cost, self.merit_order(self.price - dual @ flows) + rent)
        return cost


def _wind_range(
    options: Commitments, at_rest: float, per_wind: float
) -> tuple[np.ndarray, np.ndarray]:
    """The w whose need each commitment allows, or a wider range if the need does not rise."""
    if per_wind <= 0:
        return 0 * options.least_need, np.where(options.most_need < at_rest + per_wind, -1.0, 1.0)
    least, most = options.least_need - at_rest, options.most_need - at_rest
    return (least / per_wind).clip(0), most / per_wind


def _fill(room: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Share `total` out from left to right."""
    room = np.maximum(room, 0.0)
    return np.clip(total[:, None] - (room.cumsum(axis=1) - room), 0.0, room)
