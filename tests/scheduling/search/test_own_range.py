"""The wind that a user's constraint allows each commitment, against a scan of that constraint."""

import cvxpy as cp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.scheduling.search.own_range import most_need
from jaxdrsc.surrogate.training import all_commitments
from tests.support.oracles import features as plain_features

K = np.array([3.0, 0.9, 0.6, -4.0, 0.5, 0.2])


def cone(limit):
    return lambda on, mw, features: features @ K - 0.1 * cp.norm(features, axis=1) >= limit


@pytest.mark.parametrize("limit", [-1.0, 2.0, 3.2])
def test_the_bound_is_that_of_a_scan(make, limit):
    study = make({"surrogate.prune": 0}).with_constraints(cone(limit))
    levels = np.linspace(0, 1, 1001)
    for online, bound in zip(all_commitments(study), most_need(study, 60), strict=True):
        x = np.array([plain_features(study, online, np.array([w])) for w in levels])
        allowed = levels[x @ K - 0.1 * np.linalg.norm(x, axis=1) >= limit]
        assert 0 <= bound - allowed.max() < 1.1e-3 if len(allowed) else bound < 0


def test_a_limit_that_varies_by_hour_narrows_no_other_hour(make):
    plain = make({"surrogate.prune": 0})
    study = plain.with_constraints(cone(np.array([-1.0, 3.2, -1.0])))
    assert most_need(study, 60) is None
    assert jaxdrsc.schedule(study, "none").power_mw[0, 3] > 100


def test_a_cone_on_outputs_leaves_the_search_to_cuts(make):
    study = make({"surrogate.prune": 0}).with_constraints(cone(2.0))
    assert most_need(study.with_constraints(lambda on, mw: cp.norm(mw[0]) <= 200), 60) is None
