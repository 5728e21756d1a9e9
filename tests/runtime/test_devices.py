import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.audit.index.ratios import CommittedGrid
from jaxdrsc.runtime import compiling, devices
from jaxdrsc.stability.expansion import expand_gscr
from jaxdrsc.stability.impedance import many_impedances
from jaxdrsc.surrogate.fitting import fit_surrogate
from jaxdrsc.surrogate.hessian import hessian_terms
from jaxdrsc.surrogate.labels import expand_labels
from jaxdrsc.surrogate.regression import solve_qp
from jaxdrsc.uncertainty import refits
from jaxdrsc.uncertainty.refits import refit_chunk
from jaxdrsc.uncertainty.sampling import drawn_coefficients, drawn_points
from jaxdrsc.uncertainty.taylor import moment_map
from tests.support import device_work
from tests.support.oracles import assert_near
from tests.support.random_grids import sprawling
from tests.support.reduced_grids import random_grid
from tests.support.systems import write_study

# What runs on the host: Python, LAPACK, and the kernels by which JAX's `eig` hands over to LAPACK.
ON_THE_HOST = re.compile(r"callback|@lapack_|hybrid_")


def host_calls(function, *arguments):
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
    return set(ON_THE_HOST.findall(lowered.as_text()))


@pytest.fixture(scope="module")
def large_folder(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("sprawling"), **sprawling(0))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The package chooses as it would on a GPU, and the CPU still computes."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(compiling, "_options", lambda _: {})
    monkeypatch.setattr(compiling, "_is_ordinary", lambda _: False)
    yield
    jax.clear_caches()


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
    assert not host_calls(function, argument)


def test_the_search_for_host_calls_finds_those_of_eig():
    assert host_calls(jax.numpy.linalg.eig, np.eye(3)) == {"hybrid_"}
    assert not host_calls(jax.hessian(jaxdrsc.spectral_abscissa), np.eye(3))


@pytest.mark.slow
def test_the_route_of_a_gpu_through_the_sensitivity_map(small, as_on_a_gpu):
    batched = jax.vmap(jaxdrsc.sensitivity_map(small))
    points = np.linspace(0.9, 1.1, 5)[:, None] * small.uncertainty.mean
    assert not host_calls(batched, points)
    assert not host_calls(jax.grad(lambda rows: batched(rows)[2].sum()), points)
    assert_near(batched(points)[1][3], jaxdrsc.kkt_jacobian(small, points[3]), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "is_large", "programs"),
    [
        ("monte_carlo", False, {"normal_scores", "refit_chunk"}),
        ("withstand", False, {"search"}),
        ("audit", False, {"drawn_values"}),
        ("audit", True, {"weakness_bounds"}),
    ],
)
def test_each_program_that_a_gpu_would_run_stays_on_it(
    part, is_large, programs, small, large_folder, request, monkeypatch
):
    study, calls = jaxdrsc.load_study(large_folder) if is_large else small, {}
    expected, call = device_work.PARTS[part](study), compiling._Compiled.__call__

    def checked(self, *arguments):
        if (name := self.compiles.__name__) not in calls:
            calls[name] = host_calls(self.compiles, *arguments)
        return call(self, *arguments)

    request.getfixturevalue("as_on_a_gpu")
    monkeypatch.setattr(compiling._Compiled, "__call__", checked)
    for found, plain in zip(device_work.PARTS[part](study), expected, strict=True):
        assert_near(1.0 * found, 1.0 * plain, 1e-8)
    assert programs <= set(calls)
    assert not any(calls.values())


def test_a_gpu_solves_no_more_draws_of_a_large_grid_in_full(large_folder, request, monkeypatch):
    study, counts, ratios = jaxdrsc.load_study(large_folder), [], CommittedGrid.ratios
    monkeypatch.setattr(
        CommittedGrid, "ratios", lambda grid, mw, p: counts.append(len(p)) or ratios(grid, mw, p)
    )
    assert 0.2 < device_work.audit(study).violation_rate[0] < 0.8
    request.getfixturevalue("as_on_a_gpu")
    device_work.audit(study)
    assert sorted(counts[:2]) == sorted(counts[2:])  # threads may finish in either order
    assert 0 < sum(counts[:2]) < study.settings.audit.draws / 2


@pytest.mark.parametrize("distribution", ["normal", "lognormal", "uniform", "student-t", None])
def test_draws_on_the_device_equal_numpys_and_need_no_host(small, distribution):
    table = {"A": [0.2, 0.25, 0.3], "C": [0.3, 0.28, 0.35]}
    settings = {"uncertainty.distribution": distribution, "uncertainty.correlation": 0.3}
    uncertainty = small.with_settings(
        settings if distribution else {"uncertainty.samples": table}
    ).uncertainty
    scores = np.random.default_rng(0).normal(size=(2000, 3))
    on_device = jax.jit(uncertainty.from_standard)(scores)
    np.testing.assert_allclose(on_device, uncertainty.from_standard(scores), rtol=1e-6)
    assert not host_calls(uncertainty.from_standard, scores)
    p = np.asarray(drawn_points(uncertainty, 2**70, np.arange(20_000)))
    np.testing.assert_allclose(p.mean(axis=0), uncertainty.mean, rtol=0.005)


def test_draws_depend_neither_on_the_batch_size_nor_on_how_many_follow(small, monkeypatch):
    draws, whole = (
        np.vstack([*drawn_coefficients(small, 700, 3)]),
        jaxdrsc.monte_carlo(small, 700, 3),
    )
    monkeypatch.setattr(refits, "_MOST_ON_CPU", 32)
    chunks = [*drawn_coefficients(small, 70, 3)]
    assert [len(chunk) for chunk in chunks] == [32, 32, 6]
    assert_near(np.vstack(chunks), draws[:70], 1e-12)
    assert_near(jaxdrsc.monte_carlo(small, 700, 3).covariance, whole.covariance, 1e-11)


def test_a_batch_follows_the_memory_of_the_devices(monkeypatch):
    def batch(gigabytes, count=10**9, gpus=1):
        gpu = SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})
        monkeypatch.setattr(jax, "local_devices", lambda: [gpu] * gpus)
        monkeypatch.setattr(jax, "local_device_count", lambda: gpus)
        return devices.batch_size(200_000, count, 128)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert batch(64) == 4 * batch(16) == batch(64, gpus=3) / 3 > 128
    assert 8 * 200_000 * batch(16) < 16 * 2**30 / 10
    assert batch(64, count=100) == 128


@pytest.mark.slow
@pytest.mark.parametrize("part", [*device_work.PARTS, "large audit"])
def test_four_devices_give_the_results_of_one(part, folder, large_folder, tmp_path):
    part, folder = ("audit", large_folder) if part == "large audit" else (part, folder)
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", device_work.__name__, part, folder, tmp_path / "four.npz"]
    subprocess.run(command, env=environment, check=True)
    four = np.load(tmp_path / "four.npz")
    assert four["devices"] == 4
    for number, one in enumerate(device_work.PARTS[part](jaxdrsc.load_study(folder))):
        assert_near(1.0 * four[f"arr_{number}"], 1.0 * one, 1e-8)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")
def test_asking_for_a_missing_gpu_is_bad_input(folder):
    command = [sys.executable, "-m", "jaxdrsc", "tune", folder, "--device", "gpu"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, "JAX finds no GPU" in result.stderr) == (2, True)
