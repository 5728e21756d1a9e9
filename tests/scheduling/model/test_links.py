"""Links and islands in the linear model, against enumeration and closed forms."""

import numpy as np
import pytest

import jaxdrsc
from tests.support.linked import CABLE, LINES, UNITS, cheapest_hour, linked_study, machine
from tests.support.systems import changed, hours

CERTAIN = {"uncertainty.cv": 0}


@pytest.mark.parametrize("seed", range(4))
def test_an_hour_costs_what_an_enumeration_finds(tmp_path, seed):
    rng = np.random.default_rng(seed)
    units = [u | {"marginal_cost": rng.uniform(10, 90)} if "x_pu" in u else u for u in UNITS]
    link = CABLE | {"efficiency": rng.choice([0.9, 1.0]), "marginal_cost": rng.choice([0, 3])}
    lines = [(*line, 70) if i in (1, 4) and seed % 2 else line for i, line in enumerate(LINES)]
    demand, wind, limit = rng.uniform(150, 400), rng.random(), rng.uniform(1.5, 3.5)
    tripped = ["A", "C"] * (seed > 1)
    settings = CERTAIN | {"stability.limit": limit, "schedule.line_limits": True}
    settings |= {"security.outages": tripped or "none"}
    parts = {"units": units, "profiles": hours([demand], [wind]), "lines": lines}
    study = linked_study(tmp_path, settings, [link], **parts)
    for case, held in (("none", 0), ("exact", limit)):
        found = jaxdrsc.schedule(study, case)
        expected = cheapest_hour(units, link, demand, wind, held, lines, tripped)
        assert found.cost_per_h == pytest.approx(expected, rel=2e-4) and not found.audit.breaches
        assert found.audit.cost_per_h == pytest.approx(found.cost_per_h, rel=1e-6)
    assert found.safe


def test_a_terminal_needs_strength_as_it_draws(tmp_path):
    """Behind 0.25 p.u. a terminal may pass 200 MW at a ratio of 2, whichever way."""
    units = [machine("A", 1, 0.01, 50, p_max_mw=900), machine("C", 11, 0.15, 10, p_max_mw=900)]
    link = CABLE | {"from_bus": 1, "to_bus": 12, "p_min_mw": -400, "efficiency": 0.9}
    parts = {"loads": {1: 1, 11: 0, 12: 0}, "lines": [(11, 12, 0.1)]}
    study = linked_study(
        tmp_path, CERTAIN, [link], units=units, profiles=hours([500], [0]), **parts
    )
    found = jaxdrsc.schedule(study, "exact")
    assert found.safe and found.links().flow_mw[0] == pytest.approx(-200, abs=1e-3)
    assert found.cost_per_h == pytest.approx(600 + 200 * 10 + 320 * 50)
    assert found.prices().iloc[0].tolist() == pytest.approx([50, 10, 10])
    assert not jaxdrsc.schedule(study, "none").safe


def test_a_link_burns_no_surplus_by_running_both_ways(tmp_path):
    units = changed(UNITS, A={"must_run": True, "p_min_mw": 200}, C={"must_run": True})
    link = CABLE | {"efficiency": 0.5, "p_min_mw": -900, "p_max_mw": 900}
    for demand, outcome in ((140, "infeasible"), (160, "optimal")):
        study = linked_study(tmp_path, None, [link], units=units, profiles=hours([demand], [0]))
        # The islands have 0.4 and 0.6 of demand, so (200 − 0.4·d)/2 + 20 ≤ 0.6·d needs d ≥ 150.
        assert jaxdrsc.schedule(study, "none").outcome == outcome


def test_a_neighbour_is_paid_its_price_of_the_hour_also_in_a_rolling_run(tmp_path):
    link = {"name": "Tie", "from_bus": "", "to_bus": 1, "p_min_mw": -50, "p_max_mw": 80}
    link |= {"efficiency": 0.8, "marginal_cost": 2, "price_profile": "Price", "kind": "lcc"}
    profiles = [
        h | {"price": p} for h, p in zip(hours([100] * 3, [0] * 3), (-7, 18, 58), strict=True)
    ]
    parts = {"units": [machine("A", 1, 0.01, 20, must_run=True)], "profiles": profiles}
    parts |= {"loads": {1: 1, 2: 0}, "lines": [(1, 2, 0.1)]}
    for window in (None, 2):
        study = linked_study(tmp_path, {"schedule.window_h": window}, [link], **parts)
        found = jaxdrsc.schedule(study, "exact")
        assert found.safe and found.links().flow_mw.tolist() == pytest.approx([80, 0, -50])
        expected = 300 + (36 * 20 - 80 * 5 + 100 * 20 + 150 * 20 - 40 * 60) / 3
        assert [found.cost_per_h, found.audit.cost_per_h] == pytest.approx([expected] * 2)


def test_an_island_with_no_source_online_leaves_the_others_index(tmp_path):
    study = linked_study(tmp_path)
    index, p = jaxdrsc.stability_index(study), study.uncertainty.mean
    alone = 100 / (0.08 + 1 / (1 / 0.15 + 1 / 0.16)) / 90
    assert index([1, 0, 0, 0], [0, 90, 0], p) == pytest.approx(alone, rel=1e-7)
    assert index([1, 0, 0, 0], [0, 90, 1], p) < 1e-5


