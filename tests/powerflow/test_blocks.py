"""Hours that are dispatched apart, against all hours at once."""

import pytest

import jaxdrsc
from jaxdrsc.powerflow import blocks
from tests.support.ac_grids import UNITS, lossy
from tests.support.systems import changed, hours

DAY = hours([200, 330, 210, 215, 340, 335], [0.9, 0.15, 0.75, 0.7, 0.2, 0.3])
RUNNING = changed(UNITS, B={"must_run": True, "ramp_mw_per_h": ""}, C={"must_run": True})
STORE = {"name": "S", "kind": "gfl", "bus": 3, "p_max_mw": 30, "energy_mwh": 60}
KINDS = {
    "free": (RUNNING, {}, 1),
    "ramps": (changed(RUNNING, A={"ramp_mw_per_h": 110}), {}, 2),
    "a store": ([*RUNNING, STORE], {}, 6),
    "scenarios": (RUNNING, {"scenarios.quantiles": [0.2, 0.8], "scenarios.wind_error": 0.2}, 1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_blocks_give_the_cost_and_the_prices_of_the_whole(make, monkeypatch, kind):
    (units, more, longest), sizes, real = KINDS[kind], [], blocks.solve_optimal
    settings = {"schedule.ac": True, "schedule.line_limits": True, "stability.limit": 2.5} | more
    study = make(settings, units=units, profiles=DAY, network=lossy({(1, 2): 120}))
    whole = jaxdrsc.schedule(study, "exact")

    def solve(grid, problem, z, voltage, *rest):
        sizes.append(len(voltage))
        return real(grid, problem, z, voltage, *rest)

    monkeypatch.setattr(blocks, "_LEAST_NODES", 0)
    monkeypatch.setattr(blocks, "solve_optimal", solve)
    apart = jaxdrsc.schedule(study, "exact")
    assert apart.safe and apart.cost_per_h == pytest.approx(whole.cost_per_h, rel=1e-4)
    assert apart.record.energy_price == pytest.approx(whole.record.energy_price, abs=0.5)
    assert max(sizes) == 1 if longest == 1 else longest <= max(sizes)


@pytest.mark.slow
def test_other_processes_give_the_same_and_are_counted(make, monkeypatch):
    study = make({"schedule.ac": True}, units=RUNNING, profiles=DAY, network=lossy())
    monkeypatch.setattr(blocks, "_LEAST_NODES", 0)
    alone = jaxdrsc.schedule(study, "exact")
    monkeypatch.setattr(blocks, "_NODES_FOR_WORKERS", 0)
    shared = jaxdrsc.schedule(study, "exact")
    assert shared.cost_per_h == pytest.approx(alone.cost_per_h, rel=1e-6)
    assert shared.solvers["ipopt"]["calls"] == alone.solvers["ipopt"]["calls"] >= 6


def test_hours_that_share_a_ramp_stay_apart_and_keep_to_it(make, monkeypatch):
    settings, sizes, real = {"schedule.ac": True}, [], blocks.solve_optimal
    study = make(settings, units=KINDS["ramps"][0], profiles=DAY, network=lossy())
    whole = jaxdrsc.schedule(study, "exact")
    monkeypatch.setattr(blocks, "_LEAST_NODES", 0)
    monkeypatch.setattr(blocks, "_NODES_FOR_SHARING", 0)
    monkeypatch.setattr(blocks, "solve_optimal", lambda *a: sizes.append(len(a[3])) or real(*a))
    apart = jaxdrsc.schedule(study, "exact")
    assert apart.safe and max(sizes) == 1
    assert abs(apart.power_mw[1:, 0] - apart.power_mw[:-1, 0]).max() == pytest.approx(110, abs=2)
    assert 0.9999 * whole.cost_per_h <= apart.cost_per_h <= 1.02 * whole.cost_per_h
