import json
import signal
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from tests.support.systems import changed, hours, write_study


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.mark.slow
def test_run_writes_the_contracted_files(cli, reference, tmp_path):
    code, output, _ = cli("run", "ieee39", "--out", tmp_path)
    results, expected = strict_json(tmp_path / "results.json"), reference("ieee39")
    assert (code, results["format"], list(results["cases"])) == (
        0,
        1,
        ["none", "nominal", "robust"],
    )
    for name, case in results["cases"].items():
        assert case["cost_per_h"] == pytest.approx(expected["cases"][name]["cost_per_h"], rel=2e-4)
        assert (case["status"], case["meets_confidence"]) == ("optimal", name == "robust")
        assert case["gap"] <= 1e-4
        assert f"{case['cost_per_h']:,.0f}" in output
    assert np.shape(results["surrogate"]["covariance"]) == (22, 22)
    assert results["surrogate"]["unstable_points_accepted"] == expected["unstable_points_accepted"]
    schedule = pd.read_csv(tmp_path / "schedule.csv")
    assert list(schedule.columns) == ["case", "hour", "unit", "online", "power_mw"]
    assert len(schedule) == 3 * 24 * 14
    assert len(pd.read_csv(tmp_path / "prices.csv")) == 3 * 24 * 39
    assert cli("audit", "ieee39", tmp_path / "schedule.csv", "--case", "robust")[0] == 0
    assert cli("audit", "ieee39", tmp_path / "schedule.csv")[0] == 1


@pytest.mark.parametrize(
    ("units", "words", "message"),
    [
        ({}, ["--set", "profiles=gone.csv"], "gone.csv: no such file"),
        ({"bus": 320}, [], "bus 320"),
        ({"x_pu": -0.1}, [], "x_pu is -0.1"),
        ({}, ["--set", "stability.confidence=1.2"], "confidence = 1.2"),
        ({}, ["--set", "surrogate.nu=0.001"], "rank-deficient"),
        ({}, ["--set", "nonsense"], "section.key=value"),
        ({}, ["--case", "robbust"], "did you mean 'robust'"),
        ({}, ["--solver", "cplex"], "solver 'cplex' is unknown"),
        ({}, ["--gap", "-1"], "gap is -1"),
        ({}, ["--time-limit", "0"], "time limit is 0"),
    ],
)
def test_bad_input_exits_2_and_leaves_earlier_results(cli, tmp_path, units, words, message):
    folder, out = write_study(tmp_path / "study", changed(B=units)), tmp_path / "out"
    out.mkdir()
    (out / "results.json").write_text("earlier")
    code, _, errors = cli("run", folder, "--out", out, *words)
    assert (code, errors.count("error:"), message in errors) == (2, 1, True)
    assert [path.read_text() for path in out.iterdir()] == ["earlier"]


def test_an_output_folder_that_is_a_file_is_refused(cli, folder):
    code, _, errors = cli("run", folder, "--out", folder / "units.csv")
    assert (code, "cannot write" in errors) == (2, True)


@pytest.mark.parametrize(
    ("demand", "words", "status"),
    [(20, [], "infeasible"), (20, ["--time-limit", "1e-9"], "time_limit")],
)
def test_a_case_without_a_schedule_exits_1(cli, tmp_path, demand, words, status):
    folder = write_study(tmp_path, profiles=hours([demand] * 3, [0.5] * 3))
    assert cli("run", folder, "--out", tmp_path / "out", "--case", "exact", *words)[0] == 1
    case = strict_json(tmp_path / "out/results.json")["cases"]["exact"]
    assert (case["status"], case["cost_per_h"], case["meets_confidence"]) == (status, None, False)


@pytest.mark.slow
def test_names_stay_text_and_the_schedule_reads_back(cli, tmp_path):
    names = {"A": "[bold]A[/x]", "B": "=1+1", "C": '\'@C, "c"'}
    folder = write_study(tmp_path, changed(**{old: {"name": new} for old, new in names.items()}))
    settings = ("--set", "stability.limit=3", "--set", "surrogate.nu=6")
    code, output, _ = cli(
        "run", folder, "--out", tmp_path / "out", "--case", "robust,exact", *settings
    )
    assert (code, "WARNING: robust MISSES ITS CONFIDENCE" in output) == (0, True)
    schedule = tmp_path / "out/schedule.csv"
    assert list(pd.read_csv(schedule).unit[:3]) == ["[bold]A[/x]", "'=1+1", "''@C, \"c\""]
    code, output, _ = cli("audit", folder, schedule, "--case", "exact", "--worst-case", *settings)
    assert (code, "distance 4.359" in output, "[bold]A[/x] +" in output) == (0, True, True)


@pytest.mark.slow
def test_scenarios_get_a_file_that_a_later_run_removes(cli, folder, tmp_path):
    command = ("run", folder, "--out", tmp_path, "--case", "none")
    cli(*command, "--set", "scenarios.quantiles=[0.2,0.8]", "--set", "scenarios.wind_error=0.1")
    assert len(pd.read_csv(tmp_path / "scenarios.csv")) == 5 * (1 + 2 + 2)
    cli(*command)
    assert not (tmp_path / "scenarios.csv").exists()


def test_sensitivity(cli, folder, small, tmp_path):
    code, output, _ = cli("sensitivity", folder, "--out", tmp_path, "--monte-carlo", 2000)
    results = strict_json(tmp_path / "sensitivity.json")
    assert (code, results["parameters"], "MAPE" in output) == (0, ["A", "B", "C"], True)
    np.testing.assert_allclose(results["jacobian"], jaxdrsc.kkt_jacobian(small), rtol=1e-7)
    np.testing.assert_allclose(results["mean"], results["monte_carlo"]["mean"], atol=0.02)


@pytest.mark.slow
def test_tune_prints_settings_that_a_study_takes(cli, folder):
    code, output, _ = cli("tune", folder, "--steps", 3)
    study = jaxdrsc.load_study(
        folder, {f"surrogate.{k}": v for k, v in tomllib.loads(output)["surrogate"].items()}
    )
    assert (code, study.settings.surrogate.backoff >= 0) == (0, True)


def test_help_and_check_load_no_solver():
    script = (
        "import sys; from jaxdrsc.cli import app; heavy = {'jax', 'cvxpy', 'pandas', 'matplotlib'};"
        "app(['--help'], standalone_mode=False); assert not {*heavy, 'numpy'} & set(sys.modules);"
        "app(['check', 'ieee39'], standalone_mode=False); assert not heavy & set(sys.modules)"
    )
    assert "39 buses" in subprocess.check_output([sys.executable, "-c", script], text=True)


@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_cases(tmp_path):
    settings = ["--set", "schedule.hours=8", "--set", "surrogate.samples=10", "--gap", "0"]
    # A test runner in the background passes on an ignored SIGINT, so the child restores it.
    script = "import signal as s, jaxdrsc.cli as c; s.signal(2, s.default_int_handler); c.main()"
    command = [
        sys.executable,
        "-c",
        script,
        "run",
        "ieee118",
        "--case",
        "none,exact",
        "--out",
        tmp_path,
        *settings,
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        next(line for line in process.stderr if line.startswith("exact: cost"))
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 130
    results = strict_json(tmp_path / "results.json")
    assert (list(results["cases"]), results["unfinished"]) == (["none"], ["exact"])