def test_a_forming_terminal_carries_an_island_until_its_link_trips(tmp_path):
    link = CABLE | {"to_kind": "gfm", "x_own_pu": 0.2, "rating_mva": 250}
    parts = {"units": [*UNITS[:2], UNITS[-1]], "loads": {1: 0, 2: 1, 3: 0, 11: 0, 12: 0, 13: 0}}
    study = linked_study(tmp_path, CERTAIN, [link], profiles=hours([300], [1]), **parts)
    found = jaxdrsc.schedule(study, "exact")
    assert found.safe and found.links().flow_mw[0] == pytest.approx(-150)
    secure = jaxdrsc.schedule(study.with_settings({"security.outages": "links"}), "exact")
    assert secure.safe and secure.power_mw[0, 2] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    "rules",
    [
        {"inertia_mws": 1500},
        {"rocof_hz_per_s": 2.5, "frequency_hz": 50},
        {"non_synchronous_share": 0.3},
    ],
)
def test_rules_on_frequency_hold_in_each_island(tmp_path, rules):
    units = [u | {"inertia_s": 4, "rating_mva": 300} if "x_pu" in u else u for u in UNITS]
    plain = linked_study(tmp_path, units=units)
    study = plain.with_settings({f"rules.{key}": value for key, value in rules.items()})
    found = jaxdrsc.schedule(study, "none")
    assert not found.audit.breaches
    for own in ([0, 1, 5], [2, 3, 4, 6]):
        power, stored = found.power_mw[:, own], 1200 * found.online[:, own] * (np.array(own) < 4)
        left = stored.sum(axis=1, keepdims=True) - stored
        assert (stored.sum(axis=1) >= rules.get("inertia_mws", 0)).all()
        assert (50 * np.abs(power) <= 2 * rules.get("rocof_hz_per_s", 1e9) * left + 1e-3).all() or (
            "rocof_hz_per_s" not in rules
        )
        share = rules.get("non_synchronous_share", 1)
        assert (power.clip(0)[:, 2:].sum(axis=1) <= share * power.clip(0).sum(axis=1) + 1e-4).all()
    assert jaxdrsc.audit_schedule(study, jaxdrsc.schedule(plain, "none").to_frame()).breaches


def test_the_audit_finds_power_that_no_link_carried(tmp_path):
    study = linked_study(tmp_path)
    table = jaxdrsc.schedule(study, "exact").to_frame()

    def breaches(**moves):
        moved = table.power_mw + table.unit.map(moves).fillna(0) * (table.hour == 0)
        return [
            str(b) for b in jaxdrsc.audit_schedule(study, table.assign(power_mw=moved)).breaches
        ]

    assert breaches() == []
    assert "generation in the island of bus 1 is 5.00 MW above" in breaches(A=5, W=-5)[0]
    assert "Cable at 3 gives" in breaches(**{"A": -5, "Cable at 3": 5})[0]


@pytest.mark.parametrize("case", ["nominal", "robust", "exact", "exact-joint"])
def test_each_case_holds_links_with_scenarios_outages_and_a_store(tmp_path, case):
    store = {"name": "S", "kind": "gfm", "bus": 13, "p_max_mw": 40, "x_pu": 0.6, "energy_mwh": 80}
    settings = {"scenarios.quantiles": [0.2, 0.8], "scenarios.wind_error": 0.2}
    settings |= {"security.outages": "all", "security.limit": 1.2, "schedule.reserve_fraction": 0.1}
    found = jaxdrsc.schedule(
        linked_study(tmp_path, settings, units=[*UNITS, store]), case, gap=0.01
    )
    assert not found.audit.breaches and (found.safe or case == "nominal")
    assert found.audit.cost_per_h == pytest.approx(found.cost_per_h, rel=1e-6)


def test_pumped_hydro_gives_strength_only_while_it_runs(make):
    """Its 0.2 p.u. halve the reactance that the farm sees, so the farm may give 500 MW for 250."""
    hydro = {"name": "P", "kind": "sg", "bus": 1, "p_max_mw": 100, "x_pu": 0.2, "energy_mwh": 1000}
    hydro |= {"p_min_mw": 40, "initial_mwh": 0, "final_mwh": 0}
    farm = {"name": "W", "kind": "gfl", "bus": 1, "p_max_mw": 600, "profile": "wind"}
    units = [machine("A", 1, 0.2, 50, must_run=True, p_min_mw=0, p_max_mw=600), hydro, farm]
    study = make(CERTAIN, units=units, profiles=hours([500], [1]))
    found = jaxdrsc.schedule(study, "exact")
    assert found.safe and found.power_mw[0] == pytest.approx([40, -40, 500], abs=1e-3)
    idle = found.to_frame().assign(power_mw=[0, 0, 500])
    assert "runs at 40 either way" in str(jaxdrsc.audit_schedule(study, idle).breaches)


def test_a_forming_terminal_gives_no_strength_while_its_link_is_out(tmp_path):
    link = CABLE | {"kind": "gfm", "x_own_pu": 0.2, "profile": "open"}
    day = [row | {"open": 1 - row["hour"]} for row in hours([260, 260], [1.0, 1.0])]
    found = jaxdrsc.schedule(linked_study(tmp_path, links=[link], profiles=day), "exact")
    online = found.to_frame().pivot(index="hour", columns="unit", values="online")
    assert found.safe and online["Cable at 13"].tolist() == [1, 0] and online.C[1] + online.D[1]
