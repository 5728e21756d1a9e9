import jax.numpy as jnp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.advice.measurements import knowing
from tests.support.systems import TWO_GROUPS, changed

# A wide ν fits the whole range and misjudges the boundary.
POOR_FIT = {"surrogate.nu": 6, "surrogate.refine": False, "stability.limit": 3}


@pytest.mark.filterwarnings("ignore:.*MISSES ITS CONFIDENCE")
@pytest.mark.parametrize("name", ["ieee39", "ieee39-steep"])
def test_reference_costs_and_violations(bundled, reference, name):
    for case, expected in reference(name)["cases"].items():
        found = jaxdrsc.schedule(bundled(name), case)
        assert (found.status, found.audit.breaches) == ("optimal", ())
        assert found.cost_per_h == pytest.approx(expected["cost_per_h"], rel=2e-4)
        assert found.audit.cost_per_h == pytest.approx(found.cost_per_h, rel=1e-7)
        slack = 0.04 if expected["violation_rate"] else 0
        assert found.audit.violation_rate == pytest.approx(expected["violation_rate"], abs=slack)


def test_the_118_bus_reference_cost(bundled, reference):
    found = jaxdrsc.schedule(bundled("ieee118"), "none")
    assert found.cost_per_h == pytest.approx(
        reference("ieee118")["cases"]["none"]["cost_per_h"], rel=1e-4
    )


def test_learned_meets_its_confidence(bundled, reference):
    found = jaxdrsc.schedule(bundled("ieee39"), "learned")
    assert found.safe
    assert found.cost_per_h == pytest.approx(
        reference("ieee39")["cases"]["robust"]["cost_per_h"], rel=2e-3
    )


def test_the_least_margin_passes_and_the_next_lower_fails(bundled):
    study = bundled("ieee39").with_settings({"schedule.hours": 8})
    found = jaxdrsc.schedule(study, "margin")
    lower = jaxdrsc.schedule(
        study.with_settings({"stability.margin": found.margin - 0.005}), "margin"
    )
    assert (found.safe, lower.safe) == (True, False)


def test_the_equivalent_limit_is_the_limit_plus_the_mean_allowance(bundled):
    study = bundled("ieee39")
    found, covariance = jaxdrsc.schedule(study, "robust"), jaxdrsc.moments(study).covariance
    u, w = found.online[:, list(study.switchable)], found.power_mw[:, -1:] / 1500
    x = np.hstack([np.ones_like(w), u, w, u * w])
    assert found.equivalent_limit == pytest.approx(
        2 + np.sqrt(19 * ((x @ covariance) * x).sum(1)).mean()
    )


@pytest.mark.parametrize("units", [changed(), TWO_GROUPS], ids=["one group", "two groups"])
def test_a_missed_confidence_warns_and_refinement_mends_it(make, units):
    study = make(POOR_FIT, units=units)
    with pytest.warns(UserWarning, match="robust MISSES ITS CONFIDENCE"):
        assert not jaxdrsc.schedule(study, "robust").safe
    refined = jaxdrsc.schedule(study.with_settings({"surrogate.refine": True}), "robust")
    assert (refined.safe, refined.status, refined.refinements > 0) == (True, "optimal", True)


def test_a_sampled_surrogate_is_refined_until_the_true_index_accepts(make):
    study = make(
        {"surrogate.samples": 400, "surrogate.nu": 6, "stability.limit": 3}, units=TWO_GROUPS
    )
    found = jaxdrsc.schedule(study, "nominal")
    assert found.refinements > 0
    assert found.hourly()["index"].min() >= 3


def test_a_users_index_goes_the_same_way_as_the_built_in_one(small):
    admittance = jaxdrsc.farm_admittance(small)

    def own_scr(online, power_mw, p):
        return 100 / jnp.max(power_mw * jnp.diag(jnp.linalg.inv(admittance(online, p))))

    base = small.with_settings({"stability.limit": 4, "uncertainty.cv": 0.1})
    studies = base.with_index(own_scr), base.with_settings({"stability.index": "scr"})
    own, built_in = (jaxdrsc.schedule(study, "robust") for study in studies)
    assert own.cost_per_h == pytest.approx(built_in.cost_per_h)
    assert own.audit.spread.low == pytest.approx(built_in.audit.spread.low)
    with pytest.raises(jaxdrsc.StudyError, match="gSCR and withstand only"):
        jaxdrsc.schedule(studies[0], "exact")


def test_a_saving_is_the_cost_without_that_uncertainty(make):
    result = jaxdrsc.run(make({"stability.limit": 3}), "exact")
    top = result.parameters().iloc[0]
    certain = make({"stability.limit": 3}, units=changed(**{top.name: {"cv": 0}}))
    assert top.saving_per_h > 1
    assert top.saving_per_h == pytest.approx(
        result["exact"].cost_per_h - jaxdrsc.schedule(certain, "exact").cost_per_h, rel=1e-3
    )


def test_knowing_a_parameter_conditions_the_others(small):
    study = small.with_settings(
        {"uncertainty.correlation": 0.5, "uncertainty.lines": [{"from_bus": 1, "to_bus": 2}]}
    )
    sigma = study.uncertainty.covariance
    expected = sigma - np.outer(sigma[1], sigma[1]) / sigma[1, 1]
    np.testing.assert_allclose(knowing(study, 1).uncertainty.covariance, expected, atol=1e-15)
