import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxdrsc
from tests.support.systems import changed

FIRST_RELEASE = Path(__file__).parent.parent / "formats/1"


def test_a_folder_of_the_first_release():
    stored = jaxdrsc.load_results(FIRST_RELEASE)
    cases = json.loads((FIRST_RELEASE / "results.json").read_text())["cases"]
    assert stored.to_frame().cost_per_h.to_dict() == {c: v["cost_per_h"] for c, v in cases.items()}
    assert (stored["none"].safe, stored["robust"].safe) == (False, True)
    assert stored["robust"].holds_for_ambiguity_set is None
    assert (list(stored["robust"].tables), stored.missing) == (["schedule"], ("prices.csv",))
    audit = jaxdrsc.audit_schedule(jaxdrsc.load_study(FIRST_RELEASE), stored["robust"].to_frame())
    assert audit.cost_per_h == pytest.approx(cases["robust"]["cost_per_h"])


def test_one_schedule_comes_back_with_its_names_as_text(make, tmp_path):
    units = changed(A={"name": "007"}, B={"name": "=1+1"}, C={"name": "'NA"})
    rows = [{"hour": f"2030-01-01 0{h}:00", "demand_mw": 300, "wind": 0.8} for h in range(2)]
    found = jaxdrsc.schedule(make(units=units, profiles=rows), "exact", gap=0.002)
    jaxdrsc.write_results(found, tmp_path)
    stored = jaxdrsc.load_results(tmp_path)
    assert (list(stored), stored.content["gap"], stored.missing) == (["exact"], 0.002, ())
    for name in ("status", "cost_per_h", "gap", "safe", "holds_for_ambiguity_set"):
        assert getattr(stored["exact"], name) == getattr(found, name)
    pd.testing.assert_frame_equal(stored["exact"].to_frame(), found.to_frame(), check_dtype=False)
    prices = stored["exact"].tables["prices"]
    assert prices.energy_price.tolist() == pytest.approx(found.prices().to_numpy().ravel(), 1e-12)


@pytest.fixture
def copied(tmp_path):
    return Path(shutil.copytree(FIRST_RELEASE, tmp_path / "copy"))


def test_later_keys_and_tables_are_read_and_only_from_the_folder(copied):
    content = json.loads((copied / "results.json").read_text())
    content["cases"]["robust"] |= {"later": 1, "safe": False}
    content["files"] += ["later.csv", "../outside.csv"]
    (copied / "results.json").write_text(json.dumps(content | {"later": {}}))
    for path in (copied / "later.csv", copied.parent / "outside.csv"):
        path.write_text("case,hour,holds\nnone,0,False\nrobust,1,True\n")
    found = jaxdrsc.load_results(copied)["robust"]
    assert (list(found.tables), found.safe) == (["schedule", "later"], False)
    assert found.tables["later"].to_numpy().tolist() == [["robust", 1, True]]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("results.json", "{", "not valid JSON"),
        ("results.json", "[]", "has no cases"),
        ("results.json", '{"format": 2, "cases": {}}', "format = 2"),
        ("results.json", '{"format": 1, "cases": {"none": 1}}', "none has no status"),
        ("schedule.csv", "case;hour\nnone;0\n", "no column case"),
        ("schedule.csv", "", "schedule.csv is not as"),
        ("INCOMPLETE.txt", "", "stopped partway"),
    ],
)
def test_a_damaged_folder_is_refused(copied, name, text, cause):
    (copied / name).write_text(text)
    with pytest.raises(jaxdrsc.StudyError, match=cause):
        jaxdrsc.load_results(copied)
