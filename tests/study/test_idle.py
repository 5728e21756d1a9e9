import pytest

from jaxdrsc.study.idle import idle_settings
from tests.support.outaged import ragged

FLOWS = {"schedule.line_limits": True, "security.emergency_ratings": 1.2}

TREE = {"scenarios.quantiles": [0.2, 0.8], "scenarios.wind_error": 0.1}


@pytest.mark.parametrize(
    ("settings", "idle"),
    [
        ({}, []),
        (TREE | {"scenarios.branch_hours": [1, 2]}, []),
        ({"scenarios.wind_error": [0.1]}, []),
        ({"schedule.step_h": 2, "schedule.window_h": 3}, []),
        ({"stability.index": "scr"}, []),
        ({"scenarios.demand_error": 0.1}, ["scenarios.demand_error"]),
        ({"scenarios.quantiles": [0.2, 0.8]}, ["scenarios.quantiles"]),
        (TREE | {"scenarios.branch_hours": [1, 3]}, ["scenarios.branch_hours"]),
        (
            TREE | {"scenarios.branch_hours": [2], "schedule.window_h": 2},
            ["scenarios.branch_hours"],
        ),
        ({"schedule.step_h": 2}, ["schedule.step_h"]),
    ],
)
def test_a_setting_with_no_effect_gets_a_note(small, settings, idle):
    assert [note.split()[0] for note in idle_settings(small.with_settings(settings))] == idle


def test_a_built_in_index_beside_a_custom_one(small):
    study = small.with_settings({"stability.index": "scr"}).with_index(lambda u, mw, p: p[0])
    assert [note.split()[0] for note in idle_settings(study)] == ["stability.index"]


@pytest.mark.parametrize(
    ("settings", "start"),
    [
        ({"security.limit": 1.5}, "security.limit has no effect"),
        ({"rules.frequency_hz": 50}, "rules.frequency_hz has no effect"),
        ({"strength.confirm": 1}, "strength.confirm has no effect"),
        (FLOWS | {"security.outages": "sources"}, "security.emergency_ratings has no effect, "),
        (
            FLOWS | {"security.outages": ["2-4", "4-8"]},
            "security.emergency_ratings has no effect after",
        ),
    ],
)
def test_idle_security_settings(make, settings, start):
    (note,) = idle_settings(make(settings, **ragged(0)))
    assert note.startswith(start)
