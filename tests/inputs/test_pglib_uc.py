import json

import pandas as pd
import pytest

import jaxdrsc
from benchmarks.pglib_rules import check
from jaxdrsc.inputs.template import draft_study
from tests.support.pglib_files import COST, tiny_case, written


@pytest.fixture
def folder(cli, tmp_path):
    assert cli("init", str(written(tmp_path, tiny_case())), "--out", str(tmp_path / "s"))[0] == 0
    return tmp_path / "s"


def test_a_run_keeps_the_published_rules_and_claims_no_stability(cli, folder, tmp_path):
    out = tmp_path / "out"
    outcomes = [
        cli("check", str(folder)),
        cli("run", str(folder), "--out", str(out)),
        cli("audit", str(folder), str(out / "schedule.csv")),
    ]
    assert [(code, "not assessed" in text) for code, text, *_ in outcomes] == [(0, True)] * 3
    assert "Stability was not assessed" in (out / "report.html").read_text("utf-8")
    ((name, case),) = json.loads((out / "results.json").read_text())["cases"].items()
    assert (name, case["violation_rate"], case["stability_assessed"]) == ("none", None, False)
    cost, broken = check(tmp_path / "tiny.json", pd.read_csv(out / "schedule.csv"))
    assert (cost, broken) == (pytest.approx(3 * case["cost_per_h"]), [])
    assert cost <= COST + 1e-3


@pytest.mark.parametrize(
    "call",
    [
        jaxdrsc.schedule,
        jaxdrsc.stability_index,
        jaxdrsc.sensitivities,
        jaxdrsc.tune,
        jaxdrsc.moments,
    ],
)
def test_stability_says_what_it_lacks(folder, call):
    with pytest.raises(jaxdrsc.StudyError, match=r"lacks: a network.*reactances.*gfl unit"):
        call(jaxdrsc.load_study(folder))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ramp_up_limit": "fast"}, "tiny.json, peak: ramp_up_limit has 'fast'"),
        ({"time_down_t0": 0}, "tiny.json, peak: unit_on_t0 is 0"),
        ({"startup": [{"lag": 1}]}, "peak, startup: 'cost' is missing"),
        ({"power_output_maximum": 60}, r"tiny.json.*\(peak\): cost_curve covers 10 to 50"),
    ],
)
def test_bad_units_are_refused_by_name(tmp_path, change, message):
    case = tiny_case()
    case["thermal_generators"]["peak"].update(change)
    with pytest.raises(jaxdrsc.StudyError, match=message):
        draft_study(str(written(tmp_path, case)), [])


def test_unknown_keys_are_noted(tmp_path):
    (note,) = draft_study(str(written(tmp_path, tiny_case() | {"storage": {}})), [])[1]
    assert note.endswith("not used: storage")
