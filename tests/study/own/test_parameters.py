import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxdrsc
from jaxdrsc.report.run_page import run_page
from jaxdrsc.surrogate.fitting import fit_surrogate
from jaxdrsc.surrogate.kkt import coefficient_response, perturbed_kkt

OWN = {"<b>drag": (-1.0, 0.1), "offset": (0.0, 0.08)}


def strength(online, power_mw, p):
    return jnp.sum(online / p[:3]) / 5 + p[-2] * power_mw.sum() / 100 + p[-1]


@pytest.fixture(scope="module")
def study(small):
    return small.with_index(strength, 1.0, OWN).with_settings({"surrogate.refine": True})


def test_derivatives_in_parameters_that_are_not_positive(study):
    found, fit = jaxdrsc.sensitivities(study, hessian=False), jaxdrsc.coefficient_map(study)
    mean, surrogate = study.uncertainty.mean, fit_surrogate(study)
    assert (found.parameters[3:], mean[3:].tolist()) == (tuple(OWN), [-1, 0])
    differences = [(fit(mean + step) - fit(mean - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(found.jacobian.T, differences, atol=1e-5)
    points = jaxdrsc.training_set(study)
    slopes = jax.vmap(jax.grad(strength, 2), (0, 0, None))(points.online, points.power_mw, mean)
    by_kkt = coefficient_response(perturbed_kkt(surrogate, points.labels)) @ slopes
    np.testing.assert_allclose(by_kkt, found.jacobian, atol=1e-8)


@pytest.mark.slow
def test_schedule_audit_and_advice(study, tmp_path):
    result = jaxdrsc.run(study.with_settings({"uncertainty.cv": 0.0}), "nominal,robust")
    robust, radius = result["robust"], 19**0.5
    wind = robust.power_mw[:, 3:].sum(axis=1) / 100
    margins = robust.online[:, :3] @ (1 / study.uncertainty.mean[:3]) / 5 - wind - 1
    distances = margins / np.hypot(0.1 * wind, 0.08)
    assert radius <= distances.min() <= 1.03 * radius
    worst = jaxdrsc.worst_case(robust.study, robust)
    assert (worst.distance, worst.p[-1] < 0) == (pytest.approx(distances.min()), True)
    assert robust.audit.worst_distribution_violation_rate == pytest.approx(
        1 / (1 + distances.min() ** 2), rel=1e-4
    )
    nominal = result["nominal"].hourly()
    expected = norm.cdf((1 - nominal["index"]) / np.hypot(0.001 * nominal.wind_mw, 0.08))
    np.testing.assert_allclose(nominal.violation_rate, expected, atol=0.02)
    ranked = result.parameters()
    assert (list(ranked.index[:2]), (ranked.saving_per_h[:2] > 0).all()) == (list(OWN), True)
    jaxdrsc.write_results(result, tmp_path)
    assert jaxdrsc.load_results(tmp_path).parameters().loc["<b>drag", "mean"] == -1
    page = run_page(result)
    assert ("<b>drag" in page, "parameters={&#39;&lt;b&gt;drag" in page) == (False, True)


def test_one_correlation_is_for_the_reactances_and_the_fingerprint_has_the_spread(small, study):
    covariance = study.with_settings({"uncertainty.correlation": 0.5}).uncertainty.covariance
    np.testing.assert_allclose(covariance[3:], np.diag([0, 0, 0, 0.01, 0.0064])[3:], atol=1e-16)
    wider = study.with_index(strength, 1.0, OWN | {"offset": (0.0, 0.09)})
    assert wider.fingerprint != study.fingerprint


@pytest.mark.parametrize(
    "index",
    [
        lambda u, mw, p: p[4],
        lambda u, mw, p: p[-5],
        lambda u, mw, p: p[3:5].sum(),
        lambda u, mw, p: jax.jit(lambda x: (1 / x)[jnp.array([0, 4])].sum())(p),
        lambda u, mw, p: jax.lax.map(lambda i: jnp.asarray(p)[i], jnp.arange(5)).sum(),
        lambda u, mw, p: jaxdrsc.spectral_abscissa(jnp.diag(mw) * jnp.asarray(p)[4]),
        lambda u, mw, p: mw[2],
    ],
)
def test_reading_past_the_end_is_an_error(small, index):
    with pytest.raises(jaxdrsc.StudyError, match="reads past the end"):
        small.with_index(index, 1.0, {"gain": (1, 1)})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"a": (1, 1)}, "already called a"),
        ({"kp": 20}, "must be a pair"),
        ({"kp": (20, -1)}, "not negative"),
        ({"kp": (np.nan, 1)}, "finite mean"),
        ([("kp", 20, 1)], "maps each name"),
    ],
)
def test_bad_parameters_are_refused(small, parameters, message):
    with pytest.raises(jaxdrsc.StudyError, match=message):
        small.with_index(strength, 1.0, parameters)


def test_close_pairs_look_at_the_reactances_only(small):
    paired = small.with_settings({"surrogate.pair_distance_pu": 10})
    gscr = jaxdrsc.stability_index(small)
    study = paired.with_index(
        lambda online, power_mw, p: gscr(online, power_mw, p[:3]) + p[3] * p[4],
        parameters={"kp": (0, 0.1), "ki": (-1, 0.1)},
    )
    assert jaxdrsc.sensitivities(study, hessian=False).features[-1] == "B*C"
