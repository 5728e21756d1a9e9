"""The arithmetic limit of each kernel: its operations, at this machine's best float64 rate.

The counts are the textbook ones for the method used, at each commitment's own number of online
sources and with symmetry exploited. They leave out padding and memory traffic, and they assume
that no constraint of the regression binds. So a limit is a floor that no tuning reaches.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.measure import show, side_by_side, timed
from jaxdrsc.surrogate import derivatives
from jaxdrsc.surrogate.choice import fit_and_predict
from jaxdrsc.surrogate.fitting import Surrogate, true_labels
from jaxdrsc.surrogate.labels import expand_labels
from jaxdrsc.uncertainty.taylor import probe_pairs

_SIDE = 1500
# A training point's weight, with an exponential counted as 20, and the test of its bounds.
_WEIGHT, _BOUNDS = 25, 13


@cache
def peak_rate() -> float:
    """Operations a second in a large matrix product on all cores, by NumPy or JAX if faster."""
    matrix = np.random.default_rng(0).normal(size=(_SIDE, _SIDE))
    other, on_device, product = matrix.copy(), jnp.asarray(matrix), jax.jit(jnp.matmul)
    rivals = (lambda: matrix @ other, lambda: product(on_device, on_device))
    return 2 * _SIDE**3 / min(timed(work)[0] for work in rivals for _ in range(8))


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{scale * seconds:.3g} {unit}" if scale * seconds < 999 else f"1,000 {unit}"


def limit(operations: float) -> str:
    return duration(operations / peak_rate())


class Operations:
    """For a fit of gSCR with one group, whose features are a statuses times j terms of wind."""

    def __init__(self, surrogate: Surrogate) -> None:
        labeller, design, _ = surrogate.problem
        online, f = np.asarray(labeller.online).sum(axis=1), labeller.index.grid.farm_nodes
        (a, c), j, points = design.status.shape, len(design.wind), surrogate.training.size
        k, p = len(surrogate.features), len(surrogate.study.uncertainty.mean)

        if labeller.enumerated:
            depth = len(labeller.enumerated)
            network = sum(2**i * (f + depth - i) ** 2 for i in range(1, depth + 1)) + c * f**3
        else:
            network = np.sum(online**3 / 3 + online**2 * (f + 1) + online * (f + 1) ** 2)
        self.labels = network + c * 4 * f**3 / 3 + points
        shared = np.sum(online**3 + 2 * online**2 * (f + 1) + 2 * online * f**2) + c * 9 * f**3
        self.label_hessians = shared + np.sum(online**2 * (f + 2))
        self.label_traces = shared + np.sum(4 * online**2 * f)

        product = 2 * j * (points + c * a)
        pairs = len(design.halves.high) if design.halves else a * (a + 1) / 2
        gram = j * (j + 1) * (points + c * pairs)
        self.fit = (_WEIGHT + _BOUNDS) * points + gram + 2 * product + k**3 / 3
        self.hessian = p * gram + p * (p + 1) / 2 * (4 * j * c * a + 6 * k**2)
        self.trace = 2 * p**2 * c + p * (3 * product + 4 * k**2)

        self.refit = self.labels + self.fit
        self.sensitivities = self.label_hessians + self.fit + self.hessian
        probes = 2 * probe_pairs(surrogate) * self.refit
        self.taylor = self.label_traces + self.fit + self.trace + probes


def show_kernels(name: str, surrogate: Surrogate, hessian: bool = False, rounds: int = 3) -> None:
    """Each kernel alone, with the cost of calling it from Python."""
    problem, uncertainty = surrogate.problem, surrogate.study.uncertainty
    (labeller, design, form), counts = problem, Operations(surrogate)
    p, factor = uncertainty.mean, None if hessian else uncertainty.factor
    optimum = fit_and_predict(design, form, surrogate.labels).optimum
    known = (problem, optimum, expand_labels(labeller, p, factor))
    kernels: dict[str, tuple[Callable[[], Any], float]] = {
        "labels": (lambda: true_labels(labeller, p), counts.labels),
        "regression": (lambda: fit_and_predict(design, form, surrogate.labels), counts.fit),
        "derivatives of the labels": (
            lambda: expand_labels(labeller, p, factor),
            counts.label_hessians if hessian else counts.label_traces,
        ),
    }
    if hessian:
        kernels["J and H"] = (lambda: derivatives._hessian(*known), counts.hessian)
    else:
        covariance = uncertainty.covariance
        kernels["J and tr(H Σ)"] = (lambda: derivatives._trace(*known, covariance), counts.trace)
    results = side_by_side({kernel: work for kernel, (work, _) in kernels.items()}, rounds)
    rows = [
        (name, kernel, f"{count / 1e6:,.1f}", limit(count), duration(results[kernel][0]))
        for kernel, (_, count) in kernels.items()
    ]
    header = ("network", "kernel", "million operations", "arithmetic limit", "time")
    show(f"Kernels, at {peak_rate() / 1e9:.0f} billion operations a second", header, rows)
