"""The AC search: on small studies against every commitment, and on 2,000 buses. Name the parts."""

import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdrsc
from benchmarks.activsg import write_study
from benchmarks.measure import in_new_process, show, timed

STUDIES = 200


def small_study(seed: int, folder: Path) -> jaxdrsc.Study:
    """One hour on a lossy ring with a chord, whose two to four machines are short of Mvar."""
    rng = np.random.default_rng(seed)
    count, machines = int(rng.integers(4, 7)), int(rng.integers(2, 5))
    loads, mvar = rng.uniform(0, 100, count).round(), rng.uniform(0.1, 0.45)
    buses = [
        f"{bus} {3 if bus == 1 else 1} {mw} {mvar * mw:.1f} 0 0 1 1 0 230 1 1.06 0.94;"
        for bus, mw in enumerate(loads, 1)
    ]
    ends = [(bus, bus % count + 1) for bus in range(1, count + 1)] + [(1, 3)]
    branches = [
        f"{a} {b} {x * rng.uniform(0.05, 0.4):.4f} {x:.4f} {x / 4:.4f} "
        f"{rng.choice([0, 90, 140])} 0 0 0 0 1 -360 360;"
        for (a, b), x in zip(ends, rng.uniform(0.05, 0.25, len(ends)), strict=True)
    ]
    head = ["function mpc = grid", "mpc.version = '2';", "mpc.baseMVA = 100;", "mpc.bus = ["]
    (folder / "grid.m").write_text(
        "\n".join([*head, *buses, "];", "mpc.branch = [", *branches, "];"])
    )
    size = (loads.sum() * rng.uniform(0.4, 1.1, machines)).round()
    sources = pd.DataFrame({"name": [f"G{i}" for i in range(machines)], "kind": "sg"}).assign(
        bus=rng.integers(1, count + 1, machines),
        p_max_mw=size,
        p_min_mw=(size * rng.uniform(0.05, 0.3, machines)).round(),
        x_pu=(25 / size).round(3),
        q_min_mvar=-(size * rng.uniform(0.05, 0.4, machines)).round(),
        q_max_mvar=(size * rng.uniform(0.1, 0.5, machines)).round(),
        marginal_cost=rng.uniform(15, 60, machines).round(1),
        no_load_cost=rng.uniform(100, 900, machines).round(),
    )
    farm = {"name": "W", "kind": "gfl", "bus": rng.integers(1, count + 1), "profile": "wind"}
    farm["p_max_mw"] = round(loads.sum() * rng.uniform(0.3, 0.8))
    units = pd.concat([sources, pd.DataFrame([farm])], ignore_index=True)
    hour = pd.DataFrame({"hour": [0], "demand_mw": [loads.sum()], "wind": [rng.uniform(0.2, 1)]})
    settings = {"schedule.ac": True, "schedule.line_limits": bool(seed % 2)}
    settings["schedule.allow_shedding"] = bool(seed % 3)
    return jaxdrsc.study_from_frames(folder / "grid.m", units, hour, settings)


def least_by_enumeration(study: jaxdrsc.Study, case: str) -> float:
    """Each commitment is a study of its own, whose only machines must run."""
    costs = [np.inf]
    for online in filter(any, product((False, True), repeat=len(study.sources))):
        running = [
            replace(u, must_run=True) for u, on in zip(study.sources, online, strict=True) if on
        ]
        found = jaxdrsc.schedule(replace(study, listed_units=(*running, *study.farms)), case)
        costs += [found.cost_per_h] if found.cost_per_h is not None else []
    return min(costs)


def small(first: int = 0, count: int = STUDIES) -> None:
    warnings.simplefilter("ignore")
    excess = []
    for seed in range(int(first), int(first) + int(count)):
        with tempfile.TemporaryDirectory() as folder:
            study, case = small_study(seed, Path(folder)), ("none", "exact")[seed // 2 % 2]
        if (least := least_by_enumeration(study, case)) < np.inf:
            excess.append((jaxdrsc.schedule(study, case).cost_per_h or np.inf) / least - 1)
            if excess[-1] > 0.01:
                print(f"seed {seed}: {excess[-1]:.1%} dearer")
    found = np.array(excess)
    row = count, len(found), np.isinf(found).sum(), (found[np.isfinite(found)] > 0.01).sum()
    header = ("studies", "with a schedule", "none found", "over 1% dearer")
    show("Small AC studies against every commitment", header, [row])


def _large_day(settings: dict) -> tuple:
    with tempfile.TemporaryDirectory() as folder:
        study = jaxdrsc.load_study(write_study("2000", Path(folder, "ACTIVSg2000")), settings)
    took, found = timed(partial(jaxdrsc.schedule, study, "exact", gap=0.005, time_limit=400))
    figures = f"{found.cost_per_h:,.0f}", found.safe, f"{found.audit.shed_mwh:.0f} MWh"
    return *figures, f"{found.seconds['solve']:.0f} s", f"{took:.0f} s"


def large() -> None:
    figures, memory = in_new_process(
        _large_day, {"schedule.ac": True, "schedule.line_limits": True}
    )
    header = ("cost per hour", "safe", "shed", "solving", "with the audit", "peak memory")
    show("ACTIVSg2000 under AC, with line limits", header, [(*figures, f"{memory:.1f} GB")])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (small, large)}
    for word in sys.argv[1:] or parts:
        name, *arguments = word.split(":")
        parts[name](*arguments)
