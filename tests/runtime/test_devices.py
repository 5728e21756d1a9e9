import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.stability.expansion import expand_gscr
from jaxdrsc.stability.impedance import many_impedances
from jaxdrsc.surrogate.fitting import fit_surrogate
from jaxdrsc.surrogate.hessian import hessian_terms
from jaxdrsc.surrogate.labels import expand_labels
from jaxdrsc.surrogate.regression import solve_qp
from jaxdrsc.uncertainty.refits import refit_chunk
from jaxdrsc.uncertainty.taylor import moment_map
from tests.support.oracles import assert_near
from tests.support.reduced_grids import random_grid


@pytest.mark.parametrize("part", ["fit", "jacobian", "hessian", "chunk"])
def test_everything_lowers_for_cuda_with_no_host_callback(bundled, part):
    study = bundled("ieee39-steep")
    k, p, problem = (
        jaxdrsc.coefficient_map(study),
        study.uncertainty.mean,
        fit_surrogate(study).problem,
    )
    function, argument = {
        "fit": (k, p),
        "jacobian": (jax.jacrev(k), p),
        "hessian": (jax.hessian(k), p),
        "chunk": (lambda points: refit_chunk(problem, points), np.tile(p, (16, 1))),
    }[part]
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(argument).mlir_module()
    assert "stablehlo.while" in text
    assert "python_gpu_callback" not in text
    assert "@lapack_" not in text


@pytest.mark.parametrize("part", ["expansion", "large expansion", "blocks", "hessian", "moments"])
def test_the_fast_paths_lower_for_cuda_too(small, part):
    problem, p = fit_surrogate(small).problem, small.uncertainty.mean
    labeller, covariance = problem.labeller, small.uncertainty.covariance
    outputs, grid = np.swapaxes(labeller.power_mw, 0, 1), random_grid(40)

    def hessian(expansion):
        optimum = solve_qp(problem.design, problem.form, labeller.scale * expansion.value)
        return hessian_terms(problem, optimum, expansion)

    function, argument = {
        "expansion": (
            lambda q: expand_gscr(labeller.index.grid, labeller.online, outputs, q, None),
            p,
        ),
        "large expansion": (
            lambda q: expand_gscr(grid, np.ones((4, 40)), np.ones((4, 1, 3)), q, np.eye(42)),
            np.ones(42),
        ),
        "blocks": (lambda rows: many_impedances(grid, rows), np.ones((6000, 42))),
        "hessian": (hessian, expand_labels(labeller, p)),
        "moments": (lambda q: moment_map(small)(q, covariance), p),
    }[part]
    traced = jax.jit(function).trace(argument)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "@lapack_" not in text


@pytest.mark.slow
def test_sharding_over_three_devices_changes_nothing(folder, small, tmp_path):
    script = (
        "import sys, jax, numpy, jaxdrsc; assert jax.device_count() == 3;"
        "m = jaxdrsc.monte_carlo(jaxdrsc.load_study(sys.argv[1]), 300, 1);"
        "numpy.savez(sys.argv[2], mean=m.mean, covariance=m.covariance)"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", script, folder, tmp_path / "m.npz"], env=environment, check=True
    )
    sharded, single = np.load(tmp_path / "m.npz"), jaxdrsc.monte_carlo(small, 300, 1)
    assert_near(sharded["mean"], single.mean, 1e-12)
    assert_near(sharded["covariance"], single.covariance, 1e-10)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")
def test_asking_for_a_missing_gpu_is_bad_input(folder):
    command = [sys.executable, "-m", "jaxdrsc", "tune", folder, "--device", "gpu"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, "JAX finds no GPU" in result.stderr) == (2, True)
