"""Small inputs on which a verdict once rested on a search, a precision or a stale copy."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.outages import INTACT
from tests.support.outaged import index_after
from tests.support.plain_milp import Strength
from tests.support.random_grids import OPEN_SETTINGS, machine
from tests.support.systems import hours, matpower

K = np.sqrt(19)
FARM = {"name": "W", "kind": "gfl", "bus": 2, "p_max_mw": 300}


@pytest.fixture
def build(make):
    def study(units, lines, settings=None, demand=(500,), wind=None):
        buses = {bus: 100 * (bus == 1) for bus in sorted({b for line in lines for b in line[:2]})}
        network = matpower(buses, [(*line, 0, 0, 0, 1) for line in lines])
        profiles = hours(demand, wind or [1] * len(demand))
        return make(settings, units=units, network=network, profiles=profiles, toml=OPEN_SETTINGS)

    return study


def base(name="A", bus=1, x_pu=0.1, **more):
    return machine(
        name, bus, x_pu, **{"p_max_mw": 800, "marginal_cost": 20, "must_run": "yes"} | more
    )


@pytest.mark.parametrize("correlation", [-0.99, -0.85, -0.5, 0.7])
def test_a_fault_level_is_the_least_on_the_ellipse(build, correlation):
    condenser = machine("SC", 1, 0.8, p_max_mw=0, no_load_cost=700, cv=0)
    units = [
        base(x_pu=0.22),
        base("B", x_pu=0.26, marginal_cost=30),
        condenser,
        FARM | {"p_max_mw": 20},
    ]
    matrix = [[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]]
    study = build(units, [(1, 2, 0.05)], {"uncertainty.cv": 0.2, "uncertainty.correlation": matrix})
    angle = np.linspace(0, 2 * np.pi, 200_001)
    scores = K * np.array([np.cos(angle), np.cos(angle - np.arccos(correlation))])
    least = (100 / (np.array([[0.22], [0.26]]) * (1 + 0.2 * scores))).sum(axis=0).min()
    met, missed = (
        study.with_settings({"rules.fault_level_mva": {1: least * share}})
        for share in (0.999, 1.001)
    )
    cheap, dear = jaxdrsc.schedule(met, "none"), jaxdrsc.schedule(missed, "none")
    assert (cheap.safe, dear.safe, dear.cost_per_h - cheap.cost_per_h) == (
        True,
        True,
        pytest.approx(700),
    )
    assert cheap.rules().value[0] == pytest.approx(least, rel=1e-6)
    assert [b.constraint for b in jaxdrsc.audit_schedule(missed, cheap).breaches] == ["fault level"]


def test_a_search_that_stalls_proves_no_fault_level(build, monkeypatch):
    study = build([base(x_pu=0.2), FARM], [(1, 2, 0.05)], {"uncertainty.cv": 0.1})
    free = jaxdrsc.schedule(study, "none")
    monkeypatch.setattr(Ellipsoid, "worst_scores", lambda self, weights, *_: 0 * weights)
    ruled = study.with_settings({"rules.fault_level_mva": {1: 400}})  # 500 MVA at the mean, and 348
    assert not jaxdrsc.audit_schedule(ruled, free).passed
    assert jaxdrsc.schedule(ruled, "none", time_limit=2).cost_per_h is None


def test_the_worst_distribution_meets_an_outage_that_is_not_the_nearest(build):
    """Four sites fail on separate occasions once the hub trips. A certain outage is nearer."""
    units = [
        base("HUB", x_pu=0.002, p_max_mw=9000, cv=0),
        base("FAR", 7, 0.002, p_max_mw=9000, cv=0),
    ]
    for bus in range(2, 7):
        own = {"cv": 0} if bus == 6 else {}
        units.append(base(f"G{bus}", bus, 0.22, p_max_mw=10, marginal_cost=60, **own))
        size = {"p_max_mw": 400} if bus == 6 else {"p_max_mw": 168, "group": "w"}
        units.append({"name": f"W{bus}", "kind": "gfl", "bus": bus} | size)
    lines = [*((1, bus, 1) for bus in range(2, 6)), (1, 7, 50), (6, 7, 2), (6, 7, 2)]
    study = build(
        units,
        lines,
        {
            "uncertainty.cv": 0.1,
            "stability.limit": 1,
            "security.limit": 2,
            "security.outages": ["HUB", "6-7 #1"],
        },
        [3000],
    )
    exact, joint = (jaxdrsc.schedule(study, case) for case in ("exact", "exact-joint"))
    worst, point = exact.audit.worst_distribution, exact.record.points(study)[0]
    values = [
        index_after(study, study.outages[0], point.online, point.power_mw, p) for p in worst.points
    ]
    assert (worst.outage, exact.holds_for_ambiguity_set) == ("HUB", False)
    assert worst.probabilities @ (np.array(values) < 2) == pytest.approx(worst.violation_rate)
    alone = study.with_settings({"security.outages": "HUB"})
    assert (
        joint.holds_for_ambiguity_set
        and jaxdrsc.audit_schedule(alone, joint).holds_for_ambiguity_set
    )
    assert jaxdrsc.worst_case(study, exact).distance == pytest.approx(
        jaxdrsc.worst_case(alone, exact).distance
    )


def test_a_schedule_with_scenarios_is_judged_by_the_study_that_it_is_audited_for(build):
    settings = {"schedule.hours": 2, "scenarios.quantiles": [0.2, 0.8], "scenarios.wind_error": 0.1}
    units = [base(), FARM | {"p_max_mw": 100, "profile": "wind"}]
    study = build(units, [(1, 2, 0.2)], settings, [200, 200, 100, 100], [0.8, 0.8, 0, 0])
    schedule, calm = jaxdrsc.schedule(study, "exact"), study.with_settings({"schedule.start": 2})
    breaches = jaxdrsc.audit_schedule(calm, schedule).breaches
    assert breaches and breaches == jaxdrsc.audit_schedule(calm, schedule.to_frame(True)).breaches
    with pytest.raises(jaxdrsc.StudyError, match="settings that it was made for"):
        jaxdrsc.audit_schedule(study.with_settings({"scenarios.quantiles": [0.1, 0.8]}), schedule)


def test_float32_is_refused_and_spoils_nothing(build):
    study = build(
        [base(x_pu=0.5), base("C", 3, 5, p_max_mw=0), FARM],
        [(1, 3, 3e-7), (3, 2, 0.3), (1, 2, 0.7)],
    )
    for _ in range(2):  # the second time, all that the study needs is cached
        calls = [
            partial(jaxdrsc.schedule, study, "exact"),
            partial(jaxdrsc.moments, study),
            partial(jaxdrsc.stability_index, study),
        ]
        with jax.enable_x64(False):
            for call in calls:
                with pytest.raises(jaxdrsc.StudyError, match="needs float64"):
                    call()
        wind_mw = jaxdrsc.schedule(study, "exact").power_mw[0, 2]
        assert Strength(study, INTACT, [2]).least(np.ones(2), np.array([wind_mw]), K)[
            0
        ] == pytest.approx(2)


def test_a_store_cannot_charge_from_shed_demand(build):
    store = FARM | {"p_max_mw": 100, "energy_mwh": 100, "initial_mwh": 0, "final_mwh": 10}
    study = build([base(must_run="no"), store], [(1, 2, 0.1)], demand=[10])
    table = pd.DataFrame({"hour": 0, "unit": ["A", "W"], "online": 1, "power_mw": [20, -20]})
    assert jaxdrsc.audit_schedule(study, table).passed
    breaches = jaxdrsc.audit_schedule(study, table.assign(power_mw=[19, -20])).breaches
    assert [breach.constraint for breach in breaches] == ["balance"]


def test_prices_where_demand_sits_on_a_limit_of_supply(build):
    units = [
        base(p_max_mw=150),
        base("B", p_max_mw=50, marginal_cost=45),
        FARM | {"profile": "wind"},
    ]
    study = build(
        units, [(1, 2, 0.1)], {"schedule.allow_shedding": False}, [0, 150, 200, 70, 200], [0] * 5
    )
    assert jaxdrsc.schedule(study, "none").hourly().energy_price.tolist() == pytest.approx(
        [20, 45, 45, 20, 45]
    )


def test_a_capacitor_beside_an_uncertain_line(build):
    def study(capacitor):
        lines = [(1, 2, 0.12), (1, 3, 0.1), (3, 2, capacitor)]
        return build(
            [base(cv=0), FARM],
            lines,
            {"uncertainty.lines": [{"from_bus": 1, "to_bus": 2, "cv": 0.1}]},
        )

    x_pu = 0.1 + 1 / (1 / (0.12 * (1 + 0.1 * K)) - 1 / 0.4)
    assert jaxdrsc.schedule(study(-0.5), "exact").power_mw[0, 1] == pytest.approx(
        50 / x_pu, rel=1e-6
    )
    with pytest.raises(jaxdrsc.StudyError, match=r"branch 1-2 can resonate .* branch 3-2"):
        jaxdrsc.schedule(study(-0.25), "exact")


@pytest.mark.parametrize("allow_shedding", [True, False])
def test_a_rolling_window_leaves_a_store_able_to_refill(build, allow_shedding):
    """The store can regain 30 MWh, so the peak of 60 MWh needs the dear start."""
    peaker = machine("P", 1, 0.2, p_max_mw=50, marginal_cost=20, startup_cost=2400, initial_h=-5)
    store = FARM | {"p_max_mw": 30, "energy_mwh": 60, "initial_mwh": 60, "charge_mw": 15}
    settings = {"schedule.window_h": 2, "schedule.allow_shedding": allow_shedding}
    study = build(
        [base(p_max_mw=100), peaker, store], [(1, 2, 0.1)], settings, [50, 50, 130, 130, 60, 60]
    )
    schedule = jaxdrsc.schedule(study, "none")
    assert (schedule.audit.breaches, schedule.cost_per_h) == (
        (),
        pytest.approx((480 * 20 + 2400) / 6),
    )
