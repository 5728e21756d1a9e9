"""Prices against solves with one number changed."""

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.runtime.deadlines import Budget
from jaxdrsc.scheduling.horizon import hold_commitment
from tests.support.random_grids import machine
from tests.support.systems import BRANCHES, LOADS, TWO_GROUPS, hours, matpower

pytestmark = pytest.mark.filterwarnings("ignore:.*MISSES ITS CONFIDENCE")


def held_cost(study, found):
    constraint = found.method.constraint(study, found.terms)
    return hold_commitment(study, constraint, found.record, Budget.of(60)).cost_per_h


@pytest.mark.parametrize("case", ["nominal", "robust", "exact-nominal", "exact"])
def test_the_stability_price(make, case):
    study = make({"stability.limit": 2.5}, units=TWO_GROUPS)
    found = jaxdrsc.schedule(study, case)
    up, down = (
        held_cost(study.with_settings({"stability.limit": 2.5 + d}), found) for d in (1e-3, -1e-3)
    )
    assert up > down + 0.1
    assert found.hourly().stability_price.mean() == pytest.approx((up - down) / 2e-3, rel=3e-3)


@pytest.mark.parametrize("scale", [1, 1.6], ids=["all served", "some shed"])
def test_the_energy_price_at_every_bus_under_congestion(make, scale):
    usual = {bus: scale * mw for bus, mw in LOADS.items()}
    branches = [(*b[:3], 100 * (b[:2] == (1, 2)), *b[4:]) for b in BRANCHES]

    def solve(loads):
        profiles = hours([sum(loads.values())], [0.2])
        study = make(
            {"schedule.line_limits": True}, network=matpower(loads, branches), profiles=profiles
        )
        return jaxdrsc.schedule(study, "none", gap=0)

    base = solve(usual)
    assert base.hourly().shed_mw.any() == (scale > 1)
    expected = [
        (solve(usual | {bus: mw + 0.01}).cost_per_h - base.cost_per_h) / 0.01
        for bus, mw in usual.items()
    ]
    assert np.ptp(expected) > 5
    np.testing.assert_allclose(base.prices().loc[0], expected, rtol=1e-4)


@pytest.mark.parametrize("reserve", [0, 0.1])
def test_on_a_limit_the_price_is_that_of_one_more_mwh(make, reserve):
    units = [
        machine("cheap", 1, 0.1, p_max_mw=110, p_min_mw=50, marginal_cost=20, must_run="true"),
        machine("dear", 2, 0.1, p_max_mw=110, marginal_cost=60, must_run="true"),
        {"name": "W", "kind": "gfl", "bus": 4, "p_max_mw": 50, "profile": "wind"},
    ]
    demand = [50, 110, 220 * (1 - reserve) - 50 * reserve, 150]
    study = make(
        {"schedule.reserve_fraction": reserve}, units=units, profiles=hours(demand, [0] * 4)
    )
    expected = [20, 60, 60 if reserve else 10_000, 60]
    np.testing.assert_allclose(jaxdrsc.schedule(study, "none").hourly().energy_price, expected)


def test_a_line_exactly_at_its_rating_prices_each_side_by_itself(make):
    units = [
        machine("cheap", 1, 0.1, p_max_mw=500, marginal_cost=20, must_run="true"),
        machine("dear", 2, 0.1, p_max_mw=500, marginal_cost=60, must_run="true"),
        {"name": "W", "kind": "gfl", "bus": 2, "p_max_mw": 50, "profile": "wind"},
    ]
    network = matpower({1: 100, 2: 100}, [(1, 2, 0.1, 100, 0, 0, 1)])
    study = make(
        {"schedule.line_limits": True}, units=units, network=network, profiles=hours([200], [0])
    )
    np.testing.assert_allclose(jaxdrsc.schedule(study, "none").prices().loc[0], [20, 60])
