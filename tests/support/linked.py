"""Two islands that links join, and their cheapest hour written out plainly."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd

import jaxdrsc
from tests.support.ac_grids import lossy
from tests.support.systems import TOML, as_csv, hours, matpower, write_study

LOADS = {1: 0, 2: 80, 3: 40, 11: 0, 12: 120, 13: 60}
LINES = [(1, 2, 0.06), (2, 3, 0.1), (1, 3, 0.15), (11, 12, 0.1), (12, 13, 0.12), (11, 13, 0.2)]
ISLANDS = ([1, 2, 3], [11, 12, 13])
CABLE = {"name": "Cable", "from_bus": 3, "to_bus": 13, "p_min_mw": -150, "p_max_mw": 200}
CABLE |= {"efficiency": 0.97, "kind": "gfl"}


def machine(name, bus, x_pu, price, **more):
    row = {"name": name, "kind": "sg", "bus": bus, "p_max_mw": 250, "p_min_mw": 20, "x_pu": x_pu}
    return (
        row
        | {"no_load_cost": 300, "marginal_cost": price, "q_min_mvar": -80, "q_max_mvar": 150}
        | more
    )


UNITS = [
    machine("A", 1, 0.08, 15),
    machine("B", 2, 0.2, 30),
    machine("C", 11, 0.25, 60),
    machine("D", 12, 0.3, 80),
    {"name": "W", "kind": "gfl", "bus": 12, "p_max_mw": 260, "profile": "wind"},
]


def linked_study(
    folder, settings=None, links=(CABLE,), ac=False, lines=LINES, loads=LOADS, **parts
):
    branches = [(*line[:3], line[3] if len(line) > 3 else 0, 0, 0, 1) for line in lines]
    network = lossy(loads=loads, branches=branches) if ac else matpower(loads, branches)
    parts = {"units": UNITS, "profiles": hours([300, 260, 340], [0.1, 1.0, 0.5])} | parts
    toml = TOML.split("[surrogate]")[0] + 'links = "links.csv"\n'
    write_study(folder, **{"network": network, "toml": toml} | parts)
    (folder / "links.csv").write_text(as_csv(links))
    return jaxdrsc.load_study(folder, settings)


def laplacian(buses, lines):
    matrix = pd.DataFrame(0.0, buses, buses)
    for start, end, x, *_ in lines:
        if start in buses:
            matrix.loc[[start, end], [start, end]] += np.array([[1, -1], [-1, 1]]) / x
    return matrix.to_numpy()


def cheapest_hour(units, link, demand_mw, wind, limit, lines=LINES, tripped=()):
    """Over every commitment and both ways, with each island's matrix inequality as it stands.

    A line's fourth entry is its rating. Each machine of `tripped` is an outage.
    """
    machines, best = [unit for unit in units if unit["kind"] == "sg"], np.inf
    for online, sign in product(product((0, 1), repeat=len(machines)), (1, -1)):
        power, shed, farm = cp.Variable(len(machines)), cp.Variable(2), cp.Variable()
        entering, most = cp.Variable(), link["p_max_mw"] if sign > 0 else -link["p_min_mw"]
        ends = (link["from_bus"], link["to_bus"])[::sign]
        through = dict(zip(ends, (entering, link["efficiency"] * entering), strict=True))
        rules = [entering >= 0, entering <= most, farm >= 0, farm <= wind * units[-1]["p_max_mw"]]
        cost = 10_000 * cp.sum(shed) + link.get("marginal_cost", 0) * entering
        given = dict.fromkeys(LOADS, 0 * farm) | {ends[0]: -entering, ends[1]: through[ends[1]]}
        given[units[-1]["bus"]] += farm
        for unit, on, mw in zip(machines, online, power, strict=True):
            rules += [mw >= on * unit["p_min_mw"], mw <= on * unit["p_max_mw"]]
            cost += on * unit["no_load_cost"] + unit["marginal_cost"] * mw
            given[unit["bus"]] += mw
        for buses, lost in zip(ISLANDS, shed, strict=True):
            load = np.array([LOADS[bus] for bus in buses]) * demand_mw / sum(LOADS.values())
            angle, matrix = cp.Variable(3), laplacian(buses, lines)
            net = cp.hstack([given[bus] for bus in buses]) - load + lost * load / load.sum()
            rules += [matrix @ angle == net, angle[0] == 0, lost >= 0, lost <= load.sum()]
            for start, end, x, rating in (k for k in lines if len(k) > 3 and k[0] in buses):
                drop = angle[buses.index(start)] - angle[buses.index(end)]
                rules.append(cp.abs(drop) / x <= rating)
            need = [through.get(b, 0 * farm) + farm * (b == units[-1]["bus"]) for b in buses]
            for out in (None, *tripped) if limit else ():
                running = [
                    u for u, on in zip(machines, online, strict=True) if on and u["name"] != out
                ]
                shunts = [sum(1 / u["x_pu"] for u in running if u["bus"] == bus) for bus in buses]
                if any(shunts):
                    rules.append(
                        matrix + np.diag(shunts) - limit * cp.diag(cp.hstack(need)) / 100 >> 0
                    )
                else:
                    rules.append(cp.hstack(need) == 0)
        problem = cp.Problem(cp.Minimize(cost), rules)
        best = min(best, problem.solve(cp.CLARABEL))
    return best
