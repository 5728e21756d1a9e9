import pandas as pd
import pytest

from benchmarks.pglib_rules import check
from tests.support.pglib_files import COST, POWER_MW, tiny_case, written

SCHEDULE = pd.DataFrame(
    [(h, name, int(mw > 0), mw) for name, row in POWER_MW.items() for h, mw in enumerate(row)],
    columns=["hour", "unit", "online", "power_mw"],
)


def test_a_feasible_schedule_has_the_cost_worked_out(tmp_path):
    assert check(written(tmp_path, tiny_case()), SCHEDULE) == (COST, [])
    assert check(written(tmp_path, tiny_case()), SCHEDULE[1:])[1]


@pytest.mark.parametrize(
    ("unit", "change", "rule"),
    [
        (None, {"demand": [70, 131, 80]}, "demand balance in hour 1"),
        (None, {"reserves": [0, 31, 0]}, "reserve in hour 1"),
        ("peak", {"ramp_startup_limit": 24}, "reserve in hour 1"),
        ("peak", {"ramp_up_limit": 14}, "reserve in hour 1"),
        ("peak", {"ramp_startup_limit": 19}, "peak: most output or start limit in hour 1"),
        ("peak", {"time_down_minimum": 4}, "peak: minimum down time in hour 1"),
        ("peak", {"must_run": 1}, "peak: must run in hour 0"),
        ("peak", {"power_output_minimum": 11}, "peak: least output in hour 2"),
        ("peak", {"unit_on_t0": 1, "time_up_t0": 1}, "peak: minimum up time in hour 0"),
        ("peak", {"unit_on_t0": 1, "power_output_t0": 30, "ramp_shutdown_limit": 29}, "initial"),
        ("Base 1", {"ramp_up_limit": 44}, "Base 1: ramp up in hour 1"),
        ("Base 1", {"ramp_down_limit": 34}, "Base 1: ramp down in hour 2"),
        ("w-1", {"power_output_minimum": [0, 0, 1]}, "w-1: least output in hour 2"),
        ("w-1", {"power_output_maximum": [9, 10, 0]}, "w-1: most output in hour 0"),
    ],
)
def test_each_rule_is_enforced(tmp_path, unit, change, rule):
    case = tiny_case()
    (case["thermal_generators"] | case["renewable_generators"]).get(unit, case).update(change)
    assert rule in "\n".join(check(written(tmp_path, case), SCHEDULE)[1])
