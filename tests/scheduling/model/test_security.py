from functools import partial

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.study.outages import INTACT
from tests.support.outaged import (
    cheapest_hour,
    fault_level_after,
    index_after,
    least_within,
    ragged,
)
from tests.support.systems import changed

SECURE = {"security.outages": "all", "security.limit": 1.5}
CERTAIN = {"uncertainty.cv": 0}


def solved(study, case):
    found = jaxdrsc.schedule(study, case, gap=1e-7)
    assert found.status == "optimal" and not found.audit.breaches
    return found


@pytest.mark.parametrize(("case", "cost"), [("exact-nominal", 315_076.0), ("exact", 319_227.6)])
def test_the_39_bus_references(bundled, case, cost):
    found = jaxdrsc.schedule(bundled("ieee39").with_settings(SECURE), case)
    assert found.cost_per_h == pytest.approx(cost, rel=1e-6)
    assert found.safe == (case == "exact") == (found.audit.proven_outage_index >= 1.5)


@pytest.mark.parametrize("seed", range(3))
def test_the_secure_optimum_equals_enumeration(make, seed):
    study = make(SECURE | CERTAIN | {"security.limit": 1.5 + seed / 2}, **ragged(seed))
    cost = solved(study, "exact").cost_per_h
    assert cost == pytest.approx(cheapest_hour(study), rel=2e-6)
    assert cost > 1.01 * solved(study.with_settings(dict.fromkeys(SECURE)), "exact").cost_per_h


def test_a_lone_machine_carries_no_wind(make):
    units = [unit for unit in changed(A={"p_max_mw": 400}) if unit["name"] not in "BC"]
    study = make({"security.outages": "sources"}, units=units)
    for case in ("exact", "nominal", "robust"):
        found = solved(study, case)
        assert found.safe and not found.hourly().wind_mw.any()


@pytest.mark.parametrize("seed", range(2))
def test_emergency_flows_equal_a_power_flow_for_each_outage(make, seed):
    settings = {"security.outages": "branches", "schedule.line_limits": True}
    study = make(settings | {"security.emergency_ratings": 1.1}, **ragged(seed, rating_mw=120))
    found, cost = solved(study, "none"), cheapest_hour(study, is_stable=False)
    assert found.cost_per_h == pytest.approx(cost, rel=2e-6)
    plain = solved(study.with_settings({"security.emergency_ratings": None}), "none")
    assert plain.cost_per_h < 0.999 * cost
    assert {b.constraint for b in jaxdrsc.audit_schedule(study, plain).breaches} == {
        "emergency rating"
    }


RULES = {
    "inertia_mws": {"rules.inertia_mws": 5700},
    "rocof_hz_per_s": {"rules.rocof_hz_per_s": 2.0, "rules.frequency_hz": 50},
    "non_synchronous_share": {"rules.non_synchronous_share": 0.3},
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("case", ["none", "exact-nominal"])
def test_a_rule_equals_enumeration_and_is_audited(make, rule, case):
    free = make(CERTAIN, **ragged(0))
    study = free.with_settings(RULES[rule])
    found = solved(study, case)
    assert found.cost_per_h == pytest.approx(cheapest_hour(study, case != "none"), rel=2e-6)
    assert found.rules().binds.all()
    audit = jaxdrsc.audit_schedule(study, solved(free, "none"))
    assert len(audit.breaches) == 1 and not audit.passed


@pytest.mark.parametrize("rule", ["rocof_hz_per_s", "non_synchronous_share"])
def test_a_rule_s_price_equals_a_difference(make, rule):
    study, key = make(RULES[rule], **ragged(0)), f"rules.{rule}"
    found, step = solved(study, "none"), 1e-4
    stricter = solved(study.with_settings({key: RULES[rule][key] - step}), "none")
    units = step * (100 if rule == "non_synchronous_share" else 1)
    expected = (stricter.cost_per_h - found.cost_per_h) / units
    assert found.rules().price[0] == pytest.approx(expected, rel=1e-3) and expected > 0


def test_the_fault_level_holds_at_the_worst_reactances_after_each_outage(make):
    asked, radius = {3: 330.0, 10: 135.0}, np.sqrt(19)
    settings = {"security.outages": ["G0", "base", "3-4", "1-2"], "rules.fault_level_mva": asked}
    study = make(settings, **ragged(0))

    def level(online):
        # No reactance rises by a quarter, so only a level under 1.25 times the rule can break it.
        return min(
            least_within(study, radius, partial(fault_level_after, study, outage, online, bus), 1)
            / mva
            for outage in (INTACT, *study.outages)
            for bus, mva in asked.items()
            if fault_level_after(study, outage, online, bus, study.uncertainty.mean) < 1.25 * mva
        )

    found = solved(study, "none")
    row = found.rules().iloc[0]
    assert row.value / row.limit == pytest.approx(level(found.online[0, :4]), rel=1e-7)
    cost = cheapest_hour(study, False, lambda online: level(online) >= 1)
    assert found.cost_per_h == pytest.approx(cost, rel=2e-6)
    assert cost > cheapest_hour(study, False) + 100 and row.binds and row.relaxed_price > 0


@pytest.mark.parametrize("case", ["none", "exact", "nominal"])
def test_a_fault_level_out_of_reach_names_the_outage_and_the_hour(make, case):
    tables = ragged(0, hours=3)
    tables["units"][1] |= {"profile": "repair"}
    tables["profiles"] = [row | {"repair": int(row["hour"] != 1)} for row in tables["profiles"]]
    study = make({"security.outages": ["G1", "4-8"]}, **tables)
    worst = least_within(
        study, np.sqrt(19), partial(fault_level_after, study, study.outages[0], [1, 0, 1, 1], 6)
    )
    found = jaxdrsc.schedule(
        study.with_settings({"rules.fault_level_mva": {6: 1.02 * worst}}), case
    )
    assert found.status == "infeasible" and "hour 1 is the first" in found.plan.message
    assert "secured against the outage of G1" in found.plan.message
    assert f"bus 6 has {worst:,.0f} of" in found.plan.message


def test_output_that_cannot_be_curtailed_names_the_outage_and_the_hour(make):
    tables = ragged(0, hours=2)
    tables["units"][-1] |= {"min_profile": "floor"}
    tables["profiles"] = [row | {"floor": 0.4 * row["hour"]} for row in tables["profiles"]]
    settings = {
        "security.outages": ["4-8", "base", "G0"],
        "security.limit": 30,
        "stability.limit": 1,
    }
    free = make(settings | CERTAIN, **tables)
    point = np.ones(4), [0, 0, 0, 0.4 * free.farms[-1].p_max_mw], free.uncertainty.mean
    values = {outage.name: index_after(free, outage, *point) for outage in free.outages}
    found = jaxdrsc.schedule(
        free.with_settings({"security.limit": 1.01 * min(values.values())}), "exact"
    )
    assert found.status == "infeasible" and found.plan.message.startswith("hour 1 is the first")
    assert found.plan.message.endswith(f"the outage of {min(values, key=values.get)}")
