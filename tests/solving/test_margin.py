"""The search for the least margin."""

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.scheduling.endings import Reason
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.solving import loop
from tests.support.systems import changed, hours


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


def test_a_first_margin_without_a_schedule_sends_the_search_down(make):
    """The wind cannot be curtailed, and leaves the index only 6% above its limit."""
    units = changed(W4={"min_profile": "wind"}, W5={"min_profile": "wind"})
    study = make({"uncertainty.cv": 0.02}, units=units, profiles=hours([300], [0.7]))
    power_mw = 0.7 * np.array([farm.p_max_mw for farm in study.farms])
    index = jaxdrsc.stability_index(study)(np.ones(3), power_mw, study.uncertainty.mean)
    settings = {"stability.limit": float(index) / 1.06, "surrogate.refine": True}
    schedule = jaxdrsc.schedule(study.with_settings(settings), "margin")
    assert schedule.safe and schedule.margin < 0.06


def test_a_margin_raises_each_of_several_indices(make):
    study = make()
    raised = study.with_indices({"gscr": 2.0 * 1.2, "scr": 2.5 * 1.2})
    with_margin = study.with_indices({"gscr": 2.0, "scr": 2.5}).with_settings(
        {"stability.margin": 0.2}
    )
    assert jaxdrsc.schedule(with_margin, "margin").cost_per_h == pytest.approx(
        jaxdrsc.schedule(raised, "nominal").cost_per_h, rel=5e-3
    )
