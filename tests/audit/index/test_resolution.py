import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxdrsc
from jaxdrsc.audit.index.limit_state import limit_state
from jaxdrsc.audit.index.resolution import _by_importance, within_confidence
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.audit.verdict import audit_record
from jaxdrsc.stability.requirement import index_requirement
from jaxdrsc.study.points import Points
from tests.audit.grids import one_hour, output_mw, star


def audit_at(study, rate):
    """Independent sites, of which one or more fail with the probability `rate`."""
    each = 1 - (1 - rate) ** (1 / len(study.farms))
    return jaxdrsc.audit_schedule(study, one_hour(study, output_mw(norm.isf(each), 0.05)))


@pytest.mark.parametrize("sites", [1, 4])
@pytest.mark.parametrize(("rate", "meets"), [(5e-4, False), (1.2e-4, False), (8e-5, True)])
def test_a_confidence_beyond_the_plain_draws(make, sites, rate, meets):
    settings = {"stability.confidence": 0.9999, "uncertainty.ambiguity": "gaussian"}
    found = audit_at(make(settings, **star([0.05] * sites)), rate)
    assert found.worst_hour_violation_rate == pytest.approx(rate, rel=0.05)
    assert (found.meets_confidence, found.conclusive) == (meets, True)


@pytest.mark.parametrize("sites", [1, 3])
def test_no_seed_raises_an_alarm_at_the_allowed_rate_or_passes_one_above_it(make, sites):
    base = make({"uncertainty.ambiguity": "gaussian"}, **star([0.05] * sites))
    for seed in range(10):
        study = base.with_settings({"audit.seed": seed})
        on_the_limit = audit_at(study, 0.05)
        assert (on_the_limit.holds_for_ambiguity_set, on_the_limit.conclusive) == (True, False)
        assert not audit_at(study, 0.052).meets_confidence


def test_a_coarse_estimate_gets_no_benefit_of_the_doubt(small):
    rates, errors = np.array([0.0502, 0.0502, 0.045, 0.01]), np.array([0, 1e-4, 5e-3, 5e-3])
    assert within_confidence(small, rates, errors).tolist() == [False, True, False, True]


def with_band(study, middle, width):
    """An index that fails only in a narrow band of one gain, and its true rate of failure."""

    def notch(online, power_mw, p):
        return jnp.minimum(jnp.abs(p[-1] - middle) / width * 2, 3.0)

    rate = norm.cdf(middle + width / 2) - norm.cdf(middle - width / 2)
    return study.with_index(notch, 1.0, {"gain": (0.0, 1.0)}), rate


@pytest.mark.parametrize(("width", "meets"), [(0.2, False), (0.07, False), (0.04, True)])
def test_a_narrow_band_is_judged_by_its_true_rate_on_every_seed(make, width, meets):
    base, rate = with_band(make({"stability.confidence": 0.9999}, **star([0.05])), 3.3, width)
    assert (rate < 1e-4) == meets
    for seed in range(4):
        study = base.with_settings({"audit.seed": seed})
        found = audit_record(study, as_record(study, one_hour(study, 1), None))
        assert (found.meets_confidence, found.conclusive) == (meets, True)
        assert rate / 3 < found.worst_hour_violation_rate < 3 * rate


def test_a_band_that_the_draws_saw_is_in_the_worst_distribution(make):
    study, _ = with_band(make(**star([0.05])), 1.5, 0.05)
    found = jaxdrsc.audit_schedule(study, one_hour(study, 1))
    assert (found.passed, found.holds_for_ambiguity_set) == (True, False)
    assert found.worst_distribution_violation_rate == pytest.approx(1 / (1 + 1.475**2), rel=1e-3)


def test_failures_far_from_every_centre_count_by_all_the_draws(make):
    study, rate = with_band(make({"uncertainty.cv": 0}, **star([0.0])), 2.5, 0.1)
    state = limit_state(index_requirement(study), Points.at_full_output([1, 1], [1]))
    scores = np.random.default_rng(0).normal(size=(200_000, 3))
    seen = scores[abs(scores[:, -1] - 2.5) < 0.05]
    found, error = _by_importance(state, np.array([[0, 0, -6.0]]), seen, len(scores))
    assert found == pytest.approx(rate, abs=3 * error) and error < 0.06 * rate
