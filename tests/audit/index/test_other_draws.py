"""Verdicts under a table of samples, and under draws that are not normal."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdrsc
from jaxdrsc.report.run_page import run_page


@pytest.fixture(scope="module")
def gain_alone(small):
    """An index that is its last parameter, so that every rate is known, and a schedule for it."""
    study = small.with_settings({"uncertainty.cv": 0.0, "schedule.hours": 1})
    rows = jaxdrsc.schedule(study, "none").to_frame()
    return study.with_index(lambda online, mw, p: p[-1], 0, {"gain": (3, 1)}), rows


@pytest.mark.parametrize(
    ("rows", "failures", "cv", "passed", "conclusive"),
    [
        (166, 0, 0, False, False),
        (167, 0, 0, True, True),
        (1000, 26, 0, True, True),
        (1000, 27, 0, False, False),
        (1000, 27, 0.05, False, False),
        (1000, 90, 0, False, True),
        (10_000, 424, 0, True, True),
        (10_000, 425, 0, False, False),
    ],
)
def test_a_table_shows_only_what_its_rows_can(gain_alone, rows, failures, cv, passed, conclusive):
    study, schedule = gain_alone
    table = {"gain": np.where(np.arange(rows) < failures, -1.0, 5.0)}
    study = study.with_settings({"uncertainty.samples": table, "uncertainty.cv": cv})
    audit = jaxdrsc.audit_schedule(study, schedule)
    assert audit.worst_hour_violation_rate == pytest.approx(failures / rows)
    assert (audit.passed, audit.conclusive) == (passed, conclusive)
    assert passed == (stats.binom.cdf(failures, rows, 0.05) <= 2e-4)


@pytest.mark.parametrize(
    ("name", "limit", "rate"),
    [
        ("uniform", 3 - 3**0.5 * (1 - 2 * 0.055), 0.055),
        ("student-t", 3 + stats.t.ppf(0.045, 5) * 0.6**0.5, 0.045),
    ],
)
def test_a_close_call_is_drawn_further_from_its_own_distribution(gain_alone, name, limit, rate):
    study, schedule = gain_alone
    settings = {"distribution": name, "ambiguity": "gaussian", "cv": 0}
    study = study.with_settings({"uncertainty": settings, "stability.limit": limit})
    audit = jaxdrsc.audit_schedule(study, schedule)
    assert audit.worst_hour_violation_rate == pytest.approx(rate, abs=0.003)
    assert (audit.passed, audit.conclusive) == (rate < 0.05, True)
    # Either limit fails too often under the normal distribution, which is the whole set.
    normal = stats.norm.cdf(limit - 3)
    assert audit.worst_distribution_violation_rate == pytest.approx(normal, rel=0.1)
    assert not audit.holds_for_ambiguity_set


def test_a_run_on_measurements(small):
    values = small.uncertainty.mean * np.random.default_rng(0).gamma(200, 1 / 200, (400, 3))
    table = pd.DataFrame(values, columns=[*"ABC"])
    study = small.with_settings({"uncertainty.samples": table, "stability.limit": 3.0})
    result = jaxdrsc.run(study, "exact-nominal,exact")
    found, index = result["exact-nominal"], jaxdrsc.stability_index(study)
    hour = found.audit.worst_hour
    point = found.online[hour, :3], found.power_mw[hour, 3:]
    counted = np.mean([index(*point, p) < study.limit for p in values])
    assert 0.2 < counted == found.audit.worst_hour_violation_rate
    assert (found.safe, result["exact"].holds_for_ambiguity_set) == (False, True)
    page = run_page(result)
    assert ("the 400 samples" in page, "normal draws" in page) == (True, False)


def test_too_few_samples_give_a_warning_and_no_dearer_schedule(small):
    values = small.uncertainty.mean * np.random.default_rng(0).normal(1, 0.05, (30, 3))
    study = small.with_settings({"uncertainty.samples": values, "surrogate.refine": True})
    with pytest.warns(UserWarning) as warned:
        found = jaxdrsc.schedule(study)
    assert "Add samples" in str(warned[-1].message)
    normal = jaxdrsc.schedule(study.with_settings({"uncertainty.distribution": "normal"}))
    assert (found.safe, normal.safe) == (False, True)
    assert found.cost_per_h == pytest.approx(normal.cost_per_h)
