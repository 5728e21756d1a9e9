"""A tiny file in the form of PGLib-UC."""

import json


def thermal(low, high, points, **changes):
    return {
        **{"must_run": 0, "power_output_minimum": low, "power_output_maximum": high},
        **{"ramp_up_limit": 100, "ramp_down_limit": 100},
        **{"ramp_startup_limit": high, "ramp_shutdown_limit": high},
        **{"time_up_minimum": 1, "time_down_minimum": 1, "time_up_t0": 0, "time_down_t0": 2},
        **{"power_output_t0": 0, "unit_on_t0": 0, "startup": [{"lag": 1, "cost": 0}]},
        "piecewise_production": [{"mw": mw, "cost": cost} for mw, cost in points],
        **changes,
    }


def tiny_case():
    on = {"unit_on_t0": 1, "power_output_t0": 50, "time_up_t0": 5, "time_down_t0": 0}
    starts = [{"lag": 1, "cost": 30}, {"lag": 3, "cost": 70}]
    return {
        "time_periods": 3,
        "demand": [70, 130, 80],
        "reserves": [0, 5, 0],
        "thermal_generators": {
            "Base 1": thermal(20, 100, [(20, 200), (60, 600), (60, 600), (100, 1400)], **on),
            "peak": thermal(10, 50, [(10, 400), (50, 2000)], startup=starts, time_up_minimum=2),
        },
        "renewable_generators": {
            "w-1": {"power_output_minimum": [0, 0, 0], "power_output_maximum": [10, 10, 0]},
            "W 1": {"power_output_minimum": [5, 0, 5], "power_output_maximum": [5, 0, 5]},
        },
    }


# A feasible schedule, and its cost: the base unit, the peaker, and a cold start.
POWER_MW = {"Base 1": [55, 100, 65], "peak": [0, 20, 10], "w-1": [10, 10, 0], "W 1": [5, 0, 5]}
COST = (550 + 1400 + 700) + (800 + 400) + 70


def written(folder, case):
    (folder / "tiny.json").write_text(json.dumps(case))
    return folder / "tiny.json"
