"""RTS-GMLC with `published` converters: days by the hour, and what to buy for them.

To run a part, give its name, with any arguments after colons, as in `plan:12`. The candidates and
their costs are made up. With JAXDRSC_OUT set, the files stay in that folder, and a run resumes.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdrsc
from benchmarks.ac import rts_study
from benchmarks.measure import show, timed
from jaxdrsc.study.period import start_values

YEAR = start_values("2020-01-01..2020-12-31")
_SETTINGS = {"schedule.ac": False, "schedule.hours": 24, "stability.converter": "published"}
_SETTINGS |= {"stability.index": "withstand", "stability.limit": 1}
_CONDENSER = {"kind": "sg", "p_max_mw": 0, "x_own_pu": 0.25, "rating_mva": 200, "max_count": 2}
_BATTERY = {"kind": "gfm", "p_max_mw": 100, "energy_mwh": 200, "x_own_pu": 0.3, "rating_mva": 110}
_BATTERY |= {"charge_efficiency": 0.93, "discharge_efficiency": 0.93, "max_count": 1}


def candidates(study: jaxdrsc.Study) -> pd.DataFrame:
    """Condensers at the 12 buses with the most gfl plant, and batteries at the first 8 of those."""
    plants = pd.DataFrame(
        [(farm.bus, farm.p_max_mw) for farm in study.farms], columns=["bus", "mw"]
    )
    buses = plants.groupby("bus").mw.sum().nlargest(12).index
    rows = [{"name": f"SC{bus}", "bus": bus, "annual_cost": 2e6} | _CONDENSER for bus in buses]
    rows += [{"name": f"GFM{bus}", "bus": bus, "annual_cost": 5e6} | _BATTERY for bus in buses[:8]]
    return pd.DataFrame(rows)


def _say(text: str) -> None:
    print(pd.Timestamp.now().strftime("%X"), text, file=sys.stderr, flush=True)


@contextmanager
def _folder(name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(os.environ.get("JAXDRSC_OUT", folder), name)


def sweep(days: str = "366") -> None:
    study, vary = rts_study(YEAR[0], _SETTINGS), {"schedule.start": YEAR[: int(days)]}
    with _folder("sweep") as out:
        run = partial(jaxdrsc.sweep, study, vary, "none,exact", out=out, workers=2, gap=0.01)
        took, table = timed(partial(run, progress=_say))
        short = np.count_nonzero(pd.read_csv(out / "sweep_hours.csv").shortfall_mva)
    safe = table[table.case == "exact"].safe.sum()
    show(
        "Days by the hour",
        ("days", "safe", "hours short", "time"),
        [(days, safe, short, f"{took:.0f} s")],
    )


def plan(step: str = "1", sample: str = "12", seconds: str = "300") -> None:
    """On every `step`-th day."""
    study, days = rts_study(YEAR[0], _SETTINGS), YEAR[:: int(step)]
    options = {"gap": 0.03, "time_limit": 30, "search_time": float(seconds), "sample": int(sample)}
    with _folder("plan") as out:
        run = partial(jaxdrsc.plan, study, candidates(study), days, out=out, workers=2, **options)
        took, found = timed(partial(run, progress=_say))
    print(*found.summary(), *found.notes, f"It took {took:.0f} s.", sep="\n")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sweep, plan)}
    for word in sys.argv[1:] or parts:
        name, *arguments = word.split(":")
        parts[name](*arguments)
