"""Each solver call fails in turn, and the budget runs out at each in turn."""

import time
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.powerflow import blocks
from jaxdrsc.runtime import deadlines
from jaxdrsc.scheduling.search import conic, strategy
from jaxdrsc.scheduling.search.relaxation import Relaxed
from jaxdrsc.scheduling.search.solvers import highs
from jaxdrsc.scheduling.search.solvers.answer import FAILED
from tests.support.ac_grids import UNITS, lossy
from tests.support.outaged import ragged
from tests.support.random_grids import star

SOLVERS = (
    (highs, "solve", FAILED),
    (highs.WarmLp, "solve", FAILED),
    (strategy, "solve_cones", Relaxed(-np.inf)),
    (conic, "solve_cones", Relaxed(-np.inf)),
    (blocks, "solve_optimal", None),
)
TIGHT = {"stability.limit": 3}
LAX = {"stability.index": "withstand", "stability.converter": "damped", "stability.limit": 0.8}
STUDIES = {
    "none": ("none", TIGHT, {}),
    "exact": ("exact", TIGHT, {}),
    "robust": ("robust", TIGHT, {}),
    "margin": ("margin", TIGHT | {"surrogate.refine": False}, {}),
    "rolling": ("exact", TIGHT | {"schedule.window_h": 2}, {}),
    "joint": ("exact-joint", {}, star(2)),
    "pieces": ("robust", {"surrogate.samples": 200}, star(2)),
    "eigenvalues": ("exact", LAX, ragged(0, hours=1)),
    "ac": ("exact", {"schedule.ac": True}, {"units": UNITS, "network": lossy()}),
}
# Of a longer run, this many calls are picked evenly.
TURNS = 12


class Saboteur:
    """Of the numbered calls, `fails` says which fail, and `is_late` when the time is gone."""

    def __init__(self, monkeypatch):
        self.arm()
        clock = SimpleNamespace(monotonic=lambda: time.monotonic() + 1e6 * self.is_late(self.calls))
        monkeypatch.setattr(deadlines, "time", clock)
        for owner, name, failure in SOLVERS:
            monkeypatch.setattr(owner, name, self._counted(getattr(owner, name), failure))

    def arm(self, fails=lambda _: False, is_late=lambda _: False):
        self.calls, self.fails, self.is_late = 0, fails, is_late

    def _counted(self, real, failure):
        def solver(*arguments, **keywords):
            self.calls += 1
            return failure if self.fails(self.calls) else real(*arguments, **keywords)

        return solver


@pytest.fixture(params=STUDIES)
def sabotaged(request, make, monkeypatch):
    """A function that solves the study under some sabotage, its true result, and the turns."""
    (case, settings, parts), saboteur = STUDIES[request.param], Saboteur(monkeypatch)
    study = make(settings, **parts)

    def solve(**sabotage):
        saboteur.arm(**sabotage)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            schedule = jaxdrsc.schedule(study, case)
        return schedule, " ".join(str(one.message) for one in caught), saboteur.calls

    truth, _, calls = solve()
    assert truth.outcome in ("optimal", "feasible") and not truth.lacks_prices
    return solve, truth, np.unique(np.linspace(1, calls, TURNS, dtype=int)).tolist()


def assert_honest(schedule, warned, truth):
    """Other solvers may make up for one that failed. Whatever is claimed must then be true."""
    assert "infeasible" not in (schedule.outcome, schedule.status), schedule.plan.message
    if schedule.cost_per_h is None:
        assert (schedule.outcome, schedule.safe) == ("unknown", False) and schedule.plan.message
        return
    if schedule.outcome == "optimal":
        assert schedule.cost_per_h <= truth.cost_per_h * (1 + 3e-3 * bool(truth.pieces) + 2e-4)
        assert schedule.margin == truth.margin
    if schedule.plan.bound_per_h is not None and not schedule.surrogate:
        assert schedule.plan.bound_per_h <= truth.cost_per_h * (1 + 1e-6)
    if schedule.safe:
        assert jaxdrsc.audit_schedule(truth.audit.study, schedule.to_frame()).passed
    prices = schedule.prices().to_numpy()
    assert np.isnan(prices).any() <= ("left blank" in warned)
    if np.allclose(schedule.power_mw, truth.power_mw, atol=1e-6):
        known = ~np.isnan(prices)
        np.testing.assert_allclose(prices[known], truth.prices().to_numpy()[known], 1e-3, 1e-3)


def test_with_no_solver_nothing_is_known(sabotaged):
    schedule, *_ = sabotaged[0](fails=lambda _: True)
    assert (schedule.outcome, schedule.status, schedule.safe) == ("unknown", "time_limit", False)


@pytest.mark.parametrize("for_good", [False, True])
def test_each_solver_call_fails_in_turn(sabotaged, for_good):
    solve, truth, turns = sabotaged
    for turn in turns:
        schedule, warned, _ = solve(fails=lambda n, t=turn: n >= t if for_good else n == t)
        assert_honest(schedule, warned, truth)


def test_the_budget_runs_out_at_each_call_in_turn(sabotaged):
    solve, truth, turns = sabotaged
    for turn in turns:
        schedule, warned, calls = solve(is_late=lambda n, t=turn: n >= t)
        assert_honest(schedule, warned, truth)
        # No step has a clock of its own, so little more than the last resort follows.
        assert calls <= turn + 12
