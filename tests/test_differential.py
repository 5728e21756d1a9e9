"""Features switched on at random, against one plain MILP."""

import os

import numpy as np
import pytest

import jaxdrsc
from tests.support.outaged import ragged
from tests.support.plain_milp import PlainMilp, broken_rules, least_multiple
from tests.support.systems import changed

K = np.sqrt(19)
FEATURES = (
    "storage",
    "rolling",
    "scenarios",
    "outages",
    "rules",
    "correlation",
    "lines",
    "one group",
    "withstand",
)


def random_study(make, seed):
    rng = np.random.default_rng([seed, 18])
    on = {name for name in FEATURES if rng.random() < 0.45}
    parts, settings = ragged(seed, hours=3), {"uncertainty.cv": rng.choice([0.04, 0.08])}
    slow = {"startup_cost": 900, "min_up_h": 2, "min_down_h": 2}
    parts["units"] = changed(parts["units"], G0=slow, G2={"startup_cost": 300})
    if "one group" in on:
        together = {f"F{f}": {"group": "all", "profile": "p0"} for f in range(4)}
        parts["units"] = changed(parts["units"], **together)
    if "storage" in on:
        size = {"p_max_mw": 60, "energy_mwh": 100, "initial_mwh": 40, "charge_efficiency": 0.9}
        parts["units"].append({"name": "S", "kind": "gfl", "bus": 3, "marginal_cost": 1} | size)
    if "rolling" in on:
        settings["schedule.window_h"] = int(rng.integers(1, 4))
    elif "scenarios" in on:
        errors = {"scenarios.wind_error": [0.2, -0.3], "scenarios.demand_error": [-0.1, 0.15]}
        settings |= errors | {"scenarios.quantiles": [0.25, 0.75]}
    if "outages" in on:
        settings["security.outages"] = rng.choice(
            ["G0", "G2", "2-4", "1-5", "3-6", "4-5"], 3, replace=False
        )
    if "rules" in on:
        rules = {
            "fault_level_mva": {int(rng.integers(2, 6)): float(rng.integers(300, 600))},
            "inertia_mws": parts["units"][0]["inertia_s"] * 900 + 300,
            "rocof_hz_per_s": float(rng.uniform(8, 14)),
            "non_synchronous_share": float(rng.uniform(0.25, 0.5)),
        }
        settings |= {f"rules.{key}": value for key, value in rules.items() if rng.random() < 0.6}
        settings["rules.frequency_hz"] = 50
    if "correlation" in on:
        settings["uncertainty.correlation"] = rng.choice([-0.19, 0.6])
    if "lines" in on:
        settings["uncertainty.lines"] = [{"from_bus": 2, "to_bus": 4}, {"from_bus": 4, "to_bus": 8}]
    limit = 2.0
    if "withstand" in on:
        limit, other = 1.0, {"converter": rng.choice(["a", "b"]), "stays_connected": "no"}
        stays = {"converter": "a", "stays_connected": str(rng.random() < 0.3)}
        parts["units"] = changed(parts["units"], F0=other, F3=stays)
        settings |= {"stability.index": "withstand", "stability.converter": "a"}
        settings["converters"] = {
            "a": {"withstand_scr": 1.8, "withstand_scr_idle": 0.7, "cv": 0.03},
            "b": {"withstand_scr": 2.5, "withstand_scr_idle": 1.4, "cv": 0.06},
        }
    return make(settings | {"security.limit": limit * rng.choice([0.7, 1.0])}, **parts)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXDRSC_SEEDS", 12))))
def test_costs_prices_and_verdicts(make, seed):
    study = random_study(make, seed)
    case, radius = [("exact", K), ("exact-nominal", 0.0), ("exact", K), ("none", None)][seed % 4]
    schedule, plain = jaxdrsc.schedule(study, case, gap=1e-7), PlainMilp(study, radius, K)
    optimum, window_h = plain.solve(), study.settings.schedule.window_h
    if optimum == np.inf:
        assert schedule.status == "infeasible"
        return
    online, power_mw = schedule.record.online, schedule.record.power_mw
    if (window_h or 3) == 3:
        assert schedule.cost_per_h == pytest.approx(optimum, rel=2e-5)
    assert schedule.cost_per_h >= plain.solve(online) * (1 - 2e-5) >= optimum * (1 - 4e-5)

    if not window_h:
        node, step_mw = len(online) - 1, 0.05
        more_mw = step_mw * (np.arange(len(online)) == node) * np.array([[0], [1], [2]])
        costs = np.array([plain.solve(online, more) for more in (-more_mw[2], *more_mw)])
        slopes = np.diff(costs) / step_mw / [2, 1, 1] / schedule.record.weight[node]
        price = schedule.record.energy_price[node, 0]
        assert slopes[0] - 0.2 <= price <= slopes[1] + 0.2
        assert abs(slopes[2] - slopes[1]) > 0.1 or price == pytest.approx(slopes[1], abs=0.2)

    audit, least = schedule.audit, least_multiple(study, online, power_mw, K)
    proven = [
        audit.proven_index / study.limit,
        (audit.proven_outage_index or np.inf) / study.security_limit,
    ]
    assert least * (1 - 2e-3) <= min(proven) <= least * (1 + 1e-7)
    assert audit.breaches == () and not broken_rules(study, online, power_mw, K)
    assert case != "exact" or (schedule.safe and least >= 1 - 1e-7)
    assert least >= 1 - 1e-4 or not schedule.holds_for_ambiguity_set
    assert least_multiple(study, online, power_mw, 0.0) >= 0.98 or not schedule.safe

    free = jaxdrsc.schedule(study.with_settings({"rules": None}), "none")
    breaches = jaxdrsc.audit_schedule(study, free).breaches
    expected = broken_rules(study, free.record.online, free.record.power_mw, K)
    assert {breach.constraint for breach in breaches} == expected
