import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import powerio
import pytest

import jaxdrsc
from jaxdrsc.inputs.network_files import read_network
from jaxdrsc.powerflow.grid import AcGrid
from tests.support.ac_grids import UNITS, as_case, lossy, pypower_admittance, pypower_flow
from tests.support.systems import BRANCHES, LOADS, TOML, changed, hours, write_study

NAME = "it's }; system('x') % / 風\u2028Q"
NO_GEN = np.zeros((1, 21)) + np.eye(1, 21)
# With a phase shifter, a parallel line, and a tie to a bus that has a load.
NETWORK = lossy(
    loads=LOADS | {70: 20},
    branches=[
        *BRANCHES,
        (1, 4, 0.5, 0, 0.98, 3, 1),
        (2, 1, 0.3, 0, 0, 0, 1),
        (3, 70, 0, 0, 0, 0, 1),
    ],
)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Made with settings that the study's file does not have."""
    root = tmp_path_factory.mktemp("export")
    folder = write_study(root / "study", changed(UNITS, C={"name": NAME}), network=NETWORK)
    study = jaxdrsc.load_study(
        folder, {"schedule.ac": True, "schedule.start": 1, "schedule.hours": 2}
    )
    schedule = jaxdrsc.schedule(study, "exact")
    jaxdrsc.write_results(schedule, root / "out")
    return folder, root / "out", schedule


@pytest.mark.parametrize("suffix", ["m", "raw"])
def test_a_file_reads_back_and_is_solved(stored, cli, tmp_path, suffix):
    folder, out, schedule = stored
    path = tmp_path / f"1 hour.{suffix}"
    assert cli("export", folder, out, "--case", "exact", "--hour", 1, "--to", path)[0] == 0
    admittance, notes = AcGrid(schedule.study.network).admittance.toarray(), []
    assert AcGrid(read_network(path.name, tmp_path, notes)).admittance.toarray() == pytest.approx(
        admittance
    )
    case = powerio.parse(path).value.to_ppc()
    assert pypower_admittance(case) == pytest.approx(admittance) and notes == []
    solved = pypower_flow(case)
    assert solved["gen"][:, 1] == pytest.approx(schedule.power_mw[1], abs=1e-4)
    assert solved["bus"][:, 2].sum() == pytest.approx(270, abs=1e-4)
    assert solved["bus"][:, 7] == pytest.approx(
        schedule.voltages().query("hour == 1").v_pu[:5], abs=1e-6
    )
    line = next(line for line in path.read_text("utf-8").splitlines() if "system" in line)
    assert line.endswith(
        "\t'it''s }; system(''x'') % / 風 Q';"
        if suffix == "m"
        else "/ it's }; system('x') % / 風 Q"
    )


def test_a_folder_from_python_and_the_stored_tables(stored, tmp_path):
    folder, out, schedule = stored
    files, skipped = jaxdrsc.export(jaxdrsc.load_study(folder), out, tmp_path / "hours")
    assert [path.name for path in files.values()] == ["hour_0.m", "hour_1.m"] and not skipped
    tables = jaxdrsc.load_results(out)["exact"].tables
    mvar = np.array([as_case(path.read_text("utf-8"))["gen"][:, 2] for path in files.values()])
    assert mvar.ravel() == pytest.approx(tables["schedule"].q_mvar, abs=1e-3)
    assert len(tables["voltages"]) == 12 and "AC power flow</h2>" in (
        out / "report.html"
    ).read_text("utf-8")
    assert tables["flows"].losses_mw.to_numpy() == pytest.approx(schedule.hourly().losses_mw)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--hour", 2, "--to", "a.m"], "hours are 0 to 1"),
        (["--hour", 0, "--to", "a.txt"], "must end in .m or .raw"),
        (["--to", "a.raw"], "name the hour"),
        (["--case", "exat", "--to", "a"], "no case 'exat'"),
        (["--format", "xml", "--to", "a"], "m or raw"),
    ],
)
def test_bad_requests(stored, cli, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    code, _, errors = cli("export", *stored[:2], *words)
    assert code == 2 and message in errors and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "network"),
    [
        ({}, lossy()),
        ({}, NETWORK.replace("0.015 0 0 0", "0.015 30 0 0")),
        ({"v_set_pu": 1.06}, NETWORK),
        ({"p_min_mw": 60}, NETWORK),
        ({"marginal_cost": 99}, NETWORK),
    ],
    ids=["branches", "rating", "set point", "least output", "cost"],
)
def test_a_changed_study_is_refused(stored, tmp_path, change, network):
    other = write_study(tmp_path, changed(UNITS, A=change, C={"name": NAME}), network=network)
    with pytest.raises(jaxdrsc.StudyError, match="not those that these results were made with"):
        jaxdrsc.export(other, stored[1], tmp_path / "hours")


def test_older_results_are_held_to_their_study_too(stored, tmp_path):
    path = shutil.copytree(stored[1], tmp_path / "out") / "results.json"
    content = json.loads(path.read_bytes())
    del content["grid_fingerprint"]
    path.write_text(json.dumps(content))
    assert len(jaxdrsc.export(stored[0], path, tmp_path / "hours").files) == 2
    other = write_study(tmp_path / "other", changed(UNITS, C={"name": NAME}), network=lossy())
    with pytest.raises(jaxdrsc.StudyError, match="not those that these results were made with"):
        jaxdrsc.export(other, path, tmp_path / "hours")


