"""Grids with several weak sites, as arguments for the fixture `make`, and schedules for them."""

import numpy as np
import pandas as pd

from tests.support.systems import hours, matpower

DEMAND_MW = 9000
TOML = 'format = 1\nnetwork = "grid.m"\nunits = "units.csv"\nprofiles = "profiles.csv"\n'


def star(cvs, tie=2.0, x=0.25, hub_cv=0.0):
    """A stiff hub with a spoke for each CV, at whose end stand a small machine and a farm."""
    buses = range(2, len(cvs) + 2)
    machine = {"kind": "sg", "must_run": "true", "marginal_cost": 50}
    units = [machine | {"name": "HUB", "bus": 1, "p_max_mw": 1e4, "x_pu": 1e-5, "cv": hub_cv}]
    for bus, cv in zip(buses, cvs, strict=True):
        units += [machine | {"name": f"G{bus}", "bus": bus, "p_max_mw": 1, "x_pu": x, "cv": cv}]
    units += [{"name": f"W{b}", "kind": "gfl", "bus": b, "p_max_mw": 400} for b in buses]
    loads = {1: 100} | dict.fromkeys(buses, 0)
    network = matpower(loads, [(1, bus, tie, 0, 0, 0, 1) for bus in buses])
    return {"units": units, "network": network, "profiles": hours([DEMAND_MW], [1]), "toml": TOML}


def output_mw(distance, cv, tie=2.0, x=0.25):
    """The output at which a spoke's ratio is 2 with its reactance `distance` deviations high."""
    return 50 * (1 / (x * (1 + distance * np.asarray(cv))) + 1 / tie)


def meshed(seed, sites):
    """A ring with chords, a machine on most buses, and a farm on every other one."""
    rng, count = np.random.default_rng(seed), 2 * sites
    ends = [(b, b % count + 1) for b in range(1, count + 1)] + [(1, sites + 1)]
    branches = [(a, b, round(rng.uniform(0.1, 0.9), 3), 0, 0, 0, 1) for a, b in ends]
    units = [
        {"name": f"G{b}", "kind": "sg", "bus": b, "p_max_mw": 1e4, "must_run": "true"}
        | {"x_pu": round(rng.uniform(0.1, 0.4), 3), "cv": round(rng.uniform(0.03, 0.1), 3)}
        for b in range(1, count + 1)
        if b % 3
    ]
    units += [
        {"name": f"W{b}", "kind": "gfl", "bus": b, "p_max_mw": 900} for b in range(2, count + 1, 2)
    ]
    network = matpower(dict.fromkeys(range(1, count + 1), 10), branches)
    return {"units": units, "network": network, "profiles": hours([DEMAND_MW], [1]), "toml": TOML}


def one_hour(study, farm_mw):
    """Every source is online, and the first meets the rest of the demand."""
    farm_mw = np.broadcast_to(farm_mw, len(study.farms))
    power = [DEMAND_MW - farm_mw.sum(), *[0] * (len(study.sources) - 1), *farm_mw]
    names = [unit.name for unit in study.units]
    return pd.DataFrame({"hour": 0, "unit": names, "online": 1, "power_mw": power})
