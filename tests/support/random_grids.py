"""Seeded grids with many farms, each of them a group of its own."""

import numpy as np

from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.study.points import Points
from tests.support.systems import TOML, matpower

OPEN_SETTINGS = TOML.partition("[surrogate]")[0]


def meshed(seed, farms, switchable=3, hours=1):
    """Tables for `write_study`: a ring with chords, and the farms on spurs."""
    rng, ring = np.random.default_rng([seed, farms]), 6
    ends = [(b, b % ring + 1) for b in range(1, ring + 1)] + [(1, 4)]
    ends += [(int(rng.integers(1, ring + 1)), ring + 1 + f) for f in range(farms)]
    branches = [(*pair, round(rng.uniform(0.04, 0.3), 3), 0, 0, 0, 1) for pair in ends]
    units = [machine("base", 1, 0.08, p_max_mw=900, marginal_cost=60, must_run="true")]
    for g in range(switchable):
        size = {"p_max_mw": 150, "p_min_mw": int(rng.integers(5, 40)), "min_up_h": g % 3}
        costs = {"no_load_cost": int(rng.integers(300, 3000)), "startup_cost": 400 * (g % 2)}
        bus, x_pu = int(rng.integers(2, ring + farms + 1)), round(rng.uniform(0.08, 0.3), 3)
        units.append(machine(f"G{g}", bus, x_pu, marginal_cost=70, **size, **costs))
    for f in range(farms):
        size = {"p_max_mw": round(rng.uniform(600, 1400) / farms), "profile": f"p{f}"}
        price = round(rng.uniform(0, 8), 1)
        units.append(
            {"name": f"F{f}", "kind": "gfl", "bus": ring + 1 + f, "marginal_cost": price} | size
        )
    profiles = [
        {"hour": h, "demand_mw": int(rng.integers(650, 850))}
        | {f"p{f}": round(rng.uniform(0.3, 1), 2) for f in range(farms)}
        for h in range(hours)
    ]
    network = matpower({b: 100 * (b <= ring) for b in range(1, ring + farms + 1)}, branches)
    return {"units": units, "profiles": profiles, "network": network, "toml": OPEN_SETTINGS}


def star(sites, line_pu=1.0):
    """Identical sites around a strong hub. Each has a farm and a small machine."""
    units = [machine("hub", 1, 0.002, p_max_mw=9000, marginal_cost=50, must_run="true")]
    for s in range(sites):
        units.append(machine(f"G{s}", s + 2, 0.22, p_max_mw=10, marginal_cost=60, must_run="true"))
        units.append({"name": f"F{s}", "kind": "gfl", "bus": s + 2, "p_max_mw": 400})
    branches = [(1, s + 2, line_pu, 0, 0, 0, 1) for s in range(sites)]
    network = matpower({b: 100 * (b == 1) for b in range(1, sites + 2)}, branches)
    profiles = [{"hour": 0, "demand_mw": 6000}]
    return {"units": units, "profiles": profiles, "network": network, "toml": OPEN_SETTINGS}


def machine(name, bus, x_pu, **more):
    return {"name": name, "kind": "sg", "bus": bus, "x_pu": x_pu} | more


def proven_index(study, online, power_mw, radius):
    return contingencies(study).least(Points.at_full_output(online, power_mw), radius).proven


def sprawling(seed, farms=10, machines=126, hours=2):
    """More nodes than the dense algebra takes: a machine on each bus of a ring with chords."""
    rng, buses = np.random.default_rng([seed, machines]), np.arange(1, machines + 1)
    ends = [(b, b % machines + 1) for b in buses] + [
        (b, (b + 37) % machines + 1) for b in buses[::4]
    ]
    ends += [(int(rng.choice(buses)), machines + 1 + f) for f in range(farms)]
    branches = [(*pair, round(rng.uniform(0.02, 0.08), 3), 0, 0, 0, 1) for pair in ends]
    units = [
        machine(f"G{b}", b, round(rng.uniform(0.6, 1.5), 3), p_max_mw=60, marginal_cost=40 + b / 9)
        | ({"must_run": "true"} if b % 12 else {"no_load_cost": 150})
        for b in buses.tolist()
    ]
    units += [
        {"name": f"F{f}", "kind": "gfl", "bus": machines + 1 + f, "profile": f"p{f}"}
        | {"p_max_mw": round(rng.uniform(2500, 4500) / farms), "marginal_cost": f % 3}
        for f in range(farms)
    ]
    profiles = [
        {"hour": h, "demand_mw": 5000}
        | {f"p{f}": round(rng.uniform(0.6, 1), 2) for f in range(farms)}
        for h in range(hours)
    ]
    network = matpower({b: 10 * (b <= machines) for b in range(1, machines + farms + 1)}, branches)
    return {"units": units, "profiles": profiles, "network": network, "toml": OPEN_SETTINGS}


def separate_areas(farms_mw, cv, last_cv=None, machines=126):
    """A large star of long lines. Each plant leans on the machine at its own bus."""
    buses = range(1, machines + 1)
    units = [
        machine(f"G{b}", b, 0.4, p_max_mw=100, marginal_cost=40) | {"must_run": "true", "cv": cv}
        for b in buses
    ]
    units[len(farms_mw)]["cv"] = last_cv or cv
    units += [
        {"name": f"F{f}", "kind": "gfl", "bus": 2 + f, "p_max_mw": mw}
        for f, mw in enumerate(farms_mw)
    ]
    network = matpower(dict.fromkeys(buses, 10), [(1, b, 3.0, 0, 0, 0, 1) for b in buses[1:]])
    profiles = [{"hour": 0, "demand_mw": 9000}]
    return {"units": units, "profiles": profiles, "network": network, "toml": OPEN_SETTINGS}


def weak_areas(count, plants=1):
    """Areas that hang from a hub by very long lines. Each has a machine, and `plants` on spurs.

    With one plant each, more than 60 areas make a large grid.
    """
    rng, units, farms, branches = np.random.default_rng([0, count]), [], [], []
    for area in range(count):
        bus, x_pu = 2 + (1 + plants) * area, round(rng.uniform(0.4, 0.6), 3)
        costs = {"p_max_mw": 200, "marginal_cost": 50 + area / 10}
        units.append(machine(f"G{area}", bus, x_pu, must_run="true", cv=0.01, **costs))
        branches.append((1, bus, 25.0, 0, 0, 0, 1))
        for spur in range(bus + 1, bus + 1 + plants):
            farms.append({"name": f"F{len(farms)}", "kind": "gfl", "bus": spur, "p_max_mw": 150})
            branches.append((bus, spur, 0.01, 0, 0, 0, 1))
    network = matpower({bus: 10 * (bus > 1) for bus in range(1, len(branches) + 2)}, branches)
    profiles = [{"hour": 0, "demand_mw": 150 * count}]
    return {"units": units + farms, "profiles": profiles, "network": network, "toml": OPEN_SETTINGS}
