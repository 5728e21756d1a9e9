import numpy as np
import pytest

from jaxdrsc import StudyError, load_study
from tests.support.systems import changed


def test_a_cv_for_each_unit_and_line(make):
    lines = [{"from_bus": 4, "to_bus": 3, "cv": 0.2}]
    uncertainty = make({"uncertainty.lines": lines}, units=changed(B={"cv": 0.1})).uncertainty
    assert uncertainty.names == ("A", "B", "C", "line 4-3")
    std = np.array([0.12 * 0.05, 0.2 * 0.1, 0.25 * 0.05, 0.08 * 0.2])
    np.testing.assert_allclose(uncertainty.covariance, np.diag(std**2))


def test_a_correlation_table_in_any_order(folder):
    (folder / "rho.csv").write_text("name,C,A\nA,0.6,1\nC,1,0.6\n")
    uncertainty = load_study(folder, {"uncertainty.correlation": "rho.csv"}).uncertainty
    expected = np.array([[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]])
    scale = np.outer(uncertainty.std, uncertainty.std)
    np.testing.assert_allclose(uncertainty.covariance, expected * scale, atol=1e-18)


def test_draws_stay_positive(small):
    assert (small.uncertainty.from_standard(np.full(3, -100.0)) > 0).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"uncertainty.correlation": -0.9}, "not positive semidefinite"),
        ({"uncertainty.correlation": [[1, 0], [0, 1]]}, "3 by 3"),
        ({"uncertainty.lines": [{"from_bus": 1, "to_bus": 4}]}, "branch 1-4 has 0 circuits"),
    ],
)
def test_impossible_uncertainty_is_refused(small, settings, message):
    with pytest.raises(StudyError, match=message):
        small.with_settings(settings)
