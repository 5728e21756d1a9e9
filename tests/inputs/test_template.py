import pandas as pd
import pytest

from jaxdrsc import load_study
from jaxdrsc.inputs.network_files import NAMED_CASES
from tests.support.systems import BRANCHES, LOADS, matpower


@pytest.mark.parametrize("name", NAMED_CASES)
def test_every_named_case_gives_a_valid_study(cli, tmp_path, name):
    assert cli("init", name, "--out", tmp_path)[0] == 0
    assert len(load_study(tmp_path).farms) == 1


def test_a_file_is_copied_and_assumptions_are_marked(cli, folder, tmp_path):
    out = tmp_path / "new"
    assert cli("init", folder / "grid.m", "--out", out, "--gfl", "4:80", "--gfl", "4:20")[0] == 0
    (folder / "grid.m").unlink()
    assert [(f.name, f.p_max_mw) for f in load_study(out).farms] == [("W4_1", 80), ("W4_2", 20)]
    assumed = pd.read_csv(out / "units.csv").assumed[0]
    assert all(word in assumed for word in ("x_own_pu", "rating_mva", "marginal_cost", "must_run"))
    assert "ASSUMED" in (out / "study.toml").read_text()


def test_a_generator_behind_a_negative_reactance_is_left_out_with_a_note(cli, tmp_path):
    network = matpower(LOADS | {6: 0}, [*BRANCHES, (5, 6, -0.5, 0, 0, 0, 1)])
    network = network.replace("mpc.gen = [", "mpc.gen = [\n6 0 0 99 -99 1 100 1 50 0;")
    (tmp_path / "grid.m").write_text(network)
    code, output, _ = cli("init", tmp_path / "grid.m", "--out", tmp_path)
    assert (code, "buses [6] stand behind a negative reactance" in output) == (0, True)
    assert [unit.bus for unit in load_study(tmp_path).sources] == [1]


def test_a_missing_option_is_named(cli):
    code, _, errors = cli("init", "case9")
    assert (code, "--out" in errors) == (2, True)


def test_nothing_is_overwritten(cli, tmp_path):
    (tmp_path / "units.csv").write_text("mine")
    code, _, errors = cli("init", "case9", "--out", tmp_path)
    assert (code, "already has units.csv" in errors) == (2, True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"units.csv": "mine"}


@pytest.mark.parametrize("farm", ["5", "99:10", "5:-3", "5:nan", "a:b"])
def test_a_bad_farm_is_refused(cli, tmp_path, farm):
    code, _, errors = cli("init", "case9", "--out", tmp_path / "new", "--gfl", farm)
    assert (code, farm in errors, (tmp_path / "new").exists()) == (2, True, False)
