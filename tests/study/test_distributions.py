import numpy as np
import pytest
from scipy import stats

from jaxdrsc import StudyError

CORRELATION = [[1, 0.7, -0.4, 0], [0.7, 1, 0, 0.3], [-0.4, 0, 1, 0.4], [0, 0.3, 0.4, 1]]
MARGINALS = {
    "normal": lambda mean, std: stats.norm(mean, std),
    "uniform": lambda mean, std: stats.uniform(mean - 3**0.5 * std, 12**0.5 * std),
    "student-t": lambda mean, std: stats.t(9, mean, std * (7 / 9) ** 0.5),
    "lognormal": lambda mean, std: stats.lognorm(
        np.log1p((std / mean) ** 2) ** 0.5, scale=mean**2 / np.hypot(mean, std)
    ),
}


@pytest.fixture(scope="module")
def with_gain(small):
    return small.with_index(lambda online, mw, p: p[-1], 0, {"gain": (-2, 1.5)})


@pytest.mark.parametrize("name", MARGINALS)
def test_draws_have_the_moments_and_the_shape(with_gain, name):
    settings = {"distribution": name, "correlation": CORRELATION, "degrees_of_freedom": 9}
    uncertainty = with_gain.with_settings({"uncertainty": settings | {"cv": 0.1}}).uncertainty
    p = uncertainty.from_standard(np.random.default_rng(0).normal(size=(100_000, 4)))
    scores = (p - [0.12, 0.2, 0.25, -2]) / [0.012, 0.02, 0.025, 1.5]
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.01)
    np.testing.assert_allclose(np.cov(scores.T), CORRELATION, atol=0.02)
    assert stats.kstest(-p[:, 3], MARGINALS[name](2, 1.5).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"distribution": "uniform", "cv": 0.6}, "reaches a reactance of 0"),
        ({"distribution": "uniform", "correlation": -0.5}, "as strong as these"),
        ({"distribution": "student-t", "degrees_of_freedom": 2}, "greater than 2"),
        ({"distribution": "cauchy"}, "'lognormal'"),
    ],
)
def test_draws_that_cannot_have_the_moments_are_refused(small, settings, message):
    with pytest.raises(StudyError, match=message):
        small.with_settings({"uncertainty": settings})


def test_a_lognormal_parameter_cannot_be_centred_on_zero(small):
    lognormal = small.with_settings({"uncertainty.distribution": "lognormal"})
    with pytest.raises(StudyError, match="mean of 0 of offset"):
        lognormal.with_index(lambda online, mw, p: p[-1], 0, {"offset": (0, 1)})
