"""Outages by removing the element and starting again, and grids on which that is awkward."""

from functools import cache

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from jaxdrsc.study.outages import INTACT
from tests.support.oracles import solved, statuses
from tests.support.random_grids import OPEN_SETTINGS, machine
from tests.support.systems import matpower


def ragged(seed, hours=1, rating_mw=0):
    """A ring with a parallel circuit, and spurs that carry farms, machines, both and nothing."""
    rng = np.random.default_rng([seed, 13])
    ends = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1), (2, 1), (2, 4)]
    ends += [(3, 6), (6, 7), (7, 6), (4, 8), (5, 9), (9, 10), (1, 11)]
    order = rng.permutation(len(ends))
    taps = rng.choice([0, 1.05], len(ends))
    branches = [
        (
            *ends[i],
            round(rng.uniform(0.03, 0.2), 3),
            rating_mw * (i % 3 < 2),
            taps[i],
            2 * (i == 1),
            1,
        )
        for i in order
    ]
    units = [machine("base", 1, 0.1, p_max_mw=900, marginal_cost=60, must_run="true")]
    for g, bus in enumerate((6, 7, int(rng.integers(2, 11)))):
        costs = {"no_load_cost": int(rng.integers(300, 3000)), "marginal_cost": 70}
        x_pu = round(rng.uniform(0.08, 0.3), 3)
        units.append(machine(f"G{g}", bus, x_pu, p_max_mw=150, p_min_mw=20, **costs))
    for unit in units:
        unit |= {"inertia_s": round(rng.uniform(3, 6), 1), "rating_mva": unit["p_max_mw"]}
    for f, bus in enumerate((7, 8, 10, int(rng.integers(2, 6)))):
        size = {"p_max_mw": int(rng.integers(100, 250)), "profile": f"p{f}", "marginal_cost": f}
        units.append({"name": f"F{f}", "kind": "gfl", "bus": bus} | size)
    profiles = [
        {"hour": h, "demand_mw": int(rng.integers(650, 850))}
        | {f"p{f}": round(rng.uniform(0.4, 1), 2) for f in range(4)}
        for h in range(hours)
    ]
    network = matpower({int(b): 100 * (b <= 6) for b in rng.permutation(11) + 1}, branches)
    return {"units": units, "profiles": profiles, "network": network, "toml": OPEN_SETTINGS}


@cache
def remaining_buses(study, branch):
    """The larger part once the branch is gone, by flooding."""
    buses = study.network.buses.tolist()
    others = [set(pair) for b, pair in enumerate(study.network.ends.tolist()) if b != branch]
    part = {buses[0]}
    for _ in buses:
        part = part.union(*(pair for pair in others if pair & part))
    return [bus for bus in buses if (bus in part) == (2 * len(part) >= len(buses))]


