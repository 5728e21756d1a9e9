"""A GPU beside the CPU of the same machine, within 8 minutes and with no solver installed.

Besides JAX and the numeric core, it needs only the packages that read the bundled networks.
Each part runs in a process of its own on each side, and is stopped when its time is up. The exit
code is 1 if a part did not end or the two sides disagree, and 2 if there is no GPU.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdrsc
from benchmarks.measure import show, timed
from jaxdrsc.audit.index.draws import index_spread
from jaxdrsc.dynamics.converter import Dynamics
from jaxdrsc.dynamics.gains import CONNECTION, PUBLISHED
from jaxdrsc.dynamics.withstand import withstand_ratios
from jaxdrsc.runtime.devices import use_device
from jaxdrsc.stability.requirement import index_requirement
from jaxdrsc.study.points import Points
from jaxdrsc.study.units import column
from jaxdrsc.surrogate.fitting import fit_surrogate

# Bisection finds a withstand ratio to 3e-9, and everything else differs by round-off.
AGREEMENT = 1e-7
# A part is timed this often, unless its calls have already taken so many seconds.
_MOST_CALLS = 5
_ENOUGH_S = 5
# A rehearsal may be on a busy machine, so each of its sides gets more time than a real one.
_REHEARSAL_S = 200
_AUDITED_HOURS = 4
_NO_GPU = 2
Work = Callable[[], list[Any]]


def derivatives(count: int) -> Work:
    study = jaxdrsc.load_study("ieee39")
    scores = np.random.default_rng(0).normal(size=(count, len(study.uncertainty.mean)))
    points = study.uncertainty.from_standard(scores)
    batched = jax.jit(jax.vmap(jaxdrsc.sensitivity_map(study)))
    return lambda: list(batched(points))


def monte_carlo(count: int) -> Work:
    study = jaxdrsc.load_study("ieee39")
    fit_surrogate(study)

    def moments() -> list[Any]:
        drawn = jaxdrsc.monte_carlo(study, count)
        return [drawn.mean, drawn.covariance]

    return moments


def withstand(count: int) -> Work:
    rng = np.random.default_rng(0)
    varied = [name for name in PUBLISHED if name not in CONNECTION]
    gains = PUBLISHED | {name: PUBLISHED[name] * rng.lognormal(0, 0.05, count) for name in varied}
    return lambda: [1 / withstand_ratios(Dynamics(), gains, 1.0).ratio]  # a ratio may be infinite


def audit(count: int) -> Work:
    """Seeded commitments, with outputs that put the index on its limit, so half the draws fail."""
    study = jaxdrsc.load_study("ieee118", {"audit.draws": count})
    requirement, rng = index_requirement(study), np.random.default_rng(0)
    online = (rng.random((_AUDITED_HOURS, len(study.sources))) < 0.8).astype(float)
    power_mw = np.tile(column(study.farms, "p_max_mw"), (_AUDITED_HOURS, 1))
    index = jaxdrsc.stability_index(study)
    ratios = [index(*point, study.uncertainty.mean) for point in zip(online, power_mw, strict=True)]
    points = Points.at_full_output(online, power_mw * np.array(ratios)[:, None] / study.limit)
    return lambda: list(index_spread(requirement, points))


class Part(NamedTuple):
    """`counts` are for a run and for a rehearsal.

    `seconds` are the most for the GPU and for the CPU. What one leaves goes to the next.
    """

    prepare: Callable[[int], Work]
    counts: tuple[int, int]
    title: str
    seconds: tuple[int, int]


PARTS = {
    "derivatives": Part(derivatives, (1024, 8), "Jacobians and Hessians on `ieee39`", (110, 55)),
    "monte-carlo": Part(monte_carlo, (65_536, 1024), "Monte Carlo refits on `ieee39`", (60, 35)),
    "withstand": Part(withstand, (131_072, 2048), "withstand ratios", (65, 25)),
    "audit": Part(audit, (16_000, 4000), f"draws in {_AUDITED_HOURS} hours of `ieee118`", (60, 40)),
}


class Timing(NamedTuple):
    device: str
    compiling_s: float
    seconds: float
    values: list[np.ndarray]


def measure(name: str, count: int, device: str, path: str) -> None:
    """One side of one part, in the process that `in_own_process` started."""
    try:
        use_device(device)
    except ValueError:
        sys.exit(_NO_GPU)
    work = PARTS[name].prepare(count)
    first, values = timed(work)
    calls = [timed(work)[0]]
    while len(calls) < _MOST_CALLS and sum(calls) < _ENOUGH_S:
        calls.append(timed(work)[0])
    kind = f"{jax.local_device_count()} × {jax.devices()[0].device_kind}"
    np.savez(path, *values, device=kind, times=[max(first - median(calls), 0), median(calls)])


def in_own_process(
    name: str, count: int, device: str, cpu_devices: int, deadline: float
) -> Timing | str:
    """The timing, or why there is none."""
    with TemporaryDirectory() as folder:
        path = str(Path(folder, "timing.npz"))
        script = f"from benchmarks.gpu import measure; measure{name, count, device, path!r}"
        try:
            code = subprocess.run(
                [sys.executable, "-c", script],
                env=os.environ | {"JAX_NUM_CPU_DEVICES": str(cpu_devices)},
                timeout=deadline - time.monotonic(),
            ).returncode
        except subprocess.TimeoutExpired:
            return "out of time"
        if code:
            return "no GPU" if code == _NO_GPU else "failed"
        with np.load(path) as saved:
            values = [saved[key] for key in saved if key.startswith("arr_")]
            return Timing(str(saved["device"]), *saved["times"], values)


def compared(ours: Timing | str, cpu: Timing | str) -> tuple[list[str], bool]:
    """A row's cells, and whether the two sides agree in every array."""
    sides = [side if isinstance(side, str) else f"{side.seconds:.3g} s" for side in (ours, cpu)]
    if isinstance(ours, str) or isinstance(cpu, str):
        return [*sides, *"––––"], False
    pairs = zip(ours.values, cpu.values, strict=True)
    difference = np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs])
    compiling = [f"{side.compiling_s:.1f} s" for side in (ours, cpu)]
    cells = [*sides, f"{cpu.seconds / ours.seconds:.1f}", *compiling, f"{difference:.0e}"]
    return cells, bool(difference <= AGREEMENT)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument(
        "--rehearse",
        action="store_true",
        help="do a little of each part, with two simulated CPU devices in place of the GPU",
    )
    parser.add_argument("--only", action="append", choices=PARTS, help="a part to run")
    asked = parser.parse_args()
    label, device = ("simulated", ("cpu", 2)) if asked.rehearse else ("GPU", ("gpu", 1))
    rows, failed, machines, deadline = [], [], {}, time.monotonic()
    for name in dict.fromkeys(asked.only or PARTS):
        part, sides = PARTS[name], []
        count = part.counts[asked.rehearse]
        for side, seconds in zip((device, ("cpu", 1)), part.seconds, strict=True):
            deadline += _REHEARSAL_S if asked.rehearse else seconds
            sides.append(in_own_process(name, count, *side, deadline))
            if sides[0] == "no GPU":
                print(
                    "JAX finds no GPU, so nothing was timed. Install jaxdrsc[cuda] and its driver, "
                    "or try this command on the CPU alone with --rehearse.",
                    file=sys.stderr,
                )
                return _NO_GPU
        cells, agree = compared(*sides)
        rows.append([f"{count:,} {part.title}", *cells])
        failed += [] if agree else [name]
        machines |= {sides[0].device: None} if isinstance(sides[0], Timing) else {}
    title = (
        f"{', '.join(machines) or label} beside {os.cpu_count()} CPU cores, with jax "
        f"{jax.__version__} in float64." + " This is a rehearsal, with no GPU." * asked.rehearse
    )
    header = (label, "CPU", "ratio", f"compiling, {label}", "compiling, CPU", "differs by")
    show(title, ("work", *header), rows)
    if failed:
        print(f"\nNot shown to agree within {AGREEMENT:g}: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