def test_stored_results_give_the_runs_scenario_and_settings(tmp_path):
    """The wind is curtailed, so the outputs fit the forecast as well as they fit the scenario."""
    secure = "[schedule]\nline_limits = true\n[security]\noutages = ['1-3']\nemergency_ratings = 2"
    units = [unit | {"inertia_s": 5, "rating_mva": 300} for unit in UNITS[:3]] + UNITS[3:]
    profiles, network = hours([120, 120], [0.6, 0.6]), lossy({(1, 2): 300})
    folder = write_study(tmp_path / "study", units, profiles, network, TOML + secure)
    settings = {"scenarios.quantiles": [0.2, 0.8], "scenarios.wind_error": 0.2}
    settings |= {"security": None, "schedule.line_limits": False}
    settings |= {"rules.frequency_hz": 60, "rules.rocof_hz_per_s": 50}
    schedule = jaxdrsc.schedule(jaxdrsc.load_study(folder, settings), "none")
    jaxdrsc.write_results(schedule, tmp_path / "out")
    direct, later = (
        as_case(jaxdrsc.export(folder, results, tmp_path / "a.m", hour=1).files[1].read_text())
        for results in (schedule, tmp_path / "out")
    )
    assert later["gen"] == pytest.approx(direct["gen"], abs=1e-3) and later["gen"][3, 8] > 0.6 * 171
    jaxdrsc.export(folder, tmp_path / "out", tmp_path / "a.raw", hour=1)
    assert (tmp_path / "a.raw").read_text().splitlines()[0].endswith(", 60")


def test_the_manuals_example(tmp_path, monkeypatch):
    page, names = (Path(__file__).parents[3] / "docs/ac.md").read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    assert names["found"].safe and sorted(p.name for p in Path("hours").iterdir()) == [
        "hour_0.raw",
        "hour_1.raw",
    ]


def test_only_an_earlier_export_is_overwritten(stored, cli, tmp_path):
    folder, out, _ = stored
    network = (folder / "grid.m").read_bytes()
    code, _, errors = cli("export", folder, out, "--hour", 0, "--to", folder / "grid.m")
    assert (code, "is no export" in errors, (folder / "grid.m").read_bytes()) == (2, True, network)
    for name in ("a.m", "a.m", "a.raw", "a.raw"):
        assert cli("export", folder, out, "--hour", 0, "--to", tmp_path / name)[0] == 0


def test_an_unsafe_schedule_is_exported_with_a_warning(stored, cli, tmp_path):
    folder, _, schedule = stored
    strict = schedule.study.with_settings({"stability.limit": 50})
    jaxdrsc.write_results(jaxdrsc.schedule(strict, "none"), tmp_path / "out")
    code, said, _ = cli("export", folder, tmp_path / "out", "--to", tmp_path / "hours")
    assert (code, "warning: none is not safe" in said) == (0, True)


def test_an_unknown_frequency_is_assumed_and_said(stored, cli, tmp_path):
    _, said, _ = cli("export", *stored[:2], "--hour", 0, "--to", tmp_path / "a.raw")
    lines = (tmp_path / "a.raw").read_text("utf-8").splitlines()
    assert lines[0] == "0, 100, 33, 0, 1, 50" and "frequency is assumed" in lines[2]
    assert "note: the frequency is assumed to be 50 Hz" in said


def test_a_step_up_with_a_ratio_of_one_is_a_transformer(tmp_path):
    network = lossy().replace(" 230 ", " 20 ", 1)
    study = jaxdrsc.load_study(write_study(tmp_path / "study", UNITS, network=network))
    files, _ = jaxdrsc.export(study, jaxdrsc.schedule(study, "none"), tmp_path / "a.raw", hour=0)
    records = files[0].read_text().split("BEGIN TRANSFORMER DATA\n")[1].splitlines()
    assert [line[:7] for line in records[:13:4]] == ["1, 2, 0", "1, 3, 0", "2, 5, 0", "0 / END"]
    admittance = pypower_admittance(powerio.parse(files[0]).value.to_ppc())
    assert admittance == pytest.approx(pypower_admittance(as_case(network) | {"gen": NO_GEN}))


def test_pandapowers_tables(tmp_path):
    """Bus 1 is at 20 kV, so its branches step up. Line 2-3 has a base of 529 ohms."""
    network = NETWORK.replace(" 230 ", " 20 ", 1)
    folder = write_study(tmp_path / "study", changed(UNITS, C={"name": NAME}), network=network)
    study = jaxdrsc.load_study(folder, {"rules.frequency_hz": 60})
    schedule = jaxdrsc.schedule(study, "none")
    for _ in range(2):
        path = jaxdrsc.export(study, schedule, tmp_path / "hours", format="json").files[1]
    net = json.loads(path.read_bytes())["_object"]
    line, trafo, gen, sgen, load = (
        pd.DataFrame(**json.loads(net[name]["_object"]))
        for name in ("line", "trafo", "gen", "sgen", "load")
    )
    assert line.loc[0, ["x_ohm_per_km", "c_nf_per_km"]].tolist() == pytest.approx(
        [52.9, 0.025 / 529 / (2 * np.pi * 60) * 1e9]
    )
    shifter = trafo.query("shift_degree != 0")[["hv_bus", "lv_bus", "vn_lv_kv", "shift_degree"]]
    assert shifter.to_numpy().ravel() == pytest.approx([3, 0, 19.6, -3])
    assert gen.name[gen.slack].tolist() == ["A"] and NAME in gen.name.tolist()
    assert sgen.name.tolist() == ["W4"] and load.p_mw.sum() == pytest.approx(330, abs=1e-3)
    back = AcGrid(read_network(path.name, path.parent, [])).admittance.toarray()
    assert back == pytest.approx(AcGrid(study.network).admittance.toarray())
