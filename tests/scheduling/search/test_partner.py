import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.scheduling.search import partner
from jaxdrsc.scheduling.search.solvers import highs
from jaxdrsc.scheduling.search.solvers.answer import FAILED
from tests.support.random_grids import machine
from tests.support.systems import hours


@pytest.fixture
def study(make):
    rng = np.random.default_rng(4)
    units = [{"name": "W", "kind": "gfl", "bus": 4, "p_max_mw": 500, "profile": "wind"}]
    for g, size in enumerate(rng.integers(40, 200, 16).tolist()):
        limits = {"p_max_mw": size, "p_min_mw": size // 2, "min_up_h": g % 5}
        costs = {"marginal_cost": 20 + 3 * g, "no_load_cost": 6 * size, "startup_cost": 20 * size}
        units.append(machine(f"G{g}", 1 + g % 5, 0.2, **limits, **costs))
    profiles = hours(rng.integers(700, 1500, 8), rng.random(8).round(2))
    return make({"surrogate.levels": None}, units=units, profiles=profiles)


def test_with_a_partner_from_the_start_highs_reaches_the_optimum_of_scip(study, monkeypatch):
    best = jaxdrsc.schedule(study, "none", solver="scip", gap=1e-6).cost_per_h
    monkeypatch.setattr(partner, "_ALONE_S", 1e-4)
    monkeypatch.setattr(highs, "_MANY_INTEGERS", 0)
    found = jaxdrsc.schedule(study, "none", gap=1e-6)
    assert found.status == "optimal" and found.cost_per_h == pytest.approx(best, rel=2e-6)


def test_the_partner_gives_highs_a_whole_solution(study, monkeypatch):
    solve, given = highs.solve, []

    def idle(program, request):
        if request.exchange is None:
            return solve(program, request)
        while not (request.exchange.offered or request.stop()):
            partner.wait([partner.Future()], 0.01)
        given.append((program, request.exchange.offered[0]))
        return FAILED

    monkeypatch.setattr(partner, "_ALONE_S", 1e-4)
    monkeypatch.setattr(highs, "solve", idle)
    monkeypatch.setattr("jaxdrsc.scheduling.search.strategy._branch_and_improve", lambda _: None)
    found = jaxdrsc.schedule(study, "none", gap=0, time_limit=60)
    ((program, x),) = given
    rows = program.matrix @ x
    assert (rows >= program.least - 1e-6).all() and (rows <= program.most + 1e-6).all()
    np.testing.assert_allclose(x[program.integer], x[program.integer].round(), atol=1e-9)
    assert found.audit.breaches == () and found.status == "time_limit"


@pytest.mark.parametrize("seed", [0, 1])
def test_counts_and_then_machines_reach_the_optimum_of_scip(make, monkeypatch, seed):
    """Machines of one size differ in costs and ramps, so that counts alone may leave a gap."""
    rng = np.random.default_rng(seed)
    units = [{"name": "W", "kind": "gfl", "bus": 4, "p_max_mw": 500, "profile": "wind"}]
    for g, size in enumerate([60, 110, 170] * 4):
        limits = {"p_max_mw": size, "p_min_mw": size // 2, "min_up_h": 1 + g % 3, "min_down_h": 2}
        costs = {"marginal_cost": 20 + 3 * g, "no_load_cost": 6 * size, "startup_cost": 20 * size}
        ramp = {"ramp_mw_per_h": size * rng.uniform(0.5, 1)}
        units.append(machine(f"G{g}", 1 + g % 5, 0.2, **limits, **costs, **ramp))
    profiles = hours(rng.integers(600, 1200, 8), rng.random(8).round(2))
    study, turns = make({"surrogate.levels": None}, units=units, profiles=profiles), []
    best, run = jaxdrsc.schedule(study, "none", solver="scip", gap=1e-6), partner.Partnered._run
    monkeypatch.setattr(partner, "_MANY_STATUSES", 0)
    monkeypatch.setattr(
        partner.Partnered, "_run", lambda *args: turns.append(args[1]) or run(*args)
    )
    found = jaxdrsc.schedule(study, "none", gap=1e-6)
    assert len(turns[0].counted.program.integer) == 3 * 8
    assert found.status == "optimal" and found.audit.breaches == ()
    assert found.cost_per_h == pytest.approx(best.cost_per_h, rel=2e-6)
    assert found.plan.bound_per_h <= best.cost_per_h * (1 + 1e-9)


def test_choosing_machines_stops_when_the_search_is_ended(study, monkeypatch):
    choose, stops = partner.Partnered._choose_machines, []

    def solve(program, request):
        searches[0].end()
        stops.append(request.stop())
        return FAILED

    def interrupted(self, *arguments):
        searches.append(self.search)
        monkeypatch.setattr(highs, "solve", solve)
        choose(self, *arguments)
        raise KeyboardInterrupt

    searches = []
    for name, value in {"_MANY_STATUSES": 0, "_FEW_COUNTS": 2, "_ALONE_S": 60}.items():
        monkeypatch.setattr(partner, name, value)
    monkeypatch.setattr(partner.Partnered, "_choose_machines", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxdrsc.schedule(study, "none", gap=1e-6)
    assert stops == [True]
