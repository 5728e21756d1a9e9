"""A failure is never a proof, and neither the currency nor the cost of shedding matters."""

import itertools

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.scheduling.search import incumbent, strategy
from jaxdrsc.scheduling.search.relaxation import Relaxed
from jaxdrsc.scheduling.search.solvers import highs
from jaxdrsc.scheduling.search.solvers.answer import FAILED, Answer
from tests.support.random_grids import meshed
from tests.support.systems import TWO_GROUPS, UNITS, hours

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COSTS = ("no_load_cost", "marginal_cost", "startup_cost")


@pytest.fixture(params=[UNITS, TWO_GROUPS], ids=["one group", "two groups"])
def solved(request, make):
    study = make({"stability.limit": 3}, units=request.param)
    return study, jaxdrsc.schedule(study, "exact")


def assert_claims_nothing_false(found, best):
    assert found.status != "infeasible"
    if found.cost_per_h is not None:
        assert found.safe
        assert found.plan.bound_per_h <= best.cost_per_h * (1 + 1e-6)
        assert (found.status == "optimal") <= (found.cost_per_h <= best.cost_per_h * 1.0002)


def test_the_best_commitment_is_not_struck_out_when_its_dispatch_fails(solved, monkeypatch):
    (study, best), real = solved, incumbent.dispatch
    unlucky = best.online[:, study.is_source]

    def dispatch(problem, online, *more):
        return None if (online == unlucky).all() else real(problem, online, *more)

    monkeypatch.setattr(incumbent, "dispatch", dispatch)
    found = jaxdrsc.schedule(study, "exact", time_limit=3)
    assert found.status == "time_limit"
    assert_claims_nothing_false(found, best)


def test_no_dispatch_at_all_is_not_infeasibility(solved, monkeypatch):
    monkeypatch.setattr(incumbent, "dispatch", lambda *_: None)
    found = jaxdrsc.schedule(solved[0], "exact", time_limit=2)
    assert (found.status, found.cost_per_h) == ("time_limit", None)


@pytest.mark.parametrize("every", [1, 2, 7])
def test_a_linear_solver_that_says_unbounded(solved, monkeypatch, every):
    real, calls = highs.WarmLp._run, itertools.count(2)

    def run(self, deadline):
        broken = next(calls) // 2 % every == 0
        return highs._STATUS.kUnboundedOrInfeasible if broken else real(self, deadline)

    monkeypatch.setattr(highs.WarmLp, "_run", run)
    assert_claims_nothing_false(jaxdrsc.schedule(solved[0], "exact", time_limit=2), solved[1])


@pytest.mark.parametrize("case", ["none", "robust", "exact"])
def test_branch_and_cut_takes_over_from_failed_solvers(make, monkeypatch, case):
    study = make({"stability.limit": 3})
    best = jaxdrsc.schedule(study, case)
    monkeypatch.setattr(highs, "solve", lambda *_: FAILED)
    monkeypatch.setattr(strategy, "solve_cones", lambda *_: Relaxed(-np.inf))
    found = jaxdrsc.schedule(study, case)
    assert (found.status, found.cost_per_h) == ("optimal", pytest.approx(best.cost_per_h, rel=1e-4))


def test_a_bound_above_a_known_schedule_is_not_believed(make, monkeypatch):
    study, real = make(profiles=hours([290, 330, 420], [0.9, 0.15, 0.2])), highs.solve
    best = jaxdrsc.schedule(study, "none")

    def solve(program, request):
        dearer = real(
            program.with_rows(
                program.cost[None], 1.05 * real(program, request).bound - program.offset
            ),
            request,
        )
        return Answer(True, dearer.solutions, 2 * dearer.bound)

    monkeypatch.setattr(highs, "solve", solve)
    monkeypatch.setattr(strategy, "solve_cones", lambda *_: Relaxed(-np.inf))
    assert jaxdrsc.schedule(study, "none").cost_per_h == pytest.approx(best.cost_per_h, rel=1e-4)


SYSTEMS = {"one group": {"units": UNITS}, "six groups": meshed(1, 6, 4, 3)}


@pytest.mark.parametrize(
    ("system", "case"),
    [*itertools.product(SYSTEMS, ["none", "exact"]), ("one group", "robust")],
)
def test_any_currency_and_shedding_cost_give_the_same_schedule(make, system, case):
    def solve(scale, shed_cost):
        parts = SYSTEMS[system]
        units = [u | {k: u[k] * scale for k in COSTS if k in u} for u in parts["units"]]
        study = make({"schedule.shed_cost": shed_cost}, **parts | {"units": units})
        return jaxdrsc.schedule(study, case, gap=1e-6)

    plain = solve(1, 1e4)
    for scale, shed_cost in [(1e-3, 10), (1e-3, 1e10), (1, 1.69e8), (1, 1e10), (1e6, 1e10)]:
        found = solve(scale, shed_cost)
        assert (found.status, found.online.tolist()) == (plain.status, plain.online.tolist())
        assert found.cost_per_h == pytest.approx(scale * plain.cost_per_h, rel=2e-6)
        np.testing.assert_allclose(found.power_mw, plain.power_mw, atol=0.2)


@pytest.mark.parametrize("case", ["none", "exact"])
def test_shedding_that_cannot_be_avoided_is_costed_in_full(make, case):
    short = {"profiles": hours([290, 700, 270], [0.9, 0.15, 0.75])}
    plain, dear = (
        jaxdrsc.schedule(make({"schedule.shed_cost": cost}, **short), case) for cost in (1e4, 1e10)
    )
    assert dear.status == "optimal"
    assert dear.audit.shed_mwh == plain.audit.shed_mwh == 225
    assert dear.cost_per_h == pytest.approx(75e10, rel=1e-6)
    assert dear.hourly().energy_price[1] == pytest.approx(1e10)
