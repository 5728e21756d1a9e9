import json
import subprocess
import sys
import time
from contextlib import ExitStack

import jax
import pandas as pd
import pytest
from distributed import Client

import jaxdrsc
from jaxdrsc.experiments import sweeps
from jaxdrsc.experiments.clusters import dask_client
from tests.support.systems import changed

LIMITS = {"stability.limit": [2.0, 2.2, 2.4, 2.6, 2.8, 3.0]}


def serial_costs(study, case):
    return [
        jaxdrsc.schedule(study.with_settings({"stability.limit": x}), case).cost_per_h
        for x in LIMITS["stability.limit"]
    ]


def test_an_interrupted_sweep_resumes_and_a_changed_study_starts_again(small, make, tmp_path):
    def sweep(study, stop_at=None):
        said = []

        def progress(text):
            said.append(text)
            if stop_at and text.startswith(stop_at):
                raise KeyboardInterrupt

        return jaxdrsc.sweep(study, LIMITS, "exact", out=tmp_path, progress=progress), said[:1]

    with pytest.raises(KeyboardInterrupt):
        sweep(small, stop_at="sweep: 2 of")
    table, first = sweep(small)
    assert first == ["sweep: 4 of 6 points to solve"]
    assert list(table.cost_per_h) == pytest.approx(serial_costs(small, "exact"))
    again, first = sweep(small)
    assert (first, again.equals(table)) == ([], True)
    assert sweep(make(units=changed(A={"marginal_cost": 21})))[1] == [
        "sweep: 6 of 6 points to solve"
    ]


def test_a_changed_index_is_another_point(small):
    options = sweeps.Options("highs", 1e-4, 1)
    studies = [small.with_index(lambda u, mw, p, k=k: k * p[0]) for k in (1.0, 1.0, 2.0)]
    first, same, other = (sweeps._key(study, "robust", options) for study in studies)
    assert first == same != other


def test_failed_points_are_reported_and_the_rest_go_on(cli, folder, tmp_path):
    vary = ("--vary", "surrogate.nu=1,0.001,-1", "--vary", "system.wind_capacity_mw=250")
    code, output, _ = cli(
        "sweep", folder, *vary, "--case", "nominal", "--workers", 1, "--out", tmp_path
    )
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert (code, table.cost_per_h.notna().tolist()) == (1, [True, False, False])
    assert "rank-deficient" in table.error[1]
    assert "surrogate.nu = -1" in output
    assert (tmp_path / "sweep.pdf").read_bytes().startswith(b"%PDF")


def test_a_misspelt_key_is_bad_input(small):
    with pytest.raises(jaxdrsc.StudyError, match=r"did you mean 'uncertainty\.cv'"):
        jaxdrsc.sweep(small, {"uncertainty.vc": [0.1]})


def test_each_worker_is_put_on_the_device(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    with dask_client(None, 2, "cpu") as client:
        chosen = client.run(lambda: sys.modules["jax"].config.jax_platforms)
    assert list(chosen.values()) == ["cpu", "cpu"]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")
@pytest.mark.parametrize(
    ("device", "code", "said"), [("cpu", 0, ""), ("gpu", 2, "finds no GPU"), ("tpu", 2, "unknown")]
)
def test_a_sweep_takes_a_device(cli, folder, tmp_path, device, code, said):
    words = ("--vary", "stability.limit=2", "--case", "none", "--workers", 1, "--out", tmp_path)
    ended, _, errors = cli("sweep", folder, *words, "--device", device)
    assert (ended, said in errors) == (code, True)


def test_a_real_cluster_that_loses_a_worker_gives_the_serial_result(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")
    study = jaxdrsc.load_study(folder)
    for path in folder.iterdir():
        path.unlink()  # so the workers cannot read the study from disk

    with ExitStack() as stack:

        def start(*words):
            command = [
                sys.executable,
                "-m",
                "dask",
                *words,
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        announcement = tmp_path / "scheduler.json"
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", announcement)
        while not announcement.exists() or not announcement.read_text().rstrip().endswith("}"):
            assert scheduler.poll() is None
            time.sleep(0.1)
        address = json.loads(announcement.read_text())["address"]
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        client = stack.enter_context(Client(address))
        client.wait_for_workers(2, timeout=120)

        def kill_one(text):
            if text.startswith("sweep: 1 of"):
                workers[0].kill()

        table = jaxdrsc.sweep(
            study, LIMITS, "exact", scheduler=address, progress=kill_one, device="cpu"
        )
        assert workers[0].wait(10) < 0
        assert list(table.cost_per_h) == pytest.approx(serial_costs(study, "exact"), rel=1e-9)
        spread, local = (
            jaxdrsc.monte_carlo(study, 1300, client=client),
            jaxdrsc.monte_carlo(study, 1300),
        )
        assert spread.covariance == pytest.approx(local.covariance, rel=1e-9)
