"""Run the paper's experiments and write them to one page."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from jaxdrsc.experiments.paper import moments, operation
from jaxdrsc.experiments.paper.published import CLAIMS
from jaxdrsc.experiments.paper.sizes import QUICK, Size
from jaxdrsc.report.exhibits import Exhibit, write_exhibits
from jaxdrsc.study.errors import StudyError, expected

EXPERIMENTS: dict[str, Callable[[Size], Exhibit]] = {
    "moments": moments.against_monte_carlo,
    "coefficients": moments.against_a_parameter,
    "convergence": moments.convergence,
    "mape": moments.errors_by_cv,
    "wind": operation.against_wind,
    "hourly": operation.hourly,
    "margin": operation.against_margin,
    "uncertainty": operation.against_uncertainty,
    "timing": operation.timing,
    "mape-118": moments.errors_on_118_buses,
}


def reproduce_paper(
    out: Path, only: Sequence[str], quick: bool, progress: Callable[[str], None]
) -> None:
    """Ctrl-C keeps the experiments that are finished."""
    names = list(dict.fromkeys(name for given in only for name in given.split(","))) or list(
        EXPERIMENTS
    )
    for name in set(names) - set(EXPERIMENTS):
        raise StudyError(
            f"'{name}' is not one of the paper's results; {expected(name, EXPERIMENTS)}"
        )
    size, began = replace(QUICK if quick else Size(), progress=progress), time.monotonic()
    exhibits: list[Exhibit] = []
    try:
        for name in names:
            progress(f"{name} ({len(exhibits) + 1} of {len(names)})")
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*MISSES ITS CONFIDENCE")  # the tables show it
                exhibit = EXPERIMENTS[name](size)
            exhibits.append(replace(exhibit, notes=(f"Paper: {CLAIMS[name]}", *exhibit.notes)))
    finally:
        if exhibits:
            about = (
                f"{'A QUICK RUN, too small to judge the paper by. ' * quick}{len(exhibits)} of "
                f"{len(EXPERIMENTS)} results, computed in {time.monotonic() - began:.0f} s. The "
                "paper omits some of its data, so orders and trends compare, and digits do not."
            )
            write_exhibits(out, "paper", "Chu and Teng's case studies", about, exhibits)
