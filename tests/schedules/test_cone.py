import cvxpy as cp
import numpy as np
import pytest

import jaxdrsc

pytestmark = pytest.mark.filterwarnings("ignore:.*Taylor moments")


@pytest.fixture(scope="module")
def study(small):
    return small.with_settings({"stability.limit": 3.5, "surrogate.pair_distance_pu": 1.0})


def test_the_open_parts_give_the_fit_again(study):
    points, index = jaxdrsc.training_set(study), jaxdrsc.stability_index(study)
    rows = zip(points.online, points.power_mw, strict=True)
    truth = [index(*row, study.uncertainty.mean) for row in rows]
    np.testing.assert_allclose(points.labels, truth, rtol=1e-9)
    x = np.asarray(jaxdrsc.feature_map(study)(points.online, points.power_mw))
    root = 2 ** (-((2 * (points.labels - study.limit) - 1) ** 2) / 2)  # of the weights, for ν = 1
    by_hand = np.linalg.lstsq(root[:, None] * x, root * points.labels)[0]
    fitted = jaxdrsc.coefficient_map(study)(study.uncertainty.mean)
    np.testing.assert_allclose(by_hand, fitted, atol=1e-7)


@pytest.mark.parametrize("status", [[1, 0, 0], [1, 0, 1], [1, 1, 1]])
def test_the_most_wind_lies_on_the_cone(study, status):
    power = cp.Variable(2)
    constraints = jaxdrsc.stability_constraints(study, status, power)
    cp.Problem(cp.Maximize(power[0]), constraints).solve(cp.CLARABEL, canon_backend="SCIPY")
    x, moments = jaxdrsc.feature_map(study)(status, power.value), jaxdrsc.moments(study)
    assert x @ moments.mean - (19 * x @ moments.covariance @ x) ** 0.5 == pytest.approx(3.5)
    assert power.value[1] / 130 == pytest.approx(power.value[0] / 170)


@pytest.mark.parametrize(
    ("shapes", "case", "message"),
    [
        (((4, 5), (4, 2)), "robust", "3 columns, one for each source"),
        (((4, 3), (5, 2)), "nominal", "online has 4 rows"),
        (((4, 3), (4, 2)), "exact", "has no fit"),
        (((4, 3), (4, 2)), "margin", "needs stability.margin"),
    ],
)
def test_what_has_no_cone_is_refused(small, shapes, case, message):
    with pytest.raises(jaxdrsc.StudyError, match=message):
        jaxdrsc.stability_constraints(small, *map(cp.Variable, shapes), case)
