"""Bounds by prices, against the MIP solver on the whole of a small fleet."""

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.scheduling.search import lagrangian, strategy
from tests.support.random_grids import machine
from tests.support.systems import hours


@pytest.mark.parametrize("seed", range(3))
def test_prices_give_a_true_bound_and_a_good_schedule(make, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    units = [{"name": "W", "kind": "gfl", "bus": 4, "p_max_mw": 500, "profile": "wind"}]
    for g in range(24):
        size, price = int(rng.integers(40, 200)), int(rng.integers(10, 90))
        limits = {
            "p_max_mw": size,
            "p_min_mw": size // 3,
            "ramp_mw_per_h": size // 2,
            "min_up_h": g % 4,
        }
        costs = {"marginal_cost": price, "no_load_cost": 4 * size, "startup_cost": 9 * size}
        units.append(machine(f"G{g}", 1 + g % 5, 0.2, **limits, **costs))
    settings = {"surrogate.levels": None, "schedule.reserve_fraction": 0.1}
    study = make(
        settings, units=units, profiles=hours(rng.integers(1300, 1900, 6), rng.random(6).round(2))
    )
    best = jaxdrsc.schedule(study, "none", gap=1e-6).cost_per_h

    monkeypatch.setattr(lagrangian, "_LARGE_FLEET", 10)
    monkeypatch.setattr(lagrangian, "_SAMPLED_UNITS", 8)
    for name in ("_solve_cone_relaxation", "_solve_whole_mip", "_branch_and_improve"):
        monkeypatch.setattr(strategy, name, lambda _: None)
    found = jaxdrsc.schedule(study, "none")
    assert found.audit.breaches == ()
    assert (
        0.98 * best
        < found.plan.bound_per_h
        <= best * (1 + 1e-6)
        <= found.cost_per_h * (1 + 2e-6)
        < 1.02 * best
    )
