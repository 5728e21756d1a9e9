"""Networks with all that AC power flow needs, and PYPOWER as a second opinion on them."""

import re

import numpy as np
from pypower.api import ext2int, makeYbus, ppoption, runpf

from tests.support.systems import BRANCHES, LOADS, changed

QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10)
UNITS = changed(
    A={"q_min_mvar": -60, "q_max_mvar": 90, "v_set_pu": 1.03},
    B={"q_min_mvar": -30, "q_max_mvar": 70, "v_set_pu": 1.02},
    C={"q_min_mvar": -20, "q_max_mvar": 60, "v_set_pu": 1.02},
    W5={"power_factor": 0.97},
)


def lossy(ratings=None, mvar=0.3, limits=(0.94, 1.06), loads=LOADS, branches=BRANCHES):
    """The five-bus network with resistance, charging, a shunt and reactive loads."""
    buses = (
        f"{b} {3 if b == 1 else 1} {mw} {mvar * mw} 0 {10 * (b == 5)} 1 1 0 230 1 "
        f"{limits[1]} {limits[0]};"
        for b, mw in loads.items()
    )
    lines = (
        f"{f} {t} {x / 8} {x} {x / 4} {(ratings or {}).get((f, t), 0)} 0 0 {tap} {shift} "
        f"{on} -360 360;"
        for f, t, x, _, tap, shift, on in branches
    )
    head = ("function mpc = grid", "mpc.version = '2';", "mpc.baseMVA = 100;")
    return "\n".join([*head, "mpc.bus = [", *buses, "];", "mpc.branch = [", *lines, "];", ""])


def as_case(text):
    """A .m file of plain tables, as PYPOWER takes it."""
    text = re.sub(r"%.*", "", text)
    case = {"version": "2", "baseMVA": float(re.search(r"baseMVA = ([\d.]+)", text)[1])}
    for name, body in re.findall(r"mpc\.(\w+) = \[(.*?)\]", text, re.S):
        case[name] = np.array([row.split() for row in body.split(";") if row.strip()], dtype=float)
    return case


def pypower_admittance(case):
    case = ext2int(case)
    return makeYbus(case["baseMVA"], case["bus"], case["branch"])[0].toarray()


def pypower_flow(case):
    """From a flat start, so that nothing of the written solution is believed."""
    case = case | {"bus": case["bus"].copy()}
    case["bus"][:, 7:9] = 1.0, 0.0
    with np.errstate(invalid="ignore", divide="ignore"):
        solved, success = runpf(case, QUIET)
    assert success
    return solved


def excesses(solved):
    """How far a solved case passes its voltage limits, each bus's Mvar range, and its ratings."""
    bus, gen, branch = solved["bus"], solved["gen"][solved["gen"][:, 7] > 0], solved["branch"]
    at = np.unique(gen[:, 0], return_inverse=True)[1]
    mvar, high, low = (np.bincount(at, gen[:, i]) for i in (2, 3, 4))
    mva = np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T))
    return (
        np.maximum(bus[:, 7] - bus[:, 11], bus[:, 12] - bus[:, 7]).max(),
        np.maximum(mvar - high, low - mvar).max(),
        (mva - branch[:, 5])[branch[:, 5] > 0].max(initial=-np.inf),
    )
