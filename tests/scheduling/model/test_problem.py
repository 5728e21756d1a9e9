"""Each family against enumeration, and all of them with scenarios, rolling and prices."""

import functools

import numpy as np
import pytest

import jaxdrsc
from tests.support import oracles
from tests.support.fleet import cheapest_fleet
from tests.support.random_grids import machine
from tests.support.systems import BRANCHES, LOADS, matpower

BASE = machine("A", 1, 0.12, p_max_mw=200, p_min_mw=40, marginal_cost=20, must_run="true")
PEAKER = machine("B", 3, 0.2, p_max_mw=120, p_min_mw=25, no_load_cost=400, marginal_cost=45)
BACKUP = {"name": "import", "kind": "other", "bus": 2, "p_max_mw": 300, "marginal_cost": 140}
WIND = {"name": "W", "kind": "gfl", "bus": 4, "p_max_mw": 260, "profile": "wind"}
STORE = {"name": "S", "bus": 5, "p_max_mw": 50, "energy_mwh": 70, "marginal_cost": 2}
LOSSES = {"charge_efficiency": 0.9, "discharge_efficiency": 0.85, "charge_mw": 40}
CURVE = {"no_load_cost": "", "marginal_cost": "", "cost_curve": "25:1400 60:2800 90:4900 120:8200"}
FAMILIES = {
    "a cost curve": {"B": CURVE},
    "a curve with start and stop limits": {
        "B": CURVE | {"start_limit_mw": 40, "stop_limit_mw": 50, "min_up_h": 2}
    },
    "start costs": {"B": {"startup_costs": "1:100 2:900 4:2500", "initial_h": -3}},
    "a stop cost": {"B": {"shutdown_cost": 700}},
    "ramps up and down": {"A": {"ramp_up_mw_per_h": 40, "ramp_down_mw_per_h": 90}},
    "a slow climb": {
        "B": {"ramp_up_mw_per_h": 20, "start_limit_mw": 70, "min_up_h": 4, "initial_h": -1}
    },
    "start and stop limits": {
        "B": {"start_limit_mw": 60, "stop_limit_mw": 35, "initial_h": 2, "initial_mw": 80}
    },
    "reserve that respects ramps": {
        "A": {"ramp_mw_per_h": 70},
        "B": {"start_limit_mw": 50, "stop_limit_mw": 70},
        "settings": {"schedule.reserve_mw": 45, "schedule.reserve_respects_ramps": True},
    },
    "reserve by the hour": {"settings": {"schedule.reserve_profile": "spare"}},
    "a least output": {"import": {"min_profile": "floor"}, "W": {"min_profile": "floor"}},
    "no shedding": {"settings": {"schedule.allow_shedding": False, "schedule.shed_cost": 30}},
    "grid-following storage": {"more": [STORE | LOSSES | {"kind": "gfl", "final_mwh": 50}]},
    "grid-forming storage": {
        "more": [STORE | LOSSES | {"kind": "gfm", "x_pu": 0.3, "must_run": 1}]
    },
    "storage that would burn a surplus": {
        "W": {"marginal_cost": -90},
        "more": [STORE | LOSSES | {"kind": "gfm", "x_pu": 0.3, "must_run": 1, "energy_mwh": 20}],
    },
}


def build(make, change, seed, hours=4, settings=None):
    rng = np.random.default_rng(seed)
    units = [u | change.get(u["name"], {}) for u in (BASE, PEAKER, BACKUP, WIND)]
    profiles = [
        {"hour": h, "spare": int(rng.integers(0, 110)), "floor": round(rng.uniform(0, 0.1), 2)}
        | {"demand_mw": int(rng.integers(*(330, 400) if h % 2 == seed % 2 else (180, 260)))}
        | {"wind": round(rng.uniform(*(0.1, 0.4) if h % 2 == seed % 2 else (0.5, 1)), 2)}
        for h in range(hours)
    ]
    settings = {"surrogate.levels": None} | change.get("settings", {}) | (settings or {})
    return make(settings, units=units + change.get("more", []), profiles=profiles)


