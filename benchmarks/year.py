"""RTS-GMLC with `published` converters: days by the hour, and what to buy for them.

To run a part, give its name, with any arguments after colons, as in `plan:12`. The candidates and
their costs are made up. With JAXDRSC_OUT set, the files stay in that folder, and a run resumes.
"""

import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import jaxdrsc
from benchmarks.measure import show, timed
from jaxdrsc.advice.condensers import ranked_sites
from jaxdrsc.experiments.planning.purchase import Purchase
from jaxdrsc.inputs.candidates import read_candidates
from jaxdrsc.study.candidates import HOURS_PER_YEAR, built_study
from jaxdrsc.study.period import start_values

YEAR = start_values("2020-01-01..2020-12-31")
CANDIDATES = Path(__file__).parents[1] / "docs" / "rts-candidates.csv"
_SCRATCH = tempfile.TemporaryDirectory()
OUT = Path(os.environ.get("JAXDRSC_OUT", _SCRATCH.name))


@cache
def year_study() -> jaxdrsc.Study:
    if not (OUT / "rts").exists():
        words = "init", "rts-gmlc", "--out", str(OUT / "rts"), "--converter", "published"
        subprocess.run([sys.executable, "-m", "jaxdrsc", *words], check=True, capture_output=True)
    return jaxdrsc.load_study(OUT / "rts")


def _say(text: str) -> None:
    print(pd.Timestamp.now().strftime("%X"), text, file=sys.stderr, flush=True)


def _memory_gb() -> float:
    own = psutil.Process()
    return sum(one.memory_info().rss for one in (own, *own.children(recursive=True))) / 1e9


def sweep(days: str = "366") -> None:
    """The memory is that of all processes, at its peak in each quarter of the points."""
    vary, memory = {"schedule.start": YEAR[: int(days)]}, []

    def watch(text: str) -> None:
        memory.append(_memory_gb())
        _say(f"{text}, {memory[-1]:.2f} GB")

    run = partial(jaxdrsc.sweep, year_study(), vary, "none,exact", workers=2, gap=0.01)
    took, table = timed(partial(run, out=OUT / "sweep", progress=watch))
    short = np.count_nonzero(pd.read_csv(OUT / "sweep" / "sweep_hours.csv").shortfall_mva)
    peaks = ", ".join(f"{part.max(initial=0):.2f}" for part in np.array_split(memory, 4))
    counts = table[table.case == "exact"].safe.sum(), (table.gap > 0.0101).sum(), short
    header = "days", "safe", "points above 1%", "hours short", "GB", "time"
    show("Days by the hour", header, [(days, *counts, peaks, f"{took:.0f} s")])


def _planned(step: str) -> Purchase:
    options = {"gap": 0.03, "time_limit": 30, "search_time": 200, "workers": 2, "progress": _say}
    return jaxdrsc.plan(year_study(), CANDIDATES, YEAR[:: int(step)], out=OUT / "plan", **options)


def plan(step: str = "1") -> None:
    """On every `step`-th day."""
    took, found = timed(partial(_planned, step))
    print(*found.summary(), *found.notes, f"It took {took:.0f} s.", sep="\n")


def _ranked_buses(days: pd.Series, buses: list[int]) -> list[int]:
    """By the saving that a run predicts. `days` has each day's share of the year."""
    predicted = pd.Series(0.0, buses)
    for day, share in days.items():
        settings = {"schedule.start": day, "strength.condenser_mva": 200, "strength.buses": buses}
        study = year_study().with_settings(settings | {"strength.confirm": len(buses)})
        found = jaxdrsc.schedule(study, "exact", gap=0.02, time_limit=30)
        pricing = found.pricing()
        for site in ranked_sites(found, pricing().strength, pricing(is_held=False).strength):
            predicted[site.bus] += share * site.predicted_per_h
    return predicted.sort_values(ascending=False).index.tolist()


def ranking(count: str = "24") -> None:
    """The plan beside as many condensers at the top of the ranking, on days that neither saw."""
    if not (OUT / "plan" / "plan.json").exists():
        plan()
    read = partial(pd.read_csv, index_col=0)
    built = read(OUT / "plan" / "plan_candidates.csv").built
    roles = read(OUT / "plan" / "plan_days.csv").role
    shares = read(OUT / "plan" / "plan_shortfall.csv").share_of_days.groupby(level=0).first()
    offered, fresh = read_candidates(CANDIDATES, year_study(), []), roles.index[roles == "judged"]
    days = fresh[((np.arange(int(count)) + 0.5) * len(fresh) / int(count)).astype(int)]
    sites = [one.unit.bus for one in offered if one.unit.kind == "sg"]
    top = [f"SC{bus}" for bus in _ranked_buses(shares, sites)]
    fleets = {
        "the plan": built[built > 0].to_dict(),
        "the top of the ranking": dict.fromkeys(top[: built.sum()], 1),
        "its first site": {top[0]: 2},
    }
    rows = []
    for name, counts in fleets.items():
        study = built_study(
            year_study(), offered, tuple(counts.get(c.unit.name, 0) for c in offered)
        )
        options = {"workers": 2, "gap": 0.01, "time_limit": 30, "out": OUT / name, "progress": _say}
        table = jaxdrsc.sweep(study, {"schedule.start": days}, "exact", **options)
        annual = sum(c.annual_cost * counts.get(c.unit.name, 0) for c in offered) / HOURS_PER_YEAR
        cost, bound = table.cost_per_h.mean(), (table.cost_per_h * (1 - table.gap)).mean()
        rows.append(
            (name, counts, f"{cost + annual:,.0f}", f"{bound + annual:,.0f}", table.safe.sum())
        )
    show(f"On {count} days", ("portfolio", "built", "cost per hour", "bound", "safe days"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sweep, plan, ranking)}
    for word in sys.argv[1:] or parts:
        name, *arguments = word.split(":")
        parts[name](*arguments)
