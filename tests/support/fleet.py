"""The whole unit commitment by enumeration, with every rule written out as the manual gives it."""

import itertools

import numpy as np
from scipy.optimize import linprog

from tests.support.enumeration import keeps_times
from tests.support.oracles import statuses


def cheapest_fleet(study, most_wind=lambda online: 1.0):
    """Cost per hour, over every commitment and every direction of each store. One scenario.

    `most_wind` bounds the first group's w for an hour's statuses.
    """
    plans = map(np.array, itertools.product(statuses(study), repeat=study.hours))
    ways = list(itertools.product([0, 1], repeat=study.hours * len(study.stores)))
    return min(
        _Dispatch(study, plan, np.reshape(way, (-1, study.hours)), most_wind).cost()
        for plan in plans
        if keeps_times(study, plan)
        for way in ways
    )


class _Dispatch:
    """A linear program. An expression is a dict of variable numbers, with 0 for the constant."""

    def __init__(self, study, plan, ways, most_wind):
        self.study, self.hours = study, range(study.hours)
        self.bounds, self.prices, self.rows = [(1, 1)], [0.0], []
        self.supply, self.reserve = [{} for _ in self.hours], [{} for _ in self.hours]
        on, ways = iter(plan.T), iter(ways)
        for unit in study.units:
            status = next(on) if unit.is_source else np.ones(study.hours)
            most = unit.p_max_mw * study.profiles.availability([unit])[: study.hours, 0] * status
            least = np.maximum(
                unit.p_min_mw * status,
                unit.p_max_mw * study.profiles.least([unit])[: study.hours, 0],
            )
            if unit.group == study.groups[0]:
                most = np.minimum(most, [unit.p_max_mw * most_wind(tuple(u)) for u in plan])
            if unit.energy_mwh:
                self.store(unit, status, most, next(ways))
                continue
            power = [self.variable(least[t], most[t]) for t in self.hours]
            for t in self.hours:
                self.supply[t][power[t]] = 1
                self.running(unit, power[t], status[t])
            if unit.is_source:
                self.machine(unit, status, power, most)

    def variable(self, low, high, price=0.0):
        self.bounds.append((low, high))
        self.prices.append(price)
        return len(self.bounds) - 1

    def at_most(self, terms, limit):
        if np.isfinite(limit):
            self.rows.append(terms | {0: -limit})

    def running(self, unit, power, status):
        if not unit.cost_curve:
            self.prices[0] += unit.no_load_cost * status
            self.prices[power] = unit.marginal_cost
        elif status:
            cost = self.variable(None, None, 1.0)
            for (a, at_a), (b, at_b) in itertools.pairwise(unit.cost_curve):
                slope = (at_b - at_a) / (b - a)
                self.at_most({power: slope, cost: -1}, slope * a - at_a)

    def machine(self, unit, on, power, most):
        up, down = (
            r or unit.ramp_mw_per_h or np.inf
            for r in (unit.ramp_up_mw_per_h, unit.ramp_down_mw_per_h)
        )
        low = unit.p_min_mw
        start, stop = unit.start_limit_mw or max(up, low), unit.stop_limit_mw or max(down, low)
        was = on[0] if unit.initial_h is None else unit.initial_h > 0
        off_h = np.inf if unit.initial_h is None else max(-unit.initial_h, 0)
        known = unit.initial_mw is not None
        last = self.variable(
            *([unit.initial_mw] * 2 if known else [low * was, unit.p_max_mw * was])
        )
        last_reach = {last: 1}
        for t in self.hours:
            spare = self.variable(0, None)
            self.reserve[t][spare] = -(unit.kind == "sg")
            self.at_most({power[t]: 1, spare: 1}, most[t])
            reach = {power[t]: 1, spare: int(self.study.settings.schedule.reserve_respects_ramps)}
            if on[t] and was:
                self.at_most(reach | {last: -1}, up)
                self.at_most({last: 1, power[t]: -1}, down)
            elif on[t]:
                self.at_most(reach, min(start, low + up))
                steps = unit.startup_costs or [(0, unit.startup_cost)]
                self.prices[0] += [steps[0][1], *(c for h, c in steps if off_h >= h)][-1]
            elif was:
                self.at_most(last_reach, stop)
                self.at_most({last: 1}, low + down)
                self.prices[0] += unit.shutdown_cost
            was, last, last_reach, off_h = on[t], power[t], reach, 0 if on[t] else off_h + 1

    def store(self, unit, on, most, charging):
        level = {}
        for t in self.hours:
            self.prices[0] += unit.no_load_cost * on[t]
            if charging[t]:
                flow = self.variable(-unit.charge_mw * on[t], 0)
                level[flow] = -unit.charge_efficiency
            else:
                flow = self.variable(0, most[t], unit.marginal_cost)
                level[flow] = -1 / unit.discharge_efficiency
            self.supply[t][flow] = 1
            least = unit.final_mwh * (t == self.study.hours - 1)
            self.at_most(level, unit.energy_mwh - unit.initial_mwh)
            self.at_most({k: -v for k, v in level.items()}, unit.initial_mwh - least)

    def cost(self):
        plan, profiles = self.study.settings.schedule, self.study.profiles
        for t, demand in zip(self.hours, profiles.demand_mw, strict=False):
            served = self.supply[t] | {
                self.variable(0, demand * plan.allow_shedding, plan.shed_cost): 1
            }
            self.at_most(served, demand)
            self.at_most({k: -v for k, v in served.items()}, -demand)
            hourly = profiles.megawatts[plan.reserve_profile][t] if plan.reserve_profile else 0
            self.at_most(
                self.reserve[t], -plan.reserve_mw - plan.reserve_fraction * demand - hourly
            )
        if any(None not in pair and pair[0] > pair[1] for pair in self.bounds):
            return np.inf
        matrix = [[row.get(k, 0) for k in range(len(self.bounds))] for row in self.rows]
        found = linprog(self.prices, matrix, np.zeros(len(matrix)), bounds=self.bounds)
        return found.fun / self.study.hours if found.success else np.inf