def admittance_after(study, outage, online, p):
    """The buses that are left and B on them."""
    network, buses = study.network, remaining_buses(study, outage.branch)
    x, b = network.x_pu.copy(), np.zeros((len(buses), len(buses)))
    x[list(study.uncertainty.branches)] = p[len(study.sources) :]
    for branch, pair in enumerate(network.ends.tolist()):
        if branch != outage.branch and pair[0] in buses:
            ends = [buses.index(bus) for bus in pair]
            b[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / x[branch] / network.tap[branch]
    for unit, status, reactance in zip(study.sources, online, p, strict=False):
        if unit.name != outage.name and unit.bus in buses:
            b[buses.index(unit.bus), buses.index(unit.bus)] += status / reactance
    return buses, b


def siting_after(study, outage, buses):
    """Buses by farms, in p.u. for each MW."""
    at = [[f.bus == bus and f.name != outage.name for f in study.farms] for bus in buses]
    return np.array(at) / study.network.base_mva


def index_after(study, outage, online, power_mw, p):
    buses, b = admittance_after(study, outage, online, p)
    root = np.sqrt(siting_after(study, outage, buses) @ power_mw)
    if not root.any() or b.sum() < 1e-9:
        return 0.0 if root.any() else np.inf
    scaled = root[:, None] * np.linalg.inv(b) * root
    return 1 / (np.linalg.eigvalsh(scaled)[-1] if study.is_gscr else scaled.diagonal().max())


def fault_level_after(study, outage, online, bus, p):
    buses, b = admittance_after(study, outage, online, p)
    if bus not in buses or b.sum() < 1e-9:
        return 0.0 if bus in buses else np.inf
    return study.network.base_mva / np.linalg.inv(b).diagonal()[buses.index(bus)]


def least_within(study, radius, value, starts=2):
    """Of `value(p)` over the ellipsoid, by SLSQP. A fault level has one minimum."""
    mean, factor = study.uncertainty.mean, np.linalg.cholesky(study.uncertainty.covariance)
    if not 0 < (size := value(mean)) < np.inf:
        return size
    ball = {"type": "ineq", "fun": lambda z: radius**2 - z @ z, "jac": lambda z: -2 * z}
    searches = (
        # The factor 100 makes the slopes about 1, so that SLSQP's first steps are not tiny.
        minimize(lambda z: 100 * value(mean + factor @ z) / size, z, constraints=ball, tol=1e-10)
        for z in np.eye(len(mean))[:starts]
    )
    return size * min(search.fun for search in searches) / 100


def cheapest_hour(study, is_stable=True, allows=lambda online: True):
    """One hour at the mean reactances: every commitment, each as one SDP on the whole network."""
    return min(
        _dispatched(study, np.array(online), is_stable)
        for online in statuses(study)
        if allows(online)
    )


def _dispatched(study, online, is_stable):
    sources, farms, rules = study.sources, study.farms, study.settings.rules
    power, wind, shed = cp.Variable(len(sources)), cp.Variable(len(farms)), cp.Variable()
    available = study.profiles.availability(farms)[0] * [farm.p_max_mw for farm in farms]
    demand, output = study.profiles.demand_mw[0], cp.hstack([power, wind])
    held = [wind >= 0, wind <= available, shed >= 0, cp.sum(output) + shed == demand]
    held += [power >= online * [u.p_min_mw for u in sources]]
    held += [power <= online * [u.p_max_mw for u in sources]]
    for outage in (INTACT, *study.outages):
        buses, b = admittance_after(study, outage, online, study.uncertainty.mean)
        limit = study.limit if outage is INTACT else study.security_limit
        load = siting_after(study, outage, buses) @ wind
        if is_stable:
            held += [load == 0] if b.sum() < 1e-9 else [b - limit * cp.diag(load) >> 0]
        if study.settings.schedule.line_limits and len(buses) == len(study.network.buses):
            held += _flow_limits(study, outage, output, demand - shed)
    stored = online * [unit.inertia_mws for unit in sources]
    if rules.inertia_mws and stored.sum() < rules.inertia_mws:
        return np.inf
    if rules.rocof_hz_per_s:
        left = stored.sum() - np.append(stored, np.zeros(len(farms)))
        held.append(rules.frequency_hz * output <= 2 * rules.rocof_hz_per_s * left)
    if rules.non_synchronous_share is not None:
        held.append(cp.sum(wind) <= rules.non_synchronous_share * cp.sum(output))
    cost = online @ [u.no_load_cost for u in sources] + study.settings.schedule.shed_cost * shed
    return solved(cost + output @ [u.marginal_cost for u in sources + farms], held)


def _flow_limits(study, outage, output, served):
    network, multiple = study.network, study.settings.security.emergency_ratings
    if outage is not INTACT and (multiple is None or outage.branch is None):
        return []
    ends = np.equal.outer(network.ends, network.buses)
    incidence, angle = 1.0 * ends[:, 0] - ends[:, 1], cp.Variable(len(network.buses))
    size = (np.arange(len(ends)) != outage.branch) * network.base_mva / network.x_pu / network.tap
    flow = cp.multiply(size, incidence @ angle - network.shift_rad)
    at = np.equal.outer(network.buses, [unit.bus for unit in study.sources + study.farms])
    net = 1.0 * at @ output - served * network.load_mw / network.load_mw.sum()
    rating = network.rating_mw * (1 if outage is INTACT else multiple)
    return [
        incidence.T @ flow == net,
        angle[0] == 0,
        cp.abs(flow[rating > 0]) <= rating[rating > 0],
    ]
