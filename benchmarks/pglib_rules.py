"""Check a schedule against the published rules of PGLib-UC, straight from the benchmark's file.

It follows MODEL.tex of that library, and shares no code with the package that it checks.

    python -m benchmarks.pglib_rules FILE.json schedule.csv
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

TOLERANCE_MW = 1e-3


def check(path: str | os.PathLike[str], schedule: pd.DataFrame) -> tuple[float, list[str]]:
    """The total cost, and the broken rules. `schedule` has hour, unit, online and power_mw."""
    case = json.loads(Path(path).read_text("utf-8"))
    thermal, renewable = case["thermal_generators"], case["renewable_generators"]
    wanted = [(hour, name) for hour in range(case["time_periods"]) for name in thermal | renewable]
    if sorted(zip(schedule.hour, schedule.unit.astype(str), strict=True)) != sorted(wanted):
        return np.nan, ["the schedule needs exactly one row for each unit in each hour"]
    table = schedule.astype({"unit": str}).pivot(index="hour", columns="unit")
    online, power = table["online"].astype(float), table["power_mw"].astype(float)
    cost, reserve = 0.0, np.zeros(len(power))
    excess = {"demand balance": np.abs(power.to_numpy().sum(axis=1) - case["demand"])}
    for name, unit in thermal.items():
        on, mw = online[name].to_numpy(), power[name].to_numpy()
        rules, headroom = _output_rules(unit, on, mw)
        times, start_cost = _switching_rules(unit, on)
        excess |= {f"{name}: {rule}": values for rule, values in (rules | times).items()}
        points = [(point["mw"], point["cost"]) for point in unit["piecewise_production"]]
        cost += start_cost + on @ np.interp(mw, *np.transpose(points))
        reserve += headroom
    for name, unit in renewable.items():
        mw = power[name].to_numpy()
        excess[f"{name}: least output"] = unit["power_output_minimum"] - mw
        excess[f"{name}: most output"] = mw - unit["power_output_maximum"]
    excess["reserve"] = case["reserves"] - reserve
    return float(cost), [
        f"{rule} in hour {hour}, by {values[hour]:.6g}"
        for rule, values in excess.items()
        for hour in np.flatnonzero(~(values <= TOLERANCE_MW))
    ]


def _output_rules(
    unit: dict, on: np.ndarray, mw: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """How far each rule is exceeded in each hour, and the most reserve that they leave."""
    low, high = unit["power_output_minimum"], unit["power_output_maximum"]
    above = mw - low * on
    before = np.append(unit["unit_on_t0"] * (unit["power_output_t0"] - low), above[:-1])
    change = np.diff(on, prepend=unit["unit_on_t0"])
    span = (high - low) * on
    start_cut, stop_cut = (max(high - unit[f"ramp_{k}_limit"], 0) for k in ("startup", "shutdown"))
    ceilings = {
        "most output or start limit": span - start_cut * (change > 0),
        "most output or stop limit": span - stop_cut * np.append(change[1:] < 0, False),
        "ramp up": before + unit["ramp_up_limit"],
    }
    first_stop = (before[0] - (high - low - stop_cut)) * (change[0] < 0)
    rules = {rule: above - ceiling for rule, ceiling in ceilings.items()} | {
        "least output": -above,
        "ramp down": before - above - unit["ramp_down_limit"],
        "stop limit from the initial output": np.array([first_stop]),
        "status of 0 or 1": 1.0 * ~np.isin(on, (0, 1)),
        "must run": unit["must_run"] - on,
    }
    return rules, (np.min(list(ceilings.values()), axis=0) - above).clip(0)


def _switching_rules(unit: dict, on: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
    """The hours by which each switch comes too early, and the cost of the starts."""
    early = {"up": np.zeros(len(on)), "down": np.zeros(len(on))}
    state = "up" if unit["unit_on_t0"] else "down"
    held, cost = unit[f"time_{state}_t0"], 0.0
    for hour, now in enumerate("up" if status else "down" for status in on):
        if now != state:
            early[state][hour] = unit[f"time_{state}_minimum"] - held
            if now == "up":
                reached = [start for start in unit["startup"] if start["lag"] <= held]
                cost += (reached or unit["startup"])[-1]["cost"]
            state, held = now, 0
        held += 1
    return {f"minimum {state} time": hours for state, hours in early.items()}, cost


if __name__ == "__main__":
    total, broken = check(sys.argv[1], pd.read_csv(sys.argv[2], dtype={"unit": str}))
    print(f"total cost {total:,.2f}; {len(broken)} broken rule(s)", *broken[:20], sep="\n")
    sys.exit(bool(broken))
