import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc.limits.table import read_limits
from tests.support.systems import UNITS, write_study


@pytest.fixture
def seasons(tmp_path):
    """Each hour is a day. One farm has wind in the first two, and the other in the third."""
    units = [*UNITS[:3], UNITS[3] | {"p_max_mw": 400}]
    units.append(UNITS[4] | {"p_max_mw": 400, "profile": "sun", "group": "sun"})
    weather = [(0.9, 0), (0.8, 0), (0, 0.9)]
    profiles = [
        {"hour": hour, "demand_mw": 380, "wind": wind, "sun": sun}
        for hour, (wind, sun) in enumerate(weather)
    ]
    return write_study(tmp_path / "seasons", units=units, profiles=profiles)


def test_limits_hold_on_a_like_day_and_are_caught_on_an_unlike_one(cli, seasons, tmp_path):
    words = ("limits", seasons, "--set", "schedule.hours=1", "--out", tmp_path / "out")
    code, said, _ = cli(*words, "--days", "0", "--test", "1,2", "--margin", "0.001")
    tests = pd.read_csv(tmp_path / "out/limit_tests.csv")
    assert (code, list(tests.unsafe_hours)) == (0, [0, 1])
    assert "unsafe point in 1 (50.0%)" in " ".join(said.split())
    assert tests.cost_per_h[0] == pytest.approx(tests.exact_cost_per_h[0], rel=5e-3)
    assert tests.cost_per_h[1] < tests.exact_cost_per_h[1]
    assert set(pd.read_csv(tmp_path / "out/limits.csv").weak_area) == {"W4"}


def test_days_that_were_used_are_no_test(cli, seasons):
    code, _, error = cli(
        "limits", seasons, "--set", "schedule.hours=2", "--days", "0", "--test", "1"
    )
    assert (code, "shares hours" in error) == (2, True)


def test_a_grid_that_is_strong_enough_has_no_limits(seasons, tmp_path):
    study = jaxdrsc.load_study(seasons, {"schedule.hours": 1, "stability.limit": 0.01})
    derived = jaxdrsc.derive_limits(study, [0])
    assert derived.equations.empty and "not tested" in derived.summary()[-1]
    derived.equations.to_csv(tmp_path / "limits.csv", index=False)
    assert read_limits(study, tmp_path / "limits.csv").names == []
