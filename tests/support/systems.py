"""A five-bus study, small enough to enumerate, and ways to vary it."""

import csv
import io

import numpy as np

LOADS = {1: 0, 2: 60, 3: 120, 4: 0, 5: 120}
# from, to, x, rating, tap, shift, status
BRANCHES = [
    (1, 2, 0.06, 0, 0, 0, 1),
    (2, 3, 0.10, 0, 0, 0, 1),
    (3, 4, 0.08, 0, 0, 0, 1),
    (4, 5, 0.12, 0, 0, 0, 1),
    (1, 3, 0.20, 0, 0, 0, 1),
    (2, 5, 0.25, 0, 1.05, 0, 1),
]
UNITS = [
    {
        "name": "A",
        "kind": "sg",
        "bus": 1,
        "p_max_mw": 220,
        "p_min_mw": 30,
        "x_pu": 0.12,
        "no_load_cost": 100,
        "marginal_cost": 20,
        "must_run": "true",
    },
    {
        "name": "B",
        "kind": "sg",
        "bus": 3,
        "p_max_mw": 120,
        "p_min_mw": 25,
        "x_pu": 0.2,
        "no_load_cost": 150,
        "marginal_cost": 35,
        "startup_cost": 200,
        "min_up_h": 2,
        "min_down_h": 2,
        "ramp_mw_per_h": 50,
    },
    {
        "name": "C",
        "kind": "sg",
        "bus": 2,
        "p_max_mw": 90,
        "p_min_mw": 10,
        "x_pu": 0.25,
        "no_load_cost": 60,
        "marginal_cost": 60,
    },
    {"name": "W4", "kind": "gfl", "bus": 4, "p_max_mw": 170, "profile": "wind", "group": "wind"},
    {"name": "W5", "kind": "gfl", "bus": 5, "p_max_mw": 130, "profile": "wind", "group": "wind"},
]
PROFILES = [
    {"hour": 0, "demand_mw": 290, "wind": 0.9, "sun": 0.2},
    {"hour": 1, "demand_mw": 330, "wind": 0.15, "sun": 0.9},
    {"hour": 2, "demand_mw": 270, "wind": 0.75, "sun": 0.8},
]
TOML = """format = 1
network = "grid.m"
units = "units.csv"
profiles = "profiles.csv"

[surrogate]
levels = 10
nu = 1.0
big_m = 1000
steepness = 0.5
"""


def matpower(loads=LOADS, branches=BRANCHES, base=100, isolated=(), tail=""):
    first = next(iter(loads))
    kind = {bus: 4 if bus in isolated else 3 if bus == first else 1 for bus in loads}
    buses = (f"{b} {kind[b]} {mw} 0 0 0 1 1 0 230 1 1.1 0.9;" for b, mw in loads.items())
    lines = (
        f"{f} {t} 0 {x} 0 {rating} 0 0 {tap} {shift} {status} -360 360;"
        for f, t, x, rating, tap, shift, status in branches
    )
    return "\n".join(
        [
            *("function mpc = grid", "mpc.version = '2';", f"mpc.baseMVA = {base};"),
            *("mpc.bus = [", *buses, "];"),
            *("mpc.gen = [", f"{first} 0 0 99 -99 1 {base} 1 400 40;", "];"),
            *("mpc.branch = [", *lines, "];", tail, ""),
        ]
    )


def as_csv(rows, delimiter=","):
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, columns, delimiter=delimiter, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def write_study(folder, units=UNITS, profiles=PROFILES, network=None, toml=TOML):
    folder.mkdir(exist_ok=True)
    files = {"units.csv": as_csv(units), "profiles.csv": as_csv(profiles), "study.toml": toml}
    for name, text in {**files, "grid.m": network or matpower()}.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder


def changed(units=UNITS, **changes):
    """`changed(B={"bus": 2})` is the units with B moved."""
    return [unit | changes.get(unit["name"], {}) for unit in units]


def hours(demand, wind):
    return [
        {"hour": h, "demand_mw": d, "wind": w}
        for h, (d, w) in enumerate(zip(demand, wind, strict=True))
    ]


def rated(ratings, shift=0):
    """The network with some branches rated, and a phase shift on the last."""
    rows = [(*b[:3], ratings.get(b[:2], 0), *b[4:]) for b in BRANCHES]
    return matpower(branches=[*rows[:-1], (*rows[-1][:5], shift, 1)])


def randomised(seed):
    """Tables for `write_study` with the same shapes and other numbers."""
    rng = np.random.default_rng(seed)
    varied = ("x_pu", "no_load_cost", "marginal_cost", "startup_cost", "ramp_mw_per_h")
    units = [
        unit
        | {key: float(f"{unit[key] * rng.uniform(0.5, 1.8):.4g}") for key in varied if key in unit}
        for unit in UNITS
    ]
    branches = [(*b[:2], round(b[2] * rng.uniform(0.6, 1.6), 4), *b[3:]) for b in BRANCHES]
    profiles = hours(rng.integers(220, 380, 3), rng.uniform(0.2, 1, 3).round(2))
    return {"units": units, "network": matpower(branches=branches), "profiles": profiles}


TWO_GROUPS = changed(W5={"profile": "sun", "group": "sun"})
LAYOUTS = {
    "one group": UNITS,
    "two groups": TWO_GROUPS,
    "a farm on a machine's bus": changed(W4={"bus": 3}),
    "farms on one bus": changed(W5={"bus": 4}),
    "machines on one bus": changed(C={"bus": 3}),
    "no must-run unit": changed(A={"must_run": "no"}),
}
