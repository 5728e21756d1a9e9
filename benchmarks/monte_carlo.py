"""Monte Carlo on ieee39: speed against the baseline, scaling, and the accuracy of each method."""

from statistics import median

import numpy as np

import jaxdrsc
from benchmarks.arithmetic import Operations, limit
from benchmarks.baseline import Baseline
from benchmarks.measure import choose_device, in_new_process, in_turns, show, side_by_side, timed
from jaxdrsc.surrogate.fitting import fit_surrogate
from jaxdrsc.uncertainty.propagation import propagate
from jaxdrsc.uncertainty.statistics import mape

# A paired run times the default number of draws, and then about a second of the baseline's.
_OURS = 15_000
_THEIRS = 128
_TRUTH = 60_000


def scaled(levels: int, draws: int) -> tuple[float, float]:
    """Seconds for the draws, and for the Jacobian and Hessian, after compilation."""
    study = jaxdrsc.load_study("ieee39", {"surrogate.levels": levels})
    jaxdrsc.monte_carlo(study, 2)
    derivatives = side_by_side({"": lambda: jaxdrsc.sensitivities(study)})[""][0]
    return timed(lambda: jaxdrsc.monte_carlo(study, draws))[0], derivatives


def main() -> None:
    choose_device()
    study = jaxdrsc.load_study("ieee39")
    base, uncertainty = Baseline(study), study.uncertainty
    points = uncertainty.from_standard(
        np.random.default_rng(0).normal(size=(_THEIRS, len(uncertainty.mean)))
    )
    print(f"compilation: {timed(lambda: jaxdrsc.monte_carlo(study, 2))[0]:.1f} s")
    _, turns = in_turns(
        {"ours": lambda: jaxdrsc.monte_carlo(study, _OURS), "base": lambda: [*map(base, points)]}
    )
    pairs = [(1000 * turn["ours"] / _OURS, 1000 * turn["base"] / _THEIRS) for turn in turns]
    runs = {str(n): (ours, theirs, theirs / ours) for n, (ours, theirs) in enumerate(pairs, 1)}
    runs["median"] = tuple(map(median, zip(*runs.values(), strict=True)))
    show(
        "One sample",
        ("paired run", "jaxdrsc", "NumPy + DAQP", "ratio"),
        [(n, f"{a:.3f} ms", f"{b:.1f} ms", f"{ratio:.0f}") for n, (a, b, ratio) in runs.items()],
    )
    print(f"\nThe arithmetic limit is {limit(Operations(fit_surrogate(study)).refit)}.")

    rows = []
    for levels, draws in ((10, 5120), (10, 51_200), (100, 5120)):
        (seconds, derivatives), memory = in_new_process(scaled, levels, draws)
        rows.append(
            (
                f"{1024 * levels:,}",
                f"{draws:,}",
                f"{seconds:.1f} s",
                f"{1000 * derivatives:.0f} ms",
                f"{memory:.2f} GB",
            )
        )
    show("Scaling", ("training points", "draws", "Monte Carlo", "J and H", "peak memory"), rows)

    rows = []
    for cv in (0.05, 0.1, 0.15, 0.2):
        variant = study.with_settings({"uncertainty.cv": cv})
        truth = jaxdrsc.monte_carlo(variant, _TRUTH)
        errors = (
            mape(propagate(fit_surrogate(variant), method), truth)
            for method in ("sampled", "taylor")
        )
        rows.append((f"{cv:.0%}", *(f"{value:.2f}%" for pair in errors for value in pair)))
    header = ("CV", "sampled mean", "sampled variance", "Taylor mean", "Taylor variance")
    show(f"MAPE against {_TRUTH:,} draws", header, rows)


if __name__ == "__main__":
    main()
