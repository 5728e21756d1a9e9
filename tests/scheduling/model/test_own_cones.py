"""A user's cones, variables and features, against every commitment solved by itself in CVXPY."""

import inspect
import itertools
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.advice.condensers import with_condenser
from jaxdrsc.audit.operation.own_constraints import own_breaches
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.state import initial_state
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.study.tree import build_tree
from jaxdrsc.study.units import column
from tests.support import ac_grids
from tests.support.oracles import features as plain_features
from tests.support.oracles import statuses
from tests.support.systems import TWO_GROUPS, UNITS, changed, hours, rated

pytestmark = pytest.mark.filterwarnings("ignore:.*(Taylor moments|MISSES|inaccurate)")

FREE = changed(B={"startup_cost": 0, "min_up_h": 0, "min_down_h": 0, "ramp_mw_per_h": ""})
TWO_HOURS = hours([290, 330], [0.9, 0.15])
DAY = hours([290, 330, 270, 310, 350, 280], [0.9, 0.15, 0.75, 0.3, 0.8, 0.5])
STORE = {"name": "S", "kind": "gfl", "bus": 5, "p_max_mw": 50, "energy_mwh": 70, "group": "S"}
SCENARIOS = {"scenarios.quantiles": [0.2, 0.8], "scenarios.wind_error": 0.3}
WITHSTAND = {"stability.index": "withstand", "stability.converter": "published"}


def shared_level(online, mw):
    level, above = cp.Variable(bounds=[-50, 90]), cp.Variable(mw.shape[0], nonneg=True)
    return [mw[:, 0] <= level + above, cp.norm(above) <= 130 - level]


def negative_variable(online, mw):
    below = cp.Variable((mw.shape[0], 2), nonpos=True)
    return [below == mw[:, [0, 3]] - 140, cp.norm(below, axis=1) <= 125]


FORMS = {
    "a norm in each hour": lambda on, mw: cp.norm(mw[:, :4], axis=1) <= 170,
    "a norm over all hours": lambda on, mw: cp.norm(mw[:, [0, 3]], "fro") <= 200,
    "the 1-norm": lambda on, mw: cp.norm(mw[:, 0] - 100, 1) <= 60,
    "the largest entry": lambda on, mw: [cp.norm(mw[0], "inf") <= 110, cp.max(mw) <= 150],
    "abs between hours": lambda on, mw: cp.abs(cp.diff(mw[:, 0])) <= 40,
    "squares in MW": lambda on, mw: cp.sum_squares(mw[:, 0]) <= 150**2,
    "squares in W": lambda on, mw: cp.sum_squares(1e6 * mw[:, 0]) <= 150e6**2,
    "squares in TW": lambda on, mw: cp.sum_squares(1e-6 * mw[:, 0]) <= 150e-6**2,
    "a quadratic form": lambda on, mw: cp.quad_form(mw[1, :2], 1 + np.diag([1, 0])) <= 80_000,
    "a cone with a status": lambda on, mw: cp.SOC(100 + 80 * on[:, 2], mw[:, 3:], axis=1),
    "a cone of one argument": lambda on, mw: cp.SOC(60 + 0 * on[1, 0], mw[1, :1] - 90),
    "a big M": lambda on, mw: cp.norm(mw[:, [0, 3]], axis=1) <= 150 + 1e6 * (1 - on[:, 1]),
    "a root": lambda on, mw: cp.sum(cp.sqrt(mw[:, 2] + 1)) >= 9,
    "a shared level": shared_level,
    "a negative variable": negative_variable,
}


