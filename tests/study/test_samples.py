import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxdrsc import StudyError, load_study
from jaxdrsc.study.idle import idle_settings
from tests.support.systems import changed

TABLE = pd.DataFrame({"C": [0.24, 0.27, 0.25, 0.22], "A": [0.11, 0.14, 0.12, 0.12]})


def test_a_table_gives_the_moments_of_its_parameters_and_no_others(folder):
    text = "Measured in 2030\nid;c;A\n" + TABLE.to_csv(sep=";", decimal=",", header=False)
    (folder / "x.csv").write_text(text)
    study = load_study(folder, {"uncertainty.samples": "x.csv", "uncertainty.correlation": 0.5})
    expected = np.diag([0, 0.01**2, 0])
    expected[np.ix_([2, 0], [2, 0])] = TABLE.cov()
    np.testing.assert_allclose(study.uncertainty.covariance, expected, atol=1e-17)
    np.testing.assert_allclose(study.uncertainty.mean, [0.1225, 0.2, 0.245])
    notes = " ".join(idle_settings(study))
    for words in ("ignored column id", "overrides uncertainty.correlation", "fewer than 167"):
        assert words in notes
    drawn = study.uncertainty.from_standard(np.random.default_rng(0).normal(size=(4000, 3)))
    rows, counts = np.unique(drawn[:, [2, 0]], axis=0, return_counts=True)
    assert (rows.tolist(), counts.min() > 900) == (sorted(TABLE.to_numpy().tolist()), True)
    assert drawn[:, 1].std() == pytest.approx(0.01, rel=0.05)


def test_the_fingerprint_follows_the_samples_and_not_their_source(small, folder):
    TABLE.to_csv(folder / "x.csv")
    filed = load_study(folder, {"uncertainty.samples": "x.csv"})
    given = [small.with_settings({"uncertainty.samples": t}) for t in (TABLE, dict(TABLE.items()))]
    given += [load_study(folder, {"uncertainty.samples": TABLE}), filed.with_settings({})]
    assert {study.fingerprint for study in given} == {filed.fingerprint}
    assert filed.with_settings({"uncertainty.samples": None}).fingerprint == small.fingerprint
    changes = ({"uncertainty.samples": 2 * TABLE}, {"uncertainty.distribution": "normal"})
    others = [filed.with_settings(change) for change in changes]
    assert len({study.fingerprint for study in (small, filed, *others)}) == 4
    assert "must be on the network's base" in " ".join(idle_settings(others[0]))


def test_a_study_without_the_later_keys_keeps_its_fingerprint():
    folder = Path(__file__).parent.parent / "formats/1"
    assert (
        load_study(folder).fingerprint
        == json.loads((folder / "results.json").read_text())["fingerprint"]
    )


def test_samples_scale_with_their_plant(make):
    units = changed(C={"kind": "gfm", "profile": "wind"})
    study = make({"uncertainty.samples": TABLE, "system.wind_capacity_mw": 780}, units=units)
    np.testing.assert_allclose(study.uncertainty.mean, [0.1225, 0.2, 0.245 / 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A,BB\n1,1\n2,2\n3,3\n", "column 'bb' is not an uncertain parameter; did you mean 'B'"),
        ("A,B\n1,1\n2,\n3,3\n", "row 3: b is ''; it needs a number"),
        ("A,B\n1,1\n2,x\n3,3\n", "row 3: b 'x'"),
        ("A,B\n1,1\n2,-2\n3,3\n", "row 3: b is -2; a reactance must be positive"),
        ("A,B\n1,1\n2,2\n", "2 sample.s. of 2 parameter"),
        ("A,a\n1,1\n2,2\n3,3\n", "column a appears twice"),
        ("0.1,0.2\n1,1\n", "no column for any of a, b, c"),
        ("A,B\n", "no rows"),
        ("A\n1\n2\n3\n6\n", "row 5: this sums up"),
        ("A,remarks\n1,new\n3,\n2,Mean\n", "row 4: this sums up"),
    ],
)
def test_a_bad_file_is_refused(folder, text, message):
    (folder / "x.csv").write_text(text)
    with pytest.raises(StudyError, match=message):
        load_study(folder, {"uncertainty.samples": "x.csv"})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.ones((9, 2)), "3 columns, in the order"),
        ({"A": [1, np.nan]}, "sample 2 of A is nan"),
        ({"A": [1, 0]}, "sample 2 of A is 0"),
        ({"A": [1, 2, 3], "B": [1, 2]}, "all of one length"),
        ({"A": ["one", "two"]}, "numbers only"),
        ({"A": [1, 2, 3], "a": [1, 2, 3]}, "A has two columns"),
        ({}, "needs columns"),
        ("x.csv", "reads no more files"),
    ],
)
def test_a_bad_table_from_python_is_refused(small, table, message):
    with pytest.raises(StudyError, match=message):
        small.with_settings({"uncertainty.samples": table})


def test_a_frame_is_read_as_a_file_is(small):
    labelled = small.with_settings({"uncertainty.samples": TABLE.assign(site="north")})
    assert labelled.samples.ignored == ("site",)
    means = pd.concat([TABLE, TABLE.mean().to_frame("Mean").T])
    totals = np.vstack([TABLE, TABLE.sum()])
    for table in (means, means.reset_index(names="id"), pd.DataFrame(totals, columns=["C", "A"])):
        with pytest.raises(StudyError, match="row 5: this sums up"):
            small.with_settings({"uncertainty.samples": table})
