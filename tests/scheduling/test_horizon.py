import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.study.tree import build_tree
from tests.support.systems import changed, hours

TREE = {
    "scenarios.quantiles": [0.1, 0.5, 0.9],
    "scenarios.wind_error": 0.3,
    "scenarios.demand_error": 0.15,
}
DAY = hours([290, 330, 270, 420, 430, 250, 240, 410], [0.9, 0.15, 0.75, 0.1, 0.2, 0.9, 0.8, 0.1])


@pytest.mark.parametrize("quantiles", [[0.5], [0.2, 0.5, 0.8]])
def test_scenarios_that_do_not_differ_give_the_deterministic_cost(bundled, reference, quantiles):
    errors = 0.1 * (len(quantiles) == 1)
    settings = {
        "scenarios.quantiles": quantiles,
        "scenarios.wind_error": errors,
        "scenarios.demand_error": errors,
    }
    found = jaxdrsc.schedule(bundled("ieee39-stochastic").with_settings(settings), "robust")
    assert found.cost_per_h == pytest.approx(
        reference("ieee39")["cases"]["robust"]["cost_per_h"], rel=1e-4
    )


def test_the_tree(small):
    tree = build_tree(small.with_settings(TREE | {"scenarios.branch_hours": [1, 2]}), 0, 3)
    assert np.bincount(tree.hour).tolist() == [1, 3, 9]
    np.testing.assert_allclose(np.bincount(tree.hour, tree.probability), 1)
    np.testing.assert_allclose(tree.probability[1:4], [0.3, 0.4, 0.3])
    error = 1.2815516 * 0.15 * np.sqrt(1 - 0.9**2)
    np.testing.assert_allclose(tree.demand_mw[1:4], 330 * (1 + error * np.array([-1, 0, 1])))


def test_a_slow_start_is_shared_between_scenarios(make):
    def solve(notice):
        units = changed(B={"startup_time_h": notice, "min_up_h": 0, "min_down_h": 0})
        study = make(TREE, units=units, profiles=hours([200, 200, 330], [0.9, 0.9, 0.3]))
        found = jaxdrsc.schedule(study, "exact", gap=0)
        assert found.safe
        assert found.audit.cost_per_h == pytest.approx(found.cost_per_h)
        return found.cost_per_h, found.to_frame(scenarios=True).query(
            "unit == 'B' and hour == 2"
        ).online

    (quick, free), (slow, shared) = solve(0), solve(2)
    assert (free.nunique(), shared.nunique()) == (2, 1)
    assert slow > quick


@pytest.mark.parametrize("step", [1, 3])
def test_rolling_with_the_whole_day_in_view_is_optimal(make, step):
    study = make(profiles=DAY, units=changed(B={"startup_time_h": 2, "min_up_h": 3}))
    rolled = jaxdrsc.schedule(
        study.with_settings({"schedule.window_h": 8, "schedule.step_h": step}), "exact", gap=0
    )
    assert rolled.cost_per_h == pytest.approx(jaxdrsc.schedule(study, "exact", gap=0).cost_per_h)
    assert len(rolled.plan.step_seconds) == -(-8 // step)


def test_rolling_with_scenarios_passes_the_audit(make):
    units = changed(B={"startup_time_h": 2, "initial_h": -1})
    found = jaxdrsc.schedule(
        make(TREE | {"schedule.window_h": 4}, profiles=DAY, units=units), "exact"
    )
    assert (found.safe, found.online.shape) == (True, (8, 5))


def test_48_rolling_hours_pass_the_audit_across_every_edge(bundled):
    study = bundled("ieee39").with_settings(
        {"schedule.hours": 48, "schedule.window_h": 8, "schedule.step_h": 2}
    )
    found = jaxdrsc.schedule(study, "robust")
    assert (found.status, found.safe, len(found.online)) == ("optimal", True, 48)
    assert found.audit.cost_per_h == pytest.approx(found.cost_per_h)


def test_a_failed_window_stops_the_run_and_keeps_the_rest(make):
    study = make({"schedule.window_h": 2}, profiles=hours([290, 330, 270, 300, 10], [0.5] * 5))
    found = jaxdrsc.schedule(study, "none")
    assert (found.status, found.cost_per_h, found.safe, len(found.online)) == (
        "infeasible",
        None,
        False,
        3,
    )
    assert "hour 4 is the first" in found.plan.message
    with pytest.raises(jaxdrsc.StudyError, match="no whole schedule"):
        jaxdrsc.audit_schedule(study, found)
