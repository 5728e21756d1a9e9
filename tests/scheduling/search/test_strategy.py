"""Schedules against enumeration of every commitment."""

import functools
import importlib.util

import cvxpy as cp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.scheduling.search import columns
from tests.support import oracles
from tests.support.enumeration import cheapest
from tests.support.systems import LAYOUTS, TWO_GROUPS, changed, hours, randomised, rated

K = np.sqrt(0.95 / 0.05)


def cone(study):
    moments = jaxdrsc.moments(study)

    def stable(online, w):
        x = cp.hstack(oracles.features(study, online, w))
        return [moments.mean @ x - K * cp.norm(moments.factor.T @ x) >= study.limit]

    return stable


def true_limit(study, radius):
    @functools.cache
    def most(online):
        full = study.group_capacity_mw[0]
        if radius:
            return oracles.worst_gscr(study, online, full, radius) / study.limit
        return oracles.gscr(study, online, full, study.uncertainty.mean) / study.limit

    return lambda online, w: [w <= most(online)]


def assert_optimal(study, case, stable, **options):
    found = jaxdrsc.schedule(study, case, gap=1e-7, **options)
    assert (found.status, found.audit.breaches) == ("optimal", ())
    assert found.cost_per_h == pytest.approx(cheapest(study, stable), rel=2e-6)
    assert found.audit.cost_per_h == pytest.approx(found.cost_per_h, rel=1e-7)
    return found


@pytest.mark.filterwarnings("ignore:.*MISSES ITS CONFIDENCE")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_robust(make, layout):
    study = make({"schedule.hours": 2}, units=LAYOUTS[layout])
    assert_optimal(study, "robust", cone(study))


@pytest.mark.parametrize("units", [changed(), TWO_GROUPS], ids=["one group", "two groups"])
def test_nominal_with_pairs_of_statuses(make, units):
    study = make({"surrogate.pair_distance_pu": 1}, units=units)
    k = jaxdrsc.sensitivities(study, hessian=False).coefficients

    def stable(online, w):
        return [k @ cp.hstack([*oracles.features(study, online, w), online[1] * online[2]]) >= 2]

    assert_optimal(study, "nominal", stable)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_exact_on_random_systems(make, monkeypatch, seed, listed):
    if not listed:
        monkeypatch.setattr(columns, "list_columns", lambda *_: None)
    study = make({"uncertainty.cv": 0.08, "stability.limit": 2.5}, **randomised(seed))
    nominal = assert_optimal(study, "exact-nominal", true_limit(study, 0))
    robust = assert_optimal(study, "exact", true_limit(study, K))
    assert jaxdrsc.schedule(study, "none").cost_per_h < nominal.cost_per_h < robust.cost_per_h
    assert robust.audit.violation_rate == 0


def test_exact_nominal_with_two_groups_equals_the_matrix_inequality(make):
    study = make({"schedule.hours": 2, "stability.limit": 2.5}, units=TWO_GROUPS)

    def stable(online, w):
        b = oracles.admittance(study, online, study.uncertainty.mean)
        return [b - 2.5 * cp.diag(cp.hstack([0, 0, 0, 1.7 * w[0], 1.3 * w[1]])) >> 0]

    assert_optimal(study, "exact-nominal", stable)


FEATURES = {
    "line limits": ({"schedule.line_limits": True}, {"network": rated({(3, 4): 70, (1, 2): 110})}),
    "a phase shifter": ({"schedule.line_limits": True}, {"network": rated({(2, 5): 30}, shift=-4)}),
    "reserve": ({"schedule.reserve_mw": 130, "schedule.reserve_fraction": 0.2}, {}),
    "an initial state": ({}, {"units": changed(B={"initial_h": 1, "initial_mw": 120})}),
    "start-up time": ({}, {"units": changed(B={"initial_h": -5, "startup_time_h": 2})}),
    "shedding": ({}, {"profiles": hours([290, 700, 270], [0.9, 0.15, 0.75])}),
}


@pytest.mark.parametrize("case", ["none", "exact-nominal"])
@pytest.mark.parametrize("feature", FEATURES)
def test_each_operating_constraint(make, small, feature, case):
    settings, parts = FEATURES[feature]
    study = make(settings, **parts)
    found = assert_optimal(study, case, true_limit(study, 0) if case != "none" else lambda *_: [])
    assert found.cost_per_h > jaxdrsc.schedule(small, case).cost_per_h + 1


@pytest.mark.filterwarnings("ignore:.*MISSES ITS CONFIDENCE")
@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_other_solvers(make, solver):
    if solver == "gurobi" and not importlib.util.find_spec("gurobipy"):
        pytest.skip("Gurobi is optional")
    study = make(units=TWO_GROUPS)
    assert_optimal(study, "robust", cone(study), solver=solver)


@pytest.mark.parametrize(
    ("settings", "parts", "message"),
    [
        (
            {},
            {"profiles": hours([290, 20, 270], [0.5] * 3)},
            "hour 1 .* must-run or .* minimum output",
        ),
        (
            {"schedule.reserve_fraction": 0.9},
            {"profiles": hours([290, 330, 600], [0.5] * 3)},
            "hour 2 .* spinning reserve",
        ),
    ],
)
def test_an_infeasible_study_names_the_hour_and_the_family(make, settings, parts, message):
    found = jaxdrsc.schedule(make(settings, **parts), "none")
    assert (found.status, found.cost_per_h, found.safe) == ("infeasible", None, False)
    with pytest.raises(jaxdrsc.StudyError, match=message):
        found.hourly()


@pytest.mark.slow
def test_a_time_limit_returns_a_safe_schedule_and_an_honest_gap(bundled):
    study = bundled("ieee118").with_settings({"schedule.hours": 12})
    found = jaxdrsc.schedule(study, "exact", gap=0, time_limit=4)
    assert (found.status, found.safe, found.audit.violation_rate) == ("time_limit", True, 0)
    assert found.reason == "time_limit"
    assert 0 < found.gap == pytest.approx(1 - found.plan.bound_per_h / found.cost_per_h)