def enumerated(study, function):
    """The least cost per hour of a study without starts, ramps or a stability constraint."""
    least, most, fixed, price = (
        column(study.units, name)
        for name in ("p_min_mw", "p_max_mw", "no_load_cost", "marginal_cost")
    )
    costs = []
    for plan in itertools.product(statuses(study), repeat=study.hours):
        online = np.hstack([plan, np.ones((study.hours, 2))])
        mw, shed = cp.Variable(online.shape), cp.Variable(study.hours, nonneg=True)
        given = {}
        if "features" in inspect.signature(function).parameters:
            calm, full = (
                np.array([plain_features(study, u, np.array([w])) for u in plan]) for w in (0, 1)
            )
            given["features"] = calm + cp.diag(mw[:, 3] / most[3]) @ (full - calm)
        own = function(cp.Constant(online), mw, **given)
        rules = [
            cp.sum(mw, axis=1) + shed == study.profiles.demand_mw,
            mw >= online * least,
            mw <= online * most * study.profiles.availability(study.units),
            mw[:, 3] / most[3] == mw[:, 4] / most[4],
            *(own if isinstance(own, list) else [own]),
        ]
        cost = cp.sum(online @ fixed + mw @ price + 10_000 * shed) / study.hours
        costs.append(cp.Problem(cp.Minimize(cost), rules).solve(cp.SCS, eps=1e-9))
    return min(costs)


def in_large_units(name):
    """The same constraint, in units that a conic solver can take without help."""
    is_squares = name.startswith("squares")
    return (lambda on, mw: cp.norm(mw[:, 0]) <= 150) if is_squares else FORMS[name]


@pytest.mark.parametrize("name", FORMS)
def test_the_optimum_is_that_of_an_enumeration(make, name):
    plain = make(units=FREE, profiles=TWO_HOURS)
    study, free = plain.with_constraints(FORMS[name]), jaxdrsc.schedule(plain, "none")
    found = jaxdrsc.schedule(study, "none", gap=1e-7)
    expected = enumerated(plain, in_large_units(name))
    assert (found.status, found.audit.breaches) == ("optimal", ())
    assert found.cost_per_h == pytest.approx(expected, rel=2e-6)
    assert found.cost_per_h > 1.001 * free.cost_per_h
    breaches = jaxdrsc.audit_schedule(study, free.to_frame()).breaches
    assert {breach.constraint for breach in breaches} == {"own constraint"}


def paper_cone(study):
    moments, k = jaxdrsc.moments(study), np.sqrt(0.95 / 0.05)

    def cone(online, power_mw, features):
        spread = cp.norm(features @ moments.factor, axis=1)
        return features @ moments.mean - k * spread >= study.limit

    return cone


def test_features_are_exact_beside_a_variable_of_all_hours(make):
    plain = make({"stability.limit": 3.0, "surrogate.prune": 0}, units=FREE, profiles=TWO_HOURS)
    samples = jaxdrsc.moments(plain).mean + np.random.default_rng(0).normal(0, 0.05, (5, 6))

    def wasserstein(online, power_mw, features):
        price, level = cp.Variable(), cp.Variable(features.shape[0])
        loss = cp.pos(plain.limit - features @ samples.T - level[:, None])
        risk = level + (0.01 * price + cp.mean(loss, axis=1)) / 0.3
        return [risk <= 0, cp.norm(features, axis=1) <= price]

    found = jaxdrsc.schedule(plain.with_constraints(wasserstein), "none", gap=1e-7)
    assert (found.status, found.audit.breaches) == ("optimal", ())
    assert found.cost_per_h == pytest.approx(enumerated(plain, wasserstein), rel=2e-6)


@pytest.mark.parametrize(
    ("settings", "units"),
    [
        ({"stability.limit": 3.0, "surrogate.prune": 0.5}, UNITS),
        ({"stability.limit": 3.0, "surrogate.pair_distance_pu": 9}, TWO_GROUPS),
        ({"stability.limit": 3.0, "schedule.window_h": 2}, UNITS),
        ({"stability.limit": 3.0} | SCENARIOS, UNITS),
        (WITHSTAND, UNITS),
        (WITHSTAND | SCENARIOS, UNITS),
    ],
)
def test_the_papers_cone_through_features_costs_what_robust_does(make, settings, units):
    plain = make(settings | {"surrogate.refine": False}, units=units)
    study, robust = plain.with_constraints(paper_cone(plain)), jaxdrsc.schedule(plain, "robust")
    found, free = (jaxdrsc.schedule(variant, "none", gap=1e-6) for variant in (study, plain))
    assert (found.audit.breaches, robust.pieces) == ((), ())
    assert found.cost_per_h == pytest.approx(robust.cost_per_h, rel=1e-5)
    assert list(own_breaches(study, free.plan.record, 0.01))
    assert not list(own_breaches(study, robust.plan.record, 0.01))


