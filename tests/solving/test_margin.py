"""The search for the least margin, where one trial's solver fails."""

import pytest

import jaxdrsc
from jaxdrsc.scheduling.endings import Reason
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.solving import loop


def test_a_failed_trial_is_not_taken_for_too_small_a_margin(make, monkeypatch):
    study = make({"stability.limit": 3, "surrogate.refine": False})
    real, tried, broken = loop.solve_horizon, [], []

    def solver(variant, *arguments):
        tried.append(margin := variant.settings.stability.margin)
        return Plan(Reason.SOLVER_FAILED) if margin in broken else real(variant, *arguments)

    monkeypatch.setattr(loop, "solve_horizon", solver)
    least = jaxdrsc.schedule(study, "margin").margin
    assert 0 < least < 0.08
    for margin in tuple(tried):
        broken[:] = [margin]
        schedule = jaxdrsc.schedule(study, "margin")
        decides = margin in (least, pytest.approx(least - 0.005))
        assert schedule.safe and schedule.outcome == ("feasible" if decides else "optimal")
        assert schedule.margin == pytest.approx(least + 0.005 * (margin == least))
