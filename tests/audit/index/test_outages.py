import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.audit.index.draws import seeded_draws
from jaxdrsc.audit.index.resolution import outage_counts
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.study.points import Points
from tests.support.outaged import index_after, ragged

ALL = {"security.outages": "all"}


def test_the_worst_outage_is_named_without_changing_the_verdict(make):
    study = make(**ragged(1, hours=3))
    found = jaxdrsc.schedule(study, "exact")
    audit = jaxdrsc.audit_schedule(study, found.to_frame())
    values = {
        (outage.name, hour): index_after(
            study, outage, found.online[hour, :4], found.power_mw[hour, 4:], study.uncertainty.mean
        )
        for outage in study.with_settings(ALL).outages
        for hour in range(3)
    }
    worst = audit.worst_outage
    assert worst.index == pytest.approx(min(values.values())) == values[worst.name, worst.hour]
    assert audit.passed and worst.index < study.limit and audit.outage_violation_rate is None

    secured = jaxdrsc.audit_schedule(study.with_settings(ALL), found.to_frame())
    assert not secured.passed and not secured.holds_for_ambiguity_set
    assert secured.outage_violation_rate > 0.99 and secured.worst_hour_violation_rate == 0
    assert jaxdrsc.worst_case(study.with_settings(ALL), found.to_frame()).distance == 0


@pytest.mark.parametrize(("seed", "index"), [(0, "gscr"), (1, "scr"), (2, "gscr")])
def test_failures_are_counted_as_by_solving_each_draw(make, monkeypatch, seed, index):
    lines = [{"from_bus": 2, "to_bus": 4}][: seed % 2]
    settings = {"uncertainty.cv": 0.2, "uncertainty.lines": lines, "stability.index": index}
    study = make(ALL | settings, **ragged(seed))
    online, power, mean = (
        np.array([1.0, 1, 0, 1]),
        np.array([150, 40, 30, 90.0]),
        study.uncertainty.mean,
    )
    limit = np.median([index_after(study, outage, online, power, mean) for outage in study.outages])
    study = study.with_settings({"security.limit": limit})
    monkeypatch.setattr("jaxdrsc.audit.index.draws.draw_count", lambda study: 100)
    _, draws = next(seeded_draws(study))
    expected = [
        np.mean([index_after(study, outage, online, power, p) < limit for p in draws])
        for outage in study.outages
    ]
    assert len(set(expected)) > 4
    np.testing.assert_allclose(
        outage_counts(contingencies(study), Points.at_full_output([online], [power]))[0], expected
    )


def test_a_schedule_on_the_normal_radius_passes_and_a_little_more_wind_fails(make):
    settings = {"uncertainty.ambiguity": "gaussian", "security.outages": "sources"}
    study = make(settings, **ragged(0))
    found = jaxdrsc.schedule(study, "exact")
    assert found.safe and 0.04 < found.audit.outage_violation_rate < 0.05
    stricter = study.with_settings({"security.limit": 1.01 * study.limit})
    assert not jaxdrsc.audit_schedule(stricter, found.to_frame()).meets_confidence


def test_the_worst_distribution_may_come_after_an_outage(make):
    study = make({"security.outages": "sources"}, **ragged(0))
    found = jaxdrsc.schedule(study, "exact")
    worst = found.audit.worst_distribution
    outage = next(outage for outage in study.outages if outage.name == worst.outage)
    point = found.online[worst.hour, :4], found.power_mw[worst.hour, 4:]
    fails = [index_after(study, outage, *point, p) < study.limit for p in worst.points]
    assert worst.probabilities @ fails == pytest.approx(worst.violation_rate)
    assert worst.violation_rate == pytest.approx(0.05, abs=1e-3)
    assert jaxdrsc.worst_case(study, found).distance == pytest.approx(np.sqrt(19), rel=1e-3)
