import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc.audit.scenarios import scenario_nodes, scenario_record
from jaxdrsc.results.files import csv_bytes
from jaxdrsc.study.tree import build_tree
from tests.support.systems import hours

QUARTILES = {
    "scenarios.quantiles": [0.25, 0.75],
    "scenarios.wind_error": 0.3,
    "scenarios.demand_error": 0.1,
}


@pytest.fixture(scope="module")
def stochastic(small):
    return jaxdrsc.schedule(small.with_settings(QUARTILES), "none")


@pytest.mark.parametrize(
    "settings",
    [
        QUARTILES,
        QUARTILES | {"scenarios.quantiles": [0.1, 0.6, 0.9], "scenarios.branch_hours": [2, 4, 9]},
        QUARTILES | {"scenarios.wind_error": [0.2, -1.5], "scenarios.persistence": 0.3},
        QUARTILES | {"scenarios.quantiles": [0.9]},
    ],
)
def test_the_audit_and_the_scheduler_build_the_same_scenarios(make, settings):
    study = make(settings, profiles=hours([250, 300, 280, 310, 260, 240], np.linspace(0.2, 1, 6)))
    tree, record = (
        build_tree(study, 0, 6),
        scenario_record(study, scenario_nodes(study), None, None),
    )
    for name in ("hour", "parent", "probability", "demand_mw", "availability"):
        np.testing.assert_allclose(getattr(record, name), getattr(tree, name), atol=1e-12)


def test_both_files_of_a_stochastic_run_pass(stochastic, tmp_path):
    study, path = stochastic.study, tmp_path / "scenarios.csv"
    assert stochastic.hourly().demand_mw[2] != pytest.approx(study.profiles.demand_mw[2])
    alone = jaxdrsc.audit_schedule(study, stochastic.to_frame())
    assert (alone.breaches, alone.shed_mwh) == ((), 0)
    path.write_bytes(csv_bytes(stochastic.to_frame(scenarios=True)[::-1]))
    whole = jaxdrsc.audit_schedule(study, path)
    assert (whole.breaches, whole.shed_mwh) == ((), 0)
    assert whole.cost_per_h == pytest.approx(stochastic.cost_per_h)


def test_a_schedule_for_the_forecast_is_still_held_to_the_forecast(small, stochastic):
    found = jaxdrsc.audit_schedule(stochastic.study, jaxdrsc.schedule(small, "none").to_frame())
    assert (found.breaches, found.shed_mwh) == ((), 0)


def test_a_fault_in_one_scenario_is_found(stochastic):
    frame = stochastic.to_frame(scenarios=True)
    frame.loc[(frame.node == 4) & (frame.unit == "A"), "power_mw"] += 5
    found = jaxdrsc.audit_schedule(stochastic.study, frame)
    assert (2, "balance") in [breach[:2] for breach in found.breaches]


def test_scenarios_that_the_study_does_not_have_are_refused(small, stochastic):
    frame = stochastic.to_frame(scenarios=True)
    with pytest.raises(jaxdrsc.StudyError, match=r"probability 1, not 1, 0 and 0\.5"):
        jaxdrsc.audit_schedule(small, frame)
    with pytest.raises(jaxdrsc.StudyError, match="no row for A in node 3"):
        jaxdrsc.audit_schedule(stochastic.study, frame[frame.node != 3])
    with pytest.raises(jaxdrsc.StudyError, match="also in row"):
        jaxdrsc.audit_schedule(stochastic.study, pd.concat([frame, frame[:1]]))
