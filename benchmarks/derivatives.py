"""The Jacobian and Hessian of K on ieee39: time and error, against every peer."""

from importlib.util import find_spec

import jax
import numpy as np

import jaxdrsc
from benchmarks import peers
from benchmarks.arithmetic import Operations, limit, show_kernels
from benchmarks.baseline import Baseline, diagonal_differences, full_differences
from benchmarks.measure import choose_device, error, in_new_process, show, side_by_side, timed
from jaxdrsc.surrogate.fitting import fit_surrogate

_POINTS = 128


def first_call() -> float:
    study, sensitivities = jaxdrsc.load_study("ieee39"), jaxdrsc.sensitivities
    return timed(lambda: sensitivities(study))[0]


def many_points() -> None:
    study = jaxdrsc.load_study("ieee39")
    scores = np.random.default_rng(0).normal(size=(_POINTS, len(study.uncertainty.mean)))
    points, one = study.uncertainty.from_standard(scores), jaxdrsc.sensitivity_map(study)
    batched = jax.jit(jax.vmap(one))
    print(f"\njit(vmap(sensitivity_map)), first call: {timed(lambda: batched(points))[0]:.1f} s")
    loop = "a loop over sensitivities"
    results = side_by_side(
        {
            "jit(vmap(sensitivity_map))": lambda: batched(points)[2],
            "a loop over sensitivity_map": lambda: [one(p)[2].block_until_ready() for p in points],
            loop: lambda: [jaxdrsc.sensitivities(study, p).hessian for p in points],
        }
    )
    slowest, exact = results[loop]
    rows = [
        (name, f"{1000 * seconds:,.0f} ms", f"{slowest / seconds:.1f}", error(h, np.array(exact)))
        for name, (seconds, h) in results.items()
    ]
    show(f"{_POINTS} points", ("method", "time", "times as fast", "H differs by"), rows)


def main() -> None:
    choose_device()
    firsts = sorted(in_new_process(first_call)[0] for _ in range(3))
    print(
        f"first sensitivities call, with the fit and compilation: {firsts[1]:.1f} s (median of 3)"
    )
    study = jaxdrsc.load_study("ieee39")
    p, base, exact = study.uncertainty.mean, Baseline(study), jaxdrsc.sensitivities(study)
    naive, refit = peers.naive_jax(base), peers.with_cvxpy(base)
    print(f"naive JAX, first call with compilation: {timed(lambda: naive(p))[0]:.1f} s")

    def ours() -> tuple:
        found = jaxdrsc.sensitivities(study, p)
        return found.jacobian, found.hessian

    results = side_by_side(
        {
            "jaxdrsc": ours,
            "NumPy + DAQP, central differences (243 refits)": lambda: full_differences(base, p),
            "naive JAX autodiff": lambda: naive(p),
            "KKT route, Jacobian only": lambda: (jaxdrsc.kkt_jacobian(study, p),),
        }
    )
    slow = {
        "CVXPY + Clarabel, differences, Jacobian only (23 refits)": lambda: (
            diagonal_differences(refit, p)[1],
        ),
    }
    if find_spec("cvxpylayers"):
        layer = peers.with_cvxpylayers(base)
        slow["cvxpylayers, Jacobian only"] = lambda: (layer(p),)
    else:
        print("cvxpylayers is not installed, so its row is left out; `make benchmarks` installs it")
    results |= side_by_side(slow, rounds=1)
    rows = [
        (
            name,
            f"{1000 * seconds:,.1f} ms",
            f"{seconds / results['jaxdrsc'][0]:,.1f}",
            error(found[0], exact.jacobian),
            error(found[1], exact.hessian) if len(found) > 1 else "–",
        )
        for name, (seconds, found) in results.items()
    ]
    show(
        "Jacobian and full Hessian",
        ("method", "time", "ratio", "J differs by", "H differs by"),
        rows,
    )
    surrogate = fit_surrogate(study)
    print(
        f"\nThe arithmetic limit of jaxdrsc's row is {limit(Operations(surrogate).sensitivities)}."
    )
    show_kernels("ieee39", surrogate, hessian=True)
    many_points()


if __name__ == "__main__":
    main()
