import json

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.surrogate import derivatives
from jaxdrsc.uncertainty.sampling import drawn_coefficients
from jaxdrsc.uncertainty.statistics import mape
from tests.support.oracles import assert_near


def test_the_reference_mean(bundled, reference, recwarn):
    assert_near(jaxdrsc.moments(bundled("ieee39")).mean, reference("ieee39")["mean"], 1e-4)
    assert not [w for w in recwarn if "Taylor" in str(w.message)]


def test_a_changing_active_set_warns(bundled, reference):
    with pytest.warns(UserWarning, match="active set changes|far from linear"):
        found = jaxdrsc.moments(bundled("ieee39-steep"))
    assert_near(found.mean, reference("ieee39-steep")["mean"], 1e-2)


def test_the_trace_equals_that_of_the_full_hessian(small):
    study = small.with_settings({"uncertainty.correlation": 0.6})
    slopes, sigma, found = (
        jaxdrsc.sensitivities(study),
        study.uncertainty.covariance,
        jaxdrsc.moments(study),
    )
    assert_near(found.mean - slopes.coefficients, np.tensordot(slopes.hessian, sigma) / 2, 1e-9)
    assert_near(found.covariance, slopes.jacobian @ sigma @ slopes.jacobian.T, 1e-10)


def test_sampled_moments_hold_where_taylor_fails(bundled):
    study = bundled("ieee39").with_settings({"uncertainty.cv": 0.2})
    truth = jaxdrsc.monte_carlo(study, 15_000)
    means, variances = mape(jaxdrsc.moments(study, "sampled"), truth)
    assert means <= 0.5
    assert variances <= 3
    with pytest.warns(UserWarning, match="far from linear"):
        assert mape(jaxdrsc.moments(study, "taylor"), truth)[1] > 30


def test_monte_carlo_is_seeded_and_equals_plain_statistics(small):
    draws, found = (
        np.vstack(list(drawn_coefficients(small, 300, 4))),
        jaxdrsc.monte_carlo(small, 300, 4),
    )
    assert len(np.unique(draws, axis=0)) == 300
    assert_near(found.mean, draws.mean(axis=0), 1e-13)
    assert_near(found.covariance, np.cov(draws.T), 1e-10)
    assert (jaxdrsc.monte_carlo(small, 300, 5).mean != found.mean).all()


@pytest.mark.parametrize("method", ["taylor", "sampled"])
def test_without_uncertainty_the_moments_are_the_fit(small, method):
    found = jaxdrsc.moments(small.with_settings({"uncertainty.cv": 0}), method)
    assert_near(found.mean, jaxdrsc.sensitivities(small).coefficients, 1e-11)
    assert found.variance.max() < 1e-22


@pytest.mark.parametrize("method", ["taylor", "sampled"])
def test_the_sensitivity_command_differentiates_once(cli, folder, small, monkeypatch, method):
    calls, expand = [], derivatives.expand_labels
    monkeypatch.setattr(derivatives, "expand_labels", lambda *a: calls.append(a) or expand(*a))
    setting = f"uncertainty.propagation={method}"
    assert cli("sensitivity", folder, "--out", folder / "out", "--set", setting)[0] == 0
    assert len(calls) == 1
    written = json.loads((folder / "out/sensitivity.json").read_text("utf-8"))
    assert_near(np.array(written["jacobian"]), jaxdrsc.kkt_jacobian(small), 1e-8)
    assert_near(np.array(written["mean"]), jaxdrsc.moments(small, method).mean, 1e-12)