@pytest.mark.slow
def test_the_papers_cone_on_its_own_grid():
    plain = jaxdrsc.load_study("ieee39")
    found = jaxdrsc.schedule(plain.with_constraints(paper_cone(plain)), "none", time_limit=60)
    assert (found.status, found.audit.breaches) == ("optimal", ())
    assert found.cost_per_h == pytest.approx(303_990.8, rel=1e-5)


def test_features_leave_out_the_margins_on_needs(make):
    plain = make(WITHSTAND | {"schedule.window_h": 2})
    need = jaxdrsc.moments(plain).features.index("need[wind]")
    study = plain.with_constraints(lambda on, mw, features: cp.norm(features[:, need]) <= 0.6)
    tightened = replace(study, need_margins=np.array([1.1, 1.2, 1.3]))
    one, other = (jaxdrsc.schedule(variant, "none") for variant in (study, tightened))
    assert one.power_mw == pytest.approx(other.power_mw, abs=0.05)


def test_features_stay_those_of_the_study_that_they_were_given_to(small):
    study = small.with_constraints(paper_cone(small))
    pruned = study.with_settings({"surrogate.prune": 0.9})
    assert jaxdrsc.moments(pruned).features != jaxdrsc.moments(small).features
    costs = [jaxdrsc.schedule(variant, "none").cost_per_h for variant in (study, pruned)]
    assert costs[0] == pytest.approx(costs[1])
    trial = with_condenser(study.with_settings({"strength.condenser_mva": 100}), 4)
    assert jaxdrsc.schedule(trial, "none").cost_per_h == pytest.approx(costs[0], rel=1e-4)
    with pytest.raises(jaxdrsc.StudyError, match="cone takes features, whose wind terms"):
        study.with_settings(WITHSTAND)


def mixed(online, mw):
    above = cp.Variable(mw.shape[0], nonneg=True)
    return [
        cp.norm(mw[:, [0, 3]], axis=1) <= 150,
        mw[:, 0] <= 100 + above,
        cp.norm(above) <= 40,
        cp.sum_squares(cp.diff(mw[:, 4])) <= 100**2,
    ]


@pytest.mark.parametrize("case", ["none", "robust", "exact"])
@pytest.mark.parametrize(
    ("settings", "parts"),
    [
        ({"schedule.window_h": 2}, {}),
        ({"schedule.window_h": 3, "schedule.step_h": 2, "schedule.hours": 5}, {}),
        (SCENARIOS, {}),
        (SCENARIOS | {"schedule.window_h": 3}, {}),
        ({"schedule.line_limits": True}, {"network": rated({(3, 4): 60})}),
        ({"security.outages": "all", "stability.limit": 1.5, "schedule.hours": 3}, {}),
        ({"schedule.hours": 3}, {"units": [*UNITS, STORE]}),
        ({"schedule.ac": True}, {"units": ac_grids.UNITS, "network": ac_grids.lossy()}),
    ],
)
def test_they_hold_along_every_scenario_of_any_study(make, case, settings, parts):
    study = make({"stability.limit": 2.5} | settings, profiles=DAY, **parts)
    found = jaxdrsc.schedule(study.with_constraints(mixed), case)
    run = found.plan.record
    assert (found.cost_per_h is not None, found.audit.breaches) == (True, ())
    assert np.isfinite(run.energy_price).all()
    for mw in run.power_mw[run.paths]:
        loadings = [
            np.hypot(mw[:, 0], mw[:, 3]).max() / 150,
            np.linalg.norm((mw[:, 0] - 100).clip(0)) / 40,
            np.linalg.norm(np.diff(mw[:, 4])) / 100,
        ]
        assert 0.999 < max(loadings) < 1 + 1e-5


def test_the_price_of_energy_counts_a_cone(make):
    def solved(more_mw):
        study = make(units=FREE, profiles=hours([290, 330 + more_mw], [0.9, 0.15]))
        return jaxdrsc.schedule(study.with_constraints(FORMS["a shared level"]), "none", gap=1e-8)

    slope = 2 * (solved(0.5).cost_per_h - solved(-0.5).cost_per_h)
    assert solved(0).plan.record.energy_price[1] == pytest.approx(slope, rel=1e-3)


