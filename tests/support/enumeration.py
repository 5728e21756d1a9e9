"""Unit commitment by trying every commitment."""

import functools
import itertools

import cvxpy as cp
import numpy as np

from tests.support.oracles import solved, statuses


def cheapest(study, stable=lambda online, w: []):
    """The least cost per hour. `stable` gives an hour's constraints on w for fixed statuses."""
    plans = itertools.product(statuses(study), repeat=study.hours)
    alone = functools.cache(lambda t, online: _dispatch(study, np.array([online]), stable, t))
    # Starts and ramps only add to what the hours cost alone, which rules most plans out.
    bounds = {
        p: sum(map(alone, range(study.hours), p)) for p in plans if keeps_times(study, np.array(p))
    }
    best = np.inf
    for plan in sorted(bounds, key=bounds.get):
        if bounds[plan] < best:
            best = min(best, _dispatch(study, np.array(plan), stable))
    return best / study.hours


def keeps_times(study, plan):
    for unit, history in zip(study.sources, plan.T, strict=True):
        past = (
            [int(unit.initial_h > 0)] * abs(unit.initial_h) if unit.initial_h else [history[0]] * 99
        )
        spells = [(on, len(list(run))) for on, run in itertools.groupby([*past, *history])]
        if any(length < (unit.min_up_h if on else unit.min_down_h) for on, length in spells[:-1]):
            return False
        if unit.initial_h and (np.diff([past[-1], *history])[: unit.startup_time_h] > 0).any():
            return False
    return True


def _dispatch(study, plan, stable, alone=None):
    """The total cost of the plan, or of the hour `alone`."""
    hours, settings = len(plan), study.settings.schedule
    span = slice(alone or 0, (alone or 0) + hours)
    power, shed = cp.Variable(plan.shape), cp.Variable(hours, nonneg=True)
    w = cp.Variable((hours, len(study.groups)), nonneg=True)
    farms, demand = w @ study.group_capacity_mw, study.profiles.demand_mw[span]
    available = study.profiles.availability(study.farms)[span] * [f.p_max_mw for f in study.farms]
    rules = [farms <= available, cp.sum(power, axis=1) + cp.sum(farms, axis=1) + shed == demand]
    cost, spare = settings.shed_cost * cp.sum(shed), 0
    cost += cp.sum(farms @ [farm.marginal_cost for farm in study.farms])
    for unit, u, p in zip(study.sources, plan.T, power.T, strict=True):
        rules += [p >= unit.p_min_mw * u, p <= unit.p_max_mw * u]
        spare += unit.p_max_mw * u - p
        was = [u[0] if unit.initial_h is None else unit.initial_h > 0, *u[:-1]]
        cost += unit.no_load_cost * u.sum() + unit.marginal_cost * cp.sum(p)
        if alone is not None:
            continue
        cost += unit.startup_cost * (u > was).sum()
        for t in range(hours if unit.ramp_mw_per_h else 0):
            before = p[t - 1] if t else unit.initial_mw if was[0] else 0
            if before is not None and (t or unit.initial_h):
                jump = (
                    unit.ramp_mw_per_h if u[t] == was[t] else max(unit.ramp_mw_per_h, unit.p_min_mw)
                )
                rules.append(cp.abs(p[t] - before) <= jump)
    rules.append(spare >= settings.reserve_mw + settings.reserve_fraction * demand)
    for t in range(hours):
        rules += stable(tuple(plan[t]), w[t])
        rules += _line_limits(study, cp.hstack([power[t], farms[t]]), demand[t] - shed[t])
    return solved(cost, rules)


def _line_limits(study, output, served):
    network = study.network
    if not study.settings.schedule.line_limits:
        return []
    angle, row = cp.Variable(len(network.buses)), network.row_of
    net = [-served * share for share in network.load_mw / network.load_mw.sum()]
    for i, unit in enumerate(study.sources + study.farms):
        net[row[unit.bus]] += output[i]
    rules = [angle[0] == 0]
    for b, (start, end) in enumerate(network.ends):
        drop = angle[row[start]] - angle[row[end]] - network.shift_rad[b]
        flow = network.base_mva * drop / (network.x_pu[b] * network.tap[b])
        net[row[start]] -= flow
        net[row[end]] += flow
        rules += [cp.abs(flow) <= network.rating_mw[b]] * bool(network.rating_mw[b])
    return rules + [balance == 0 for balance in net]
