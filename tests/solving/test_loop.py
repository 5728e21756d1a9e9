"""The loop, under judges that are made for the purpose."""

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.solving import loop
from jaxdrsc.solving.judges.judge import Judge, accepted, tighter, unknown


@pytest.fixture
def judged(monkeypatch, make):
    def solve(verdict, settings=None):
        class Added(Judge):
            def applies(self, terms):
                return True

            def __call__(self, trial):
                return verdict(trial)

        monkeypatch.setattr(loop, "JUDGES", (*loop.JUDGES, Added))
        return jaxdrsc.schedule(make({"stability.limit": 3} | (settings or {})), "exact")

    return solve


@pytest.mark.parametrize("settings", [{}, {"schedule.window_h": 2}], ids=["whole", "rolling"])
def test_a_new_judge_gets_the_optimum_of_its_terms_and_the_first_bound(judged, make, settings):
    """A radius of 7 is that of a confidence of 49/50."""
    plain, stricter = (
        jaxdrsc.schedule(make({"stability.limit": 3} | settings | more), "exact")
        for more in ({}, {"stability.confidence": 0.98})
    )

    def wants_seven(trial):
        radii = np.full(len(trial.study.profiles.demand_mw), 7.0)
        return tighter("too near", radii=radii) if trial.terms.radii is None else accepted()

    schedule = judged(wants_seven, settings)
    assert schedule.cost_per_h == pytest.approx(stricter.cost_per_h, rel=2e-4)
    assert schedule.cost_per_h > 1.001 * plain.cost_per_h
    assert (schedule.outcome, schedule.plan.bound_per_h) == ("feasible", plain.plan.bound_per_h)


def test_a_judge_that_cannot_tell_ends_the_loop(judged):
    schedule = judged(lambda _: unknown("the oracle is silent"))
    assert (schedule.outcome, schedule.gap) == ("unknown", None)
    assert schedule.plan.message == "the oracle is silent"


def test_terms_that_nothing_meets_do_not_make_the_study_infeasible(judged):
    def impossible(trial):
        changes = {"schedule.reserve_mw": 1e5, "schedule.allow_shedding": False}
        return tighter("too little reserve", study=trial.study.with_settings(changes))

    schedule = judged(impossible)
    assert (schedule.outcome, schedule.reason) == ("unknown", "rejected")
    assert schedule.plan.message.startswith("too little reserve, and under tighter terms")


def test_a_judge_that_never_agrees_spends_the_loop(judged, monkeypatch):
    monkeypatch.setattr(loop, "_PASSES", 2)
    monkeypatch.setattr(loop, "_DISPATCHES", 2)
    assert judged(lambda trial: tighter("no", radii=trial.terms.radii)).outcome == "unknown"
