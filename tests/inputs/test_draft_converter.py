import jaxdrsc


def test_init_drafts_a_study_with_a_converter(cli, tmp_path):
    assert cli("init", "case9", "--converter", "damped", "--out", tmp_path / "a")[0] == 0
    study = jaxdrsc.load_study(tmp_path / "a")
    assert (study.settings.stability.index, study.limit) == ("withstand", 1)
    assert study.converters[0].name == "damped" and study.converters[0].factor_std > 0
    code, _, errors = cli("init", "case9", "--converter", "dampd", "--out", tmp_path / "b")
    assert code == 2 and "'dampd' is unknown" in errors and not (tmp_path / "b").exists()
