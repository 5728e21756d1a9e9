"""The error that each of the paper's equations would cause as printed, one at a time."""

import numpy as np

import jaxdrsc
from benchmarks.baseline import Baseline, diagonal_differences
from benchmarks.measure import error, show
from jaxdrsc.surrogate import kkt
from jaxdrsc.surrogate.fitting import fit_surrogate


def jacobian_errors(study: jaxdrsc.Study) -> dict[str, str]:
    surrogate, p = fit_surrogate(study), study.uncertainty.mean
    g, gradient = kkt.eigenvalue_perturbation(surrogate, p)
    parts = kkt.perturbed_kkt(surrogate, g)

    def chained(**printed: np.ndarray) -> np.ndarray:
        return kkt.coefficient_response(parts._replace(**printed)) @ gradient

    jacobians = {
        "corrected KKT route": chained(),
        "central differences": diagonal_differences(Baseline(study), p, 1e-5)[1],
        "minus sign in ∂Y_red/∂p": kkt.coefficient_response(parts) @ -gradient,
        "no factor 2 in ∂²C/∂K∂g": chained(c_weight=parts.c_weight / 2),
        "d = 0 on active constraints": chained(d=0 * parts.d),
    }
    exact = jaxdrsc.sensitivities(study).jacobian
    return {name: error(found, exact) for name, found in jacobians.items()}


def main() -> None:
    studies = [jaxdrsc.load_study(name) for name in ("ieee39", "ieee39-steep")]
    plain, steep = map(jacobian_errors, studies)
    rows = [(name, plain[name], steep[name]) for name in plain]
    show("Difference from the implicit Jacobian", ("Jacobian by", "ieee39", "ieee39-steep"), rows)

    truth = jaxdrsc.monte_carlo(studies[0], 100_000).mean
    k, mean = jaxdrsc.sensitivities(studies[0]).coefficients, jaxdrsc.moments(studies[0]).mean
    means = {"K + ½·tr(HΣ)": mean, "K + tr(HΣ), as printed": 2 * mean - k}
    rows = [(name, f"{np.abs(found / truth - 1).mean():.2%}") for name, found in means.items()]
    show("The mean on ieee39, against 100,000 draws", ("mean by", "MAPE"), rows)


if __name__ == "__main__":
    main()