def assert_audited(found):
    assert found.audit.breaches == ()
    assert found.audit.cost_per_h == pytest.approx(found.cost_per_h, rel=1e-6)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_equals_enumeration(make, name, seed):
    change = FAMILIES[name]
    study = build(make, change, seed, 3 if "more" in change else 4)
    found = jaxdrsc.schedule(study, "none", gap=1e-8)
    assert (found.status, found.cost_per_h) == ("optimal", pytest.approx(cheapest_fleet(study)))
    assert_audited(found)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_changes_the_cost_in_one_of_those_systems(make, name):
    change = FAMILIES[name]
    plain = {"settings": {"schedule.shed_cost": 30}} if name == "no shedding" else {}
    costs = [
        [jaxdrsc.schedule(build(make, c, seed), "none").cost_per_h for c in (change, plain)]
        for seed in range(2)
    ]
    assert np.abs(np.diff(costs)).max() > 1


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "grid-following storage"])
def test_under_the_true_index(make, name):
    study = build(make, FAMILIES[name], 1, 3, {"stability.limit": 2.5})

    @functools.cache
    def most_wind(online):
        return oracles.gscr(study, online, [260], study.uncertainty.mean) / 2.5

    found = jaxdrsc.schedule(study, "exact-nominal", gap=1e-6)
    assert found.status == "optimal"
    assert found.cost_per_h == pytest.approx(cheapest_fleet(study, most_wind), rel=1e-5)
    assert_audited(found)


def everything(*stores):
    return {
        "A": {"ramp_up_mw_per_h": 90, "ramp_down_mw_per_h": 110},
        "B": CURVE
        | {
            "startup_costs": "1:100 2:900 4:2500",
            "initial_h": -3,
            "shutdown_cost": 50,
            "start_limit_mw": 70,
            "stop_limit_mw": 50,
        },
        "import": {"min_profile": "floor"},
        "more": [STORE | LOSSES | store for store in stores],
        "settings": {"schedule.reserve_profile": "spare", "schedule.reserve_respects_ramps": True},
    }


BOTH = everything({"kind": "gfl"}, {"name": "T", "kind": "gfm", "x_pu": 0.4, "no_load_cost": 30})


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", ["robust", "exact"])
@pytest.mark.slow
def test_all_together_with_scenarios(make, case):
    tree = {
        "scenarios.quantiles": [0.2, 0.8],
        "scenarios.wind_error": 0.4,
        "scenarios.demand_error": 0.1,
    }
    study = build(
        make, BOTH, 0, 4, tree | {"scenarios.branch_hours": [1, 2], "surrogate.samples": 500}
    )
    found = jaxdrsc.schedule(study, case, gap=1e-3, time_limit=60)
    assert found.safe
    assert_audited(found)
    assert jaxdrsc.audit_schedule(study, found.to_frame(scenarios=True)).breaches == ()


def test_rolling_carries_levels_hours_off_and_reserve(make):
    study = build(make, BOTH, 1, 7)
    whole = jaxdrsc.schedule(study, "none", gap=0)
    in_view, short = (
        jaxdrsc.schedule(study.with_settings({"schedule.window_h": hours}), "none", gap=0)
        for hours in (7, 2)
    )
    assert in_view.cost_per_h == pytest.approx(whole.cost_per_h)
    assert short.cost_per_h >= whole.cost_per_h
    for found in (in_view, short):
        assert_audited(found)


def test_a_charging_inverter_counts_as_no_output(make):
    study = build(make, FAMILIES["grid-following storage"], 0, 4, {"stability.limit": 2.5})
    found = jaxdrsc.schedule(study, "exact-nominal")
    assert (found.power_mw[:, -1] < -1).any()
    for online, power, index in zip(
        found.online, found.power_mw, found.hourly()["index"], strict=True
    ):
        given = power[-2:].clip(0)
        assert index == pytest.approx(
            oracles.gscr(study, online[:2], given, study.uncertainty.mean)
        )
        assert index >= 2.5


