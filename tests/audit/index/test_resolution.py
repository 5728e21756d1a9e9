import numpy as np
import pytest
from scipy.stats import norm

import jaxdrsc
from jaxdrsc.audit.index.resolution import within_confidence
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
