"""A user's constraints, against a plain model of the small study that holds them itself."""

import cvxpy as cp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.advice.condensers import with_condenser
from jaxdrsc.scheduling.search import lagrangian, strategy
from tests.support.systems import TWO_GROUPS, UNITS, changed, hours

FREE_B = {"startup_cost": 0, "min_up_h": 0, "min_down_h": 0, "ramp_mw_per_h": ""}
DAY = hours([290, 330, 270, 310, 350, 280], [0.9, 0.15, 0.75, 0.3, 0.8, 0.5])
OUTSIDE = cp.Variable()


def rules(online, power_mw):
    return [
        online[:, 1] + online[:, 2] <= online[:, 3],
        cp.sum(power_mw[:, 0]) <= 95 * power_mw.shape[0],
        online[-1, 1] == 1,
        power_mw[1:, 3] - power_mw[:-1, 3] <= 60,
    ]


def assert_rules_hold(online, power_mw):
    for rule in rules(cp.Constant(online), cp.Constant(power_mw)):
        assert np.max(rule.violation()) < 1e-4


def plain_cost(study, case):
    """Also the test of `stability_constraints`, since both must arrive at the same cost."""
    count = study.hours
    status, power = cp.Variable((count, 3), boolean=True), cp.Variable((count, 5), nonneg=True)
    online, shed = cp.hstack([status, np.ones((count, 2))]), cp.Variable(count, nonneg=True)
    least, most, fixed, price = (
        np.array([getattr(unit, name) for unit in study.units])
        for name in ("p_min_mw", "p_max_mw", "no_load_cost", "marginal_cost")
    )
    constraints = [
        cp.sum(power, axis=1) + shed == study.profiles.demand_mw,
        power >= online @ np.diag(least),
        power <= cp.multiply(online @ np.diag(most), study.profiles.availability(study.units)),
        *rules(online, power),
        *jaxdrsc.stability_constraints(case, status, power[:, 3:]),
    ]
    cost = cp.sum(online @ fixed + power @ price + 10_000 * shed) / count
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.SCIP, canon_backend="SCIPY")


@pytest.mark.filterwarnings("ignore:.*(Taylor moments|MISSES)")
@pytest.mark.parametrize(
    ("units", "case", "refine"),
    [(UNITS, "nominal", False), (UNITS, "robust", False), (TWO_GROUPS, "robust", True)],
)
def test_the_optimum_is_that_of_a_plain_model(make, units, case, refine):
    settings = {"stability.limit": 3.0, "surrogate.refine": refine}
    profiles = [row | {"sun": 1 - row["wind"] / 2} for row in DAY]
    study = make(settings, units=changed(units, B=FREE_B), profiles=profiles)
    found = jaxdrsc.schedule(study.with_constraints(rules), case, gap=1e-6)
    assert_rules_hold(found.online, found.power_mw)
    assert (found.status, found.audit.breaches, bool(found.pieces)) == ("optimal", (), refine)
    assert found.cost_per_h == pytest.approx(plain_cost(study, found), rel=1e-5)
    assert found.cost_per_h > 1.01 * jaxdrsc.schedule(study, case).cost_per_h


@pytest.mark.parametrize("case", ["none", "exact", "exact-joint"])
@pytest.mark.parametrize(
    "settings",
    [
        {"schedule.window_h": 2},
        {"schedule.window_h": 3, "schedule.step_h": 2, "schedule.hours": 5},
        {"scenarios.quantiles": [0.2, 0.8], "scenarios.wind_error": 0.3},
    ],
)
def test_they_hold_across_windows_and_along_every_scenario(make, case, settings):
    study = make({"stability.limit": 2.5}, profiles=DAY).with_constraints(rules)
    found = jaxdrsc.schedule(study.with_settings(settings), case)
    run = found.plan.record
    assert (found.cost_per_h is not None, found.audit.breaches) == (True, ())
    for leaf in run.leaves:
        path = [run.ancestor(back)[leaf] for back in reversed(range(found.study.hours))]
        assert_rules_hold(run.online[path], run.power_mw[path])


def test_the_search_by_prices_holds_them(make, monkeypatch):
    study = make(profiles=DAY).with_constraints(rules)
    expected = jaxdrsc.schedule(study, "none").cost_per_h
    monkeypatch.setattr(lagrangian, "_LARGE_FLEET", 1)
    monkeypatch.setattr(strategy, "_LARGEST_FOR_CLARABEL", 0)
    assert jaxdrsc.schedule(study, "none").cost_per_h == pytest.approx(expected, rel=2e-4)


def test_a_condenser_on_trial_does_not_shift_the_columns(small):
    study = small.with_settings({"strength.condenser_mva": 100})
    study = study.with_constraints(lambda online, mw: mw[:, -1] <= 50)
    found = jaxdrsc.schedule(with_condenser(study, 4), "none")
    assert found.power_mw[:, 4].max() == pytest.approx(50)


