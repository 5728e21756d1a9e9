"""`robust` beside `exact`, with Clarabel's calls counted at the library. Name studies to run those.

It exits with 1 unless each `robust` is safe, calls Clarabel, and is within 2% of `exact` in three
times its solving time plus 15 s.
"""

import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import clarabel

import jaxdrsc
from benchmarks.activsg import write_study
from benchmarks.measure import in_new_process, show
from benchmarks.rts_data import rts_study

_OUTAGES = {"security.outages": "all", "security.limit": 1.5}
# The gap and the time limit of each study.
_STUDIES = {
    "ieee39-converters": (1e-4, 60),
    "ieee118": (0.01, 120),
    "2020-11-26": (0.01, 60),
    "2020-01-27": (0.01, 60),
    "2020-04-11": (0.01, 60),
    "2020-11-26, all outages": (0.01, 90),
    "ACTIVSg2000": (0.005, 400),
}
_HEADER = (
    *("study", "exact", "gap", "solve", "robust", "gap", "solve"),
    *("dearer by", "safe", "pieces", "Clarabel's calls"),
)


def _study(name: str) -> jaxdrsc.Study:
    if name.startswith("ACTIVSg"):
        with tempfile.TemporaryDirectory() as folder:
            return jaxdrsc.load_study(write_study(name.removeprefix("ACTIVSg"), Path(folder, name)))
    day, _, outages = name.partition(", ")
    study = rts_study(day) if name[0].isdigit() else jaxdrsc.load_study(name)
    return study.with_settings(_OUTAGES) if outages else study


def solved(name: str, case: str) -> dict:
    gap, seconds = _STUDIES[name]
    with patch.object(clarabel, "DefaultSolver", wraps=clarabel.DefaultSolver) as solver:
        found = jaxdrsc.schedule(_study(name), case, gap=gap, time_limit=seconds)
    return found.summary() | {"calls": solver.call_count, "pieces": len(found.pieces)}


def _figures(case: dict) -> tuple[str, ...]:
    return f"{case['cost_per_h']:,.0f}", f"{case['gap']:.2%}", f"{case['seconds']['solve']:.1f} s"


def main() -> int:
    rows, has_failed = [], False
    for name in sys.argv[1:] or _STUDIES:
        exact, robust = (in_new_process(solved, name, case)[0] for case in ("exact", "robust"))
        dearer = robust["cost_per_h"] / exact["cost_per_h"] - 1
        in_time = robust["seconds"]["solve"] <= 3 * exact["seconds"]["solve"] + 15
        has_failed |= not (robust["safe"] and robust["calls"] and dearer <= 0.02 and in_time)
        verdict = f"{dearer:.2%}", "yes" if robust["safe"] else "NO"
        rows.append(
            (name, *_figures(exact), *_figures(robust), *verdict, robust["pieces"], robust["calls"])
        )
    show("Cones on margins beside the true index", _HEADER, rows)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
