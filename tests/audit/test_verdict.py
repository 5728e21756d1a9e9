import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxdrsc
from jaxdrsc import StudyError
from jaxdrsc.advice.shares import binding_slopes, variance_shares
from jaxdrsc.report.verdicts import audit_cells
from jaxdrsc.study.points import Points
from tests.audit.grids import DEMAND_MW, one_hour, output_mw, star
from tests.support import oracles
from tests.support.systems import hours


def table(*wind_mw):
    rows = [
        (h, name, 1, mw) for h, w in enumerate(wind_mw) for name, mw in (("G", 200 - w), ("W", w))
    ]
    return pd.DataFrame(rows, columns=["hour", "unit", "online", "power_mw"])


def test_violation_rates_have_a_closed_form(radial):
    found = jaxdrsc.audit_schedule(radial, table(0, 96, 99))
    expected = [0, *(norm.sf(50 / mw - 0.3, 0.2, 0.02) for mw in (96, 99))]
    np.testing.assert_allclose(found.spread.violation_rate, expected, atol=0.008)
    assert found.violation_rate == pytest.approx(np.mean(expected), abs=0.005)
    assert (found.worst_hour, found.meets_confidence) == (2, False)
    assert found.spread.low[1] == pytest.approx(1 / 0.96 / (0.5 + 1.645 * 0.02), rel=3e-3)
    assert jaxdrsc.audit_schedule(radial, table(0, 93, 93)).passed


@pytest.mark.parametrize(
    ("wind_mw", "distance"), [(90, (50 / 90 - 0.5) / 0.02), (10, np.inf), (0, np.inf)]
)
def test_the_worst_case_has_a_closed_form(radial, wind_mw, distance):
    assert jaxdrsc.worst_case(radial, table(0, wind_mw, 0)).distance == pytest.approx(distance)


def test_an_exact_schedule_breaks_at_its_own_radius(small):
    study = small.with_settings({"uncertainty.correlation": 0.3, "stability.limit": 2.5})
    found = jaxdrsc.schedule(study, "exact")
    worst = jaxdrsc.worst_case(study, found)
    assert worst.distance == pytest.approx(np.sqrt(19), rel=1e-4)
    point = (found.online[worst.hour, :3], found.power_mw[worst.hour, 3:])
    assert 2.5 - 1e-6 < oracles.gscr(study, *point, worst.p) < 2.5
    assert jaxdrsc.worst_case(study, jaxdrsc.schedule(study, "none")).distance == 0


@pytest.mark.parametrize("wind_mw", [60, 99])
def test_another_tools_schedule_gets_a_proven_index(radial, wind_mw):
    found = jaxdrsc.audit_schedule(radial, table(0, wind_mw, 50))
    least = 100 / wind_mw / (0.5 + np.sqrt(19) * 0.02)
    assert least * (1 - 1e-6) < found.summary()["proven_index"] <= least * (1 + 1e-12)
    assert audit_cells(found.study, found)[-1] == f"{int(1000 * least) / 1000:.3f}"
    assert jaxdrsc.audit_schedule(radial, table(0, 0, 0)).proven_index == np.inf


def test_the_least_index_may_be_in_an_hour_that_is_strong_at_the_mean(make):
    study = make(**star([0.01, 0.2]) | {"profiles": hours([DEMAND_MW] * 3, [1] * 3)})
    outputs = [output_mw(6, 0.01), 0], [0, output_mw(4, 0.2)], [20, 20]
    day = pd.concat([one_hour(study, mw).assign(hour=h) for h, mw in enumerate(outputs)])
    found = jaxdrsc.audit_schedule(study, day)
    assert found.spread.nominal[1] > 1.5 * found.spread.nominal[0]
    least = 2 * output_mw(np.sqrt(19), 0.2) / output_mw(4, 0.2)
    assert found.proven_index == pytest.approx(least, rel=1e-4)


def test_variance_shares_follow_the_gradient(small):
    online, power, uncertainty = np.array([1.0, 1, 0]), np.array([120.0, 70]), small.uncertainty
    slope = oracles.differences(lambda p: oracles.gscr(small, online, power, p), uncertainty.mean)
    parts = (slope * uncertainty.std) ** 2
    np.testing.assert_allclose(
        variance_shares(small, binding_slopes(small, Points.at_full_output([online], [power]))),
        parts / parts.sum(),
        atol=1e-8,
    )


def test_another_tools_table(radial, tmp_path):
    frame = table(0, 96, 99)
    foreign = frame.assign(hour=frame.hour + 1, online="Yes", unit=frame.unit.str.lower())
    foreign[::-1].to_csv(tmp_path / "theirs.csv", sep=";", encoding="utf-16", index=False)
    audits = [jaxdrsc.audit_schedule(radial, source) for source in (tmp_path / "theirs.csv", frame)]
    assert audits[0].summary() == audits[1].summary()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (table(0, 0, 0)[:-1], "no row for W in hour 2"),
        (table(0, 0), "covers 2 hours and the study 3"),
        (table(0, 0, 0).replace("W", "X"), "unit 'X' is not in"),
        (table(0, 0, 0).replace("W", "G"), "also in row 2"),
        (table(0, 0, 0).assign(online=0.5), "online '0.5'"),
        (pd.concat([table(0, 0, 0).assign(case=name) for name in "ab"]), "name the case"),
    ],
)
def test_a_faulty_table_is_refused(radial, frame, message):
    with pytest.raises(StudyError, match=message):
        jaxdrsc.audit_schedule(radial, frame)
