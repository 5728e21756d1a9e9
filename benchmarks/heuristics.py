"""What each heuristic of the search is worth: the time to a gap without it, over that with it.

A heuristic stays only while it wins 20% on some study. Name heuristics to run only those.
"""

import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

import jaxdrsc
from benchmarks.activsg import write_study
from benchmarks.measure import show
from benchmarks.pglib_uc import FOLDER
from benchmarks.rts_data import rts_study
from benchmarks.year import year_study
from jaxdrsc.cases.catalogue import CASES
from jaxdrsc.inputs.template import draft_study
from jaxdrsc.results.files import write_new
from jaxdrsc.scheduling.model.cuts import no_cuts
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.presolve import Reduced
from jaxdrsc.solving.solve import solve

# A search without the heuristic is stopped at this multiple of the time with it.
PATIENCE = 2.5
_CA = "ca/2014-09-01_reserves_0"
_FLEETS = tuple(f"rts_gmlc/2020-{day}" for day in ("07-06", "09-20", "03-05", "11-25"))
_OCTOBER = {"schedule.start": "2020-10-22"}
_SECURE = {"security.outages": "all", "security.limit": 1.5}


def _pglib(name: str) -> jaxdrsc.Study:
    with tempfile.TemporaryDirectory() as folder:
        write_new(Path(folder), draft_study(str(FOLDER / f"{name}.json"), [], None)[0])
        return jaxdrsc.load_study(folder)


def _activsg() -> jaxdrsc.Study:
    with tempfile.TemporaryDirectory() as folder:
        return jaxdrsc.load_study(write_study("2000", folder), {"schedule.hours": 6})


# Each study has a case and a gap.
STUDIES: dict[str, tuple[Callable[[], jaxdrsc.Study], str, float]] = {
    "ieee39": (lambda: jaxdrsc.load_study("ieee39"), "exact", 1e-4),
    "ieee39 secure": (lambda: jaxdrsc.load_study("ieee39", _SECURE), "exact", 1e-4),
    "ieee118": (lambda: jaxdrsc.load_study("ieee118"), "exact", 0.01),
    "2020-11-26": (lambda: rts_study("2020-11-26"), "exact", 0.02),
    "2020-04-11": (lambda: rts_study("2020-04-11"), "exact", 0.002),
    "2020-10-22": (lambda: year_study().with_settings(_OCTOBER), "exact", 0.01),
    "2,000 buses": (_activsg, "exact", 0.005),
    **{name: (lambda name=name: _pglib(name), "none", 1e-3) for name in (*_FLEETS, _CA)},
}
_CUTS = ("ieee118", "2020-11-26", "2020-04-11")


def _nothing(*_: Any) -> None:
    return None


def _whole(program: Any, keep: Any = ()) -> Reduced:
    return Reduced(program, np.arange(len(program.cost)), np.zeros(len(program.cost)))


def _most_fractional(_: Any, values: np.ndarray, among: np.ndarray) -> int:
    return int(np.where(among, values * (1 - values), -np.inf).argmax())


def _fruitless(neighbourhoods: Any, _: Any) -> None:
    neighbourhoods.fruitless += 1


# What replaces each heuristic, by its name within the search, and the studies on which it acts.
HEURISTICS: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "columns": ({"strategy.search_columns": _nothing}, ("ieee39", "ieee39 secure")),
    "hull": ({"strategy.tighten_by_hull": lambda _, __, root: root}, ("ieee118",)),
    "diving": ({"strategy.dive": _nothing}, _CUTS),
    "dives without units": ({"strategy.dive_without_units": _nothing}, ("2020-10-22",)),
    "neighbourhoods": ({"neighbourhoods.Neighbourhoods.improve": _fruitless}, _CUTS),
    "pseudocosts": ({"branching.Pseudocosts.choose": _most_fractional}, _CUTS),
    "shared cuts": ({"pool.CutPool.most_broken": lambda _, x: no_cuts(x.shape[1])}, _CUTS),
    "presolve": (
        {f"{user}.reduce_program": _whole for user in ("relaxation", "outer")},
        (*_CUTS, _CA),
    ),
    "centring": ({"relaxation.Relaxation.may_centre": False}, ("2,000 buses",)),
    "partner": ({"partner.Partnered._improve": _nothing, "solvers.highs._PARTNERED": {}}, _FLEETS),
    "counts": ({"partner._MANY_STATUSES": np.inf}, _FLEETS),
    "symmetry": ({"counts.fold": lambda p: (p, sp.eye_array(len(p.cost), format="csr"))}, _FLEETS),
    "lagrangian": ({"strategy.search_by_prices": _nothing}, (_CA,)),
}


@cache
def _study(name: str) -> jaxdrsc.Study:
    return STUDIES[name][0]()


def _solved(name: str, seconds: float) -> tuple[float, float]:
    """The seconds that it took, and the gap that it reached."""
    _, case, gap = STUDIES[name]
    schedule = solve(_study(name), CASES[case], Options("highs", gap, seconds))
    return schedule.seconds["solve"], np.inf if schedule.gap is None else schedule.gap


@cache
def _with_all(name: str) -> float:
    """The first solve also compiles, so a quick study is solved three times."""
    first = _solved(name, 120)[0]
    return first if first > 15 else median([first, *(_solved(name, 120)[0] for _ in range(2))])


def worth(heuristic: str, name: str) -> tuple[str, ...]:
    seconds = _with_all(name)
    patches = [
        patch(f"jaxdrsc.scheduling.search.{target}", stand_in)
        for target, stand_in in HEURISTICS[heuristic][0].items()
    ]
    for one in patches:
        one.start()
    without, gap = _solved(name, max(PATIENCE * seconds, 5.0))
    patch.stopall()
    left = "" if gap <= STUDIES[name][2] * 1.01 else f" or more, with a gap of {gap:.2%}"
    row = heuristic, name, f"{seconds:.1f} s", f"{without / seconds:.2f}{left}"
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    rows = [worth(one, name) for one in sys.argv[1:] or HEURISTICS for name in HEURISTICS[one][1]]
    show("Heuristics", ("heuristic", "study", "time with it", "times as long without"), rows)
