"""Many groups, against a semidefinite program for every commitment."""

import cvxpy as cp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.scheduling.search import strategy
from tests.support import oracles
from tests.support.enumeration import cheapest
from tests.support.random_grids import meshed, star

K = np.sqrt(19)


def assert_best(study, case, expected):
    found = jaxdrsc.schedule(study, case, gap=1e-5, time_limit=60)
    assert found.audit.breaches == ()
    assert found.cost_per_h == pytest.approx(expected, rel=1e-4)
    assert found.plan.bound_per_h <= expected * (1 + 2e-6)
    assert found.cost_per_h > jaxdrsc.schedule(study, "none").cost_per_h + 1
    return found


@pytest.mark.parametrize(
    ("seed", "farms", "hours"),
    [(0, 2, 2), (1, 5, 2), (2, 10, 1), (3, 13, 1), (4, 16, 1), (5, 16, 1)],
)
def test_exact_nominal(make, seed, farms, hours):
    study = make(**meshed(seed, farms, 5 - hours, hours))
    mean = study.uncertainty.mean
    expected = cheapest(study, lambda u, w: [oracles.matrix_inequality(study, u, w, mean)])
    assert assert_best(study, "exact-nominal", expected).status == "optimal"


def robust_cost(study, online):
    """One hour of one commitment: the program gains each worst p until none breaks it."""
    sources, farms = study.sources, study.farms
    power, w = cp.Variable(len(sources)), cp.Variable(len(farms), nonneg=True)
    output = w @ study.group_capacity_mw
    rules = [
        cp.sum(power) + cp.sum(output) == study.profiles.demand_mw[0],
        power >= np.multiply(online, [u.p_min_mw for u in sources]),
        power <= np.multiply(online, [u.p_max_mw for u in sources]),
        w <= study.profiles.availability(farms)[0],
    ]
    cost = power @ [u.marginal_cost for u in sources] + output @ [u.marginal_cost for u in farms]
    for _ in range(30):
        value, at = oracles.solved(cost, rules), output.value.clip(0)
        points = oracles.worst_points(study, online, at, K)
        indices = [oracles.gscr(study, online, at, p) for p in points]
        if min(indices) > study.limit * (1 - 1e-5):
            return value + np.dot(online, [u.no_load_cost for u in sources])
        rules.append(oracles.matrix_inequality(study, online, w, points[np.argmin(indices)]))
    raise AssertionError("the reference did not converge")


@pytest.mark.parametrize(("seed", "farms"), [(6, 3), (7, 8), (8, 16)])
def test_exact(make, seed, farms):
    study = make(**meshed(seed, farms, 2))
    expected = min(robust_cost(study, online) for online in oracles.statuses(study))
    assert assert_best(study, "exact", expected).audit.proven_index >= study.limit


@pytest.mark.parametrize("sites", [2, 7])
def test_identical_sites_each_allow_for_their_own_worst_reactance(make, sites):
    parts = star(sites)
    parts["units"] = [u | {"group": "all"} if u["kind"] == "gfl" else u for u in parts["units"]]
    study = make(**parts)
    found = jaxdrsc.schedule(study, "exact")
    power = found.power_mw[0, ~study.is_source]
    points = oracles.worst_points(study, np.ones(sites + 1), power, K)
    least = min(oracles.gscr(study, np.ones(sites + 1), power, p) for p in points)
    assert 2 <= least < 2.001


def test_two_cores_reach_the_optimum_of_one(make, monkeypatch):
    study = make(**meshed(9, 6, 6, 2))
    monkeypatch.setattr(strategy, "_ALONE_S", 1e6)
    alone = jaxdrsc.schedule(study, "exact", gap=1e-3, time_limit=1e4)
    monkeypatch.setattr(strategy, "_ALONE_S", 0)
    both = jaxdrsc.schedule(study, "exact", gap=1e-3)
    assert (alone.status, both.status, both.safe) == ("optimal", "optimal", True)
    assert both.cost_per_h == pytest.approx(alone.cost_per_h, rel=1e-3)