def test_the_whole_cones_are_those_that_the_cuts_hold(small):
    study = small.with_constraints(mixed)
    window = Window(Layout(study), build_tree(study, 0, study.hours), initial_state(study))
    model = Model(window, Stability())
    sides = [cone.weights @ model.x[1 + cone.node] + cone.offset for cone in model.other_cones()]
    cones = [cp.SOC(y[0], y[1:]) for y in sides]
    found = jaxdrsc.schedule(study, "none", gap=1e-7)
    held = [model.x[1:, window.layout["online"]] == found.online[:, :3]]
    whole = cp.Problem(model.problem.objective, [*model.problem.constraints, *cones, *held])
    cost = whole.solve(cp.CLARABEL, canon_backend="SCIPY") * window.layout.cost_unit
    assert cost == pytest.approx(found.cost_per_h, rel=1e-5)


@pytest.mark.parametrize("name", ["a norm in each hour", "squares in W", "a shared level"])
def test_the_audit_tells_rounding_from_a_breach(make, name):
    study = make(units=FREE, profiles=TWO_HOURS).with_constraints(FORMS[name])
    run = jaxdrsc.schedule(study, "none").plan.record
    rounded, raised = (replace(run, power_mw=run.power_mw + mw) for mw in (0.005, 0.05))
    assert not list(own_breaches(study, rounded, 0.01))
    details = {detail for *_, detail in own_breaches(study, raised, 0.01)}
    both = "constraints 1 and 2 of shared_level cannot all be met"
    assert details == {both if name == "a shared level" else "constraint 1 of <lambda> is broken"}


def test_a_solver_that_fails_is_no_pass(small, monkeypatch):
    def fail(*arguments, **keywords):
        raise cp.SolverError

    study = small.with_constraints(shared_level)
    run = jaxdrsc.schedule(study, "none").plan.record
    monkeypatch.setattr(cp.Problem, "solve", fail)
    ((*_, detail),) = own_breaches(study, run, 0.01)
    assert "could not be checked" in detail


def test_an_impossible_cone_is_named(small):
    study = small.with_constraints(lambda on, mw: cp.norm(mw[1, :2] - [0, -20]) <= 33)
    found = jaxdrsc.schedule(study, "exact")
    assert found.status == "infeasible"
    assert found.plan.message.startswith("hour 1 is the first with no feasible schedule")
    assert "without your own constraints" in found.plan.message


def test_a_pickled_study_keeps_its_cones_and_its_fingerprint(small):
    def limited(most):
        return small.with_constraints(lambda on, mw, features: cp.norm(features, axis=1) <= most)

    study, shorter = limited(2), {"schedule.hours": 2}
    copy = pickle.loads(pickle.dumps(study)).with_settings(shorter)
    assert copy.fingerprint == limited(2).with_settings(shorter).fingerprint
    assert len({study.fingerprint, limited(3).fingerprint, small.fingerprint}) == 3


@pytest.mark.parametrize("big_m", [1e3, 1e9])
@pytest.mark.parametrize(
    "form",
    [
        lambda y, cap, big: cp.norm(y) <= cap + big,
        lambda y, cap, big: cp.sum_squares(y) <= cap**2 + big,
        lambda y, cap, big: cp.SOC(cap + big, y),
        lambda y, cap, big: cp.pos(cp.norm(y) - cap) <= big,
    ],
)
def test_a_big_m_hides_no_breach_of_a_cone(small, big_m, form):
    free = jaxdrsc.schedule(small, "none")
    cap = np.linalg.norm(free.power_mw[1, [0, 3]]) - 0.1
    study = small.with_constraints(lambda on, mw: form(mw[1, [0, 3]], cap, big_m * (1 - on[1, 2])))
    assert len(list(own_breaches(study, free.plan.record, 0.01))) == 1
    found = jaxdrsc.schedule(study, "none")
    assert found.online[1, 2] and np.linalg.norm(found.power_mw[1, [0, 3]]) < cap + 1e-3
