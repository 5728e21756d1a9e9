import pickle
import re
from pathlib import Path

import pandas as pd
import pytest

from jaxdrsc import StudyError, load_study, study_from_frames

VALLEY = Path(__file__).parents[2] / "docs/examples/valley.m"
DAY, FARM = "an example day of demand and wind", "the example farm W30"
REACTANCES, TIMES = "the reactances of 3 units", "no minimum times or ramps for 3 units"
LIMIT, CONFIDENCE, CV = "a limit of 2 on gSCR", "a confidence of 0.95", "a CV of 5%"
MUST_RUN, SHEDDING = "the must-run status of G10", "a shedding cost of 10,000 per MWh"
KINDS = "the kinds of 3 units"
ALL = (DAY, FARM, REACTANCES, KINDS, MUST_RUN, TIMES, LIMIT, CONFIDENCE, CV, SHEDDING)


@pytest.fixture
def drafted(cli, tmp_path):
    assert cli("init", VALLEY, "--out", tmp_path)[0] == 0
    return tmp_path


def changes(study):
    return set(ALL) - set(study.assumptions), set(study.assumptions) - set(ALL)


def test_a_draft_names_all_that_was_invented(cli, drafted):
    study = load_study(drafted)
    assert study.assumptions == ALL
    assert pickle.loads(pickle.dumps(study.with_settings({"audit.seed": 1}))).assumptions == ALL
    assert f"assumed by init: {FARM}" in cli("check", drafted)[1]
    frames = (pd.read_csv(drafted / name) for name in ("units.csv", "profiles.csv"))
    assert study_from_frames(VALLEY, *frames).assumptions == ALL[1:6]


@pytest.mark.parametrize(
    ("setting", "gone"),
    [
        ({"stability.limit": 2.5}, LIMIT),
        ({"uncertainty.cv": 0.1}, CV),
        ({"stability.confidence": 0.99}, CONFIDENCE),
        ({"schedule.allow_shedding": False}, SHEDDING),
    ],
)
def test_a_setting_that_is_replaced_drops_out(drafted, setting, gone):
    for study in (load_study(drafted, setting), load_study(drafted).with_settings(setting)):
        assert changes(study) == ({gone}, set())


@pytest.mark.parametrize(
    ("file", "rows", "cells", "gone", "new"),
    [
        ("units", [0, 1], {"x_own_pu": 0.3, "rating_mva": 99}, REACTANCES, "the reactance of G30"),
        ("units", [0, 1, 2], {"x_own_pu": None, "x_pu": 0.2}, REACTANCES, None),
        ("units", [0, 1, 2], {"cv": 0.02}, CV, None),
        ("units", [0, 1, 2], {"min_up_h": 2}, TIMES, None),
        ("units", [0], {"must_run": "no"}, MUST_RUN, None),
        ("units", [1], {"kind": "gfm"}, KINDS, "the kinds of 2 units"),
        ("units", [3], {"p_max_mw": 77}, FARM, None),
        ("profiles", range(24), {"wind": 0.3}, DAY, "an example day of demand"),
        ("profiles", range(24), {"wind": 0.3, "demand_mw": 200}, DAY, None),
    ],
)
def test_a_cell_that_is_replaced_drops_out(drafted, file, rows, cells, gone, new):
    table = pd.read_csv(drafted / f"{file}.csv")
    for column, value in cells.items():
        table.loc[list(rows), column] = value
    table.to_csv(drafted / f"{file}.csv", index=False, sep=";", decimal=",")
    assert changes(load_study(drafted)) == ({gone}, {new} - {None})


def test_another_spelling_of_a_value_is_no_replacement(drafted):
    text = (drafted / "units.csv").read_text().replace(",sg,", ",ＳＧ,").replace(",yes,", ",TRUE,")
    (drafted / "units.csv").write_text(text.replace(",0.25,", ",0.2500,"), "utf-8")
    assert load_study(drafted).assumptions == ALL


def test_measured_reactances_replace_the_assumed_ones(drafted):
    samples = pd.DataFrame({"G10": [1, 2, 3, 4, 6], "G20": [2, 1, 4, 3, 1], "G30": [1, 1, 2, 5, 3]})
    study = load_study(drafted).with_settings({"uncertainty.samples": 0.2 + samples / 1000})
    assert changes(study) == ({REACTANCES, CV}, set())


def test_a_converter_is_assumed_until_it_is_described(cli, tmp_path):
    assert cli("init", VALLEY, "--converter", "damped", "--out", tmp_path)[0] == 0
    study, spread = load_study(tmp_path), "the spread of the converter's gains"
    hertz = "a frequency of 50 Hz"
    assert changes(study) == ({LIMIT}, {"the converter damped", spread, hertz})
    sheet = {"converters.damped.gain_cv": None, "converters.damped.withstand_scr": 1.9}
    assert changes(study.with_settings(sheet)) == ({LIMIT}, set())


def test_a_study_without_marks_has_no_assumptions_and_the_same_fingerprint(drafted):
    marked = load_study(drafted)
    for name, marks in (("study.toml", r"(?s)assumed = \[.*?\n\]"), ("units.csv", r"=[^\s;]*")):
        (drafted / name).write_text(re.sub(marks, "", (drafted / name).read_text()))
    plain = load_study(drafted)
    assert (plain.assumptions, plain.fingerprint) == ((), marked.fingerprint)


@pytest.mark.parametrize("marks", [3, ["stability.limit"], [2]])
def test_marks_of_another_form_are_refused(drafted, marks):
    with pytest.raises(StudyError, match=r"assumed = .* should be a list"):
        load_study(drafted, {"assumed": marks})
