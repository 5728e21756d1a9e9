"""The Jacobian and Hessian of K on ieee39: time and error, against every peer."""

from importlib.util import find_spec

import jaxdrsc
from benchmarks import peers
from benchmarks.arithmetic import Operations, limit, show_kernels
from benchmarks.baseline import Baseline, diagonal_differences, full_differences
from benchmarks.measure import choose_device, error, in_new_process, show, side_by_side, timed
from jaxdrsc.surrogate.fitting import fit_surrogate


def first_call() -> float:
    study, sensitivities = jaxdrsc.load_study("ieee39"), jaxdrsc.sensitivities
    return timed(lambda: sensitivities(study))[0]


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


if __name__ == "__main__":
    main()
