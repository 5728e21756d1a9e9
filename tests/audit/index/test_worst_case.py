import numpy as np
import pytest
from scipy.optimize import minimize

import jaxdrsc
from tests.audit.grids import meshed, one_hour, output_mw, star
from tests.support import oracles


def test_identical_sites_are_not_taken_together(make):
    study = make(**star([0.05] * 2, hub_cv=0.05))
    worst = jaxdrsc.worst_case(study, one_hour(study, output_mw(3, 0.05)))
    assert worst.distance == pytest.approx(3, rel=1e-3)


def test_a_site_that_is_strong_at_the_mean_but_very_uncertain(make):
    cvs = [0.01] * 9 + [0.2]
    study = make(**star(cvs))
    worst = jaxdrsc.worst_case(study, one_hour(study, output_mw(np.array([12] * 9 + [4]), cvs)))
    assert worst.distance == pytest.approx(4, rel=1e-3)
    assert worst.parameters[np.argmax(worst.p / study.uncertainty.mean)] == "G11"


@pytest.mark.parametrize(("seed", "sites"), [(0, 2), (1, 3), (2, 5), (3, 8)])
def test_no_start_of_another_optimiser_finds_a_nearer_failure(make, seed, sites):
    study = make({"uncertainty.correlation": 0.2 * (seed % 2)}, **meshed(seed, sites))
    online, mean = np.ones(len(study.sources)), study.uncertainty.mean
    power = 1 / oracles.farm_impedance(study, online, mean).diagonal()
    power *= oracles.gscr(study, online, power, mean) / 2.3
    root = np.linalg.cholesky(study.uncertainty.covariance)
    failing = {
        "type": "ineq",
        "fun": lambda z: 2 - oracles.gscr(study, online, power, mean + root @ z),
    }
    runs = [minimize(lambda z: z @ z, z, constraints=failing) for z in 5 * np.eye(len(mean))]
    worst = jaxdrsc.worst_case(study, one_hour(study, power))
    assert worst.distance <= min(run.fun for run in runs if run.success) ** 0.5 * (1 + 1e-5)
    assert oracles.gscr(study, online, power, worst.p) < 2
    assert np.linalg.norm(np.linalg.solve(root, worst.p - mean)) == pytest.approx(worst.distance)