def test_the_audit_finds_a_breach_and_the_fingerprint_changes(small):
    study = small.with_constraints(lambda online, mw: cp.sum(mw[:, 0]) * 2 <= 100)
    free = jaxdrsc.schedule(small, "none")
    excess = 2 * free.power_mw[:, 0].sum() - 100
    (breach,) = jaxdrsc.audit_schedule(study, free.to_frame()).breaches
    assert str(breach).endswith(f"constraint 1 of <lambda> is broken by {excess:.6g}")
    assert study.fingerprint != small.fingerprint


@pytest.mark.parametrize("rule", [lambda u, mw: u[1, 0] == 0, lambda u, mw: u[1, 4] <= 0.5])
def test_an_impossible_one_is_named(small, rule):
    found = jaxdrsc.schedule(small.with_constraints(rule), "exact")
    assert found.status == "infeasible"
    assert found.plan.message.startswith("hour 1 is the first with no feasible schedule")
    assert "without your own constraints" in found.plan.message


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda u, mw: [u >= 0, cp.abs(mw) >= 5], "constraint 2 of <lambda> is not convex"),
        (lambda u, mw: [cp.multiply(u, mw) <= 5], "constraint 1 of <lambda> is not convex"),
        (lambda u, mw: [u >= 0, cp.exp(mw) <= 5], "constraint 2 of <lambda> needs an exponential"),
        (lambda u, mw: [cp.sigma_max(mw) <= 5], "constraint 1 of <lambda> needs a semidefinite"),
        (lambda u, mw: [cp.PowCone3D(*mw[0, :3], 0.3)], "constraint 1 of <lambda> needs a power"),
        (lambda u, mw: [cp.FiniteSet(mw[0, 0], [30, 60])], "constraint 1 .* integer variables"),
        (lambda u, mw: [u <= cp.Variable(boolean=True)], "constraint 1 .* that is boolean"),
        (lambda u, mw: [mw <= cp.Variable(integer=True)], "constraint 1 .* that is integer"),
        (lambda u, mw: [mw <= OUTSIDE], "constraint 1 .* from outside the function"),
        (lambda u, mw: [cp.Constant(1) <= 2], "constraint 1 of <lambda> has no variable"),
        (lambda u, mw: [cp.norm(mw[0] - np.inf) <= 2], "constraint 1"),
        (lambda u, mw, features: features @ [1, 2] >= 0, "by 5 units and 6 features"),
        (lambda u, mw: [True], "is bool, not a CVXPY constraint"),
        (lambda u, mw: None, "is NoneType"),
        (lambda u, mw: [], "returns no constraints"),
        (lambda u, mw: [mw[:, 7] <= 5], "fails on 3 hours by 5 units"),
        (lambda u, mw: [mw <= np.nan], "constraint 1"),
        (lambda u, mw: [mw <= cp.Parameter()], "cannot be used"),
    ],
)
def test_what_cannot_be_held_is_refused(small, rule, message):
    with pytest.raises(jaxdrsc.StudyError, match=message):
        small.with_constraints(rule)


@pytest.mark.parametrize("big_m", [1e3, 1e6, 1e9])
def test_a_big_m_widens_no_tolerance(small, big_m):
    free = jaxdrsc.schedule(small, "none")
    cap = free.power_mw[1, 0] - 1
    assert free.online[1, 2]
    study = small.with_constraints(lambda on, mw: mw[1, 0] <= cap + big_m * (1 - on[1, 2]))
    (breach,) = jaxdrsc.audit_schedule(study, free.to_frame()).breaches
    assert breach.detail.endswith("is broken by 1")
    found = jaxdrsc.schedule(study, "none")
    assert not found.audit.breaches and found.cost_per_h > free.cost_per_h


def test_a_running_sum_equals_its_matrix(small):
    triangle = np.tril(np.ones((3, 3)))
    forms = (
        lambda on, mw: [cp.cumsum(mw[:, :2], axis=0) <= 250, cp.cumsum(on[:, 2])[-1] == 1],
        lambda on, mw: [triangle @ mw[:, :2] <= 250, cp.sum(on[:, 2]) == 1],
    )
    one, other = (jaxdrsc.schedule(small.with_constraints(form), "none") for form in forms)
    assert one.cost_per_h == pytest.approx(other.cost_per_h)
    assert one.power_mw[:, 0].sum() == pytest.approx(250)


def test_a_changed_value_is_not_taken_for_other_hours(small):
    cap = [60]
    study = small.with_constraints(lambda on, mw: mw[:, 1] <= cap[0])
    cap[0] = 100
    with pytest.raises(jaxdrsc.StudyError, match="no longer gives"):
        study.with_settings({"schedule.hours": 2})