def test_storage_links_the_prices_of_two_hours(make):
    store = STORE | LOSSES | {"kind": "gfl", "energy_mwh": 500, "initial_mwh": 0, "charge_mw": 90}
    profiles = [{"hour": h, "demand_mw": mw, "wind": 0} for h, mw in enumerate([100, 220])]
    found = jaxdrsc.schedule(make(units=[BASE, BACKUP, WIND, store], profiles=profiles), "none")
    np.testing.assert_allclose(found.hourly().energy_price, [20, 20 / 0.9 / 0.85 + 2])


def test_demand_by_area_equals_a_network_with_those_loads_in_each_hour(make):
    branches = [(*b[:3], 70 * (b[:2] == (1, 2)), *b[4:]) for b in BRANCHES]
    units, settings = [BASE, PEAKER, BACKUP | {"bus": 5}, WIND], {"schedule.line_limits": True}
    rows = [
        {"hour": h, "demand_mw": 250, "wind": 0.2, "East": east} for h, east in enumerate([30, 200])
    ]
    areas = settings | {"schedule.demand_areas": {"East": [4, 5]}}
    found = jaxdrsc.schedule(
        make(areas, units=units, network=matpower(LOADS, branches), profiles=rows), "none", gap=0
    )
    assert_audited(found)
    costs = []
    for row in rows:
        rest = 250 - row["East"]
        network = matpower({1: 0, 2: rest / 3, 3: 2 * rest / 3, 4: 0, 5: row["East"]}, branches)
        alone = jaxdrsc.schedule(
            make(settings, units=units, network=network, profiles=[row]), "none", gap=0
        )
        np.testing.assert_allclose(
            found.prices().loc[row["hour"]], alone.prices().loc[0], rtol=1e-6
        )
        costs.append(alone.cost_per_h)
    assert found.cost_per_h == pytest.approx(np.mean(costs))
    assert np.ptp(costs) > 100


def calm(demand):
    return [{"hour": h, "demand_mw": mw, "wind": 0} for h, mw in enumerate(demand)]


@pytest.mark.parametrize("shedding", [True, False])
def test_a_rolling_run_never_sheds_to_refill_a_store(make, shedding):
    units = [
        machine("A", 1, 0.1, p_max_mw=100, marginal_cost=10),
        WIND,
        STORE | {"kind": "gfl", "energy_mwh": 100, "marginal_cost": 0},
    ]
    settings = {"schedule.window_h": 2, "schedule.allow_shedding": shedding}
    found = jaxdrsc.schedule(make(settings, units=units, profiles=calm([120, 120, 50, 50])), "none")
    assert found.cost_per_h == pytest.approx(10 * 340 / 4)
    assert_audited(found)


@pytest.mark.parametrize("order", [1, -1])
def test_reserve_that_another_unit_can_hold_does_not_forbid_a_stop(make, order):
    dear = PEAKER | {"stop_limit_mw": 25, "initial_h": 1, "min_up_h": 2, "initial_mw": 25}
    settings = {
        "schedule.reserve_mw": 10,
        "schedule.reserve_respects_ramps": True,
        "schedule.window_h": 1,
    }
    found = jaxdrsc.schedule(
        make(settings, units=[BASE, dear, WIND][::order], profiles=calm([100] * 3)), "none"
    )
    assert found.online[:, 1].tolist() == [1, 0, 0]
    assert_audited(found)


def test_an_unknown_earlier_output_does_not_limit_the_first_reserve(make):
    settings = {"schedule.reserve_mw": 50, "schedule.reserve_respects_ramps": True}
    study = make(settings, units=[BASE | {"ramp_mw_per_h": 20}, WIND], profiles=calm([100]))
    assert jaxdrsc.schedule(study, "none").cost_per_h == pytest.approx(2000)
