"""The cells that hold several pairs of numbers: `cost_curve` and `startup_costs`."""

import re
from itertools import pairwise
from typing import Any

import numpy as np

from jaxdrsc.inputs.numbers import parse_number

Pairs = tuple[tuple[float, float], ...]
_EXAMPLES = {
    "cost_curve": "MW:cost per hour, as in 40:900 100:2400",
    "startup_costs": "hours off:cost, as in 1:500 8:900",
}
PAIR_COLUMNS = tuple(_EXAMPLES)
# Published curves are rounded, so a straight stretch may bend the wrong way by this much.
_ROUND_OFF = 1e-6


def parse_pairs(column: str, text: str) -> Pairs:
    """Raises ValueError. Pairs stand apart by spaces, semicolons or bars."""
    words = re.split(r"[\s;|]+", re.sub(r"\s*:\s*", ":", text.strip(" ;|")))
    pairs = []
    for word in filter(None, words):
        if word.count(":") != 1:
            raise ValueError(f"{column} has '{word}'; it needs pairs of {_EXAMPLES[column]}")
        try:
            first, second = (parse_number(part, set(), set()) for part in word.split(":"))
        except ValueError as error:
            raise ValueError(f"{column} has '{word}', with a part that {error}") from None
        pairs.append((first, second))
    if any(a >= b for (a, _), (b, _) in pairwise(pairs)):
        raise ValueError(f"{column} '{text}' is not in rising order; it needs {_EXAMPLES[column]}")
    return tuple(pairs)


def format_pairs(pairs: Any) -> str:
    """Four decimals or more, since a number with three could be read as thousands."""
    return " ".join(":".join(map(_number, pair)) for pair in pairs)


def _number(value: float) -> str:
    text = np.format_float_positional(float(value), trim="-")
    return text + "0" * (len(text.partition(".")[2]) == 3)


def cost_faults(row: dict[str, Any]) -> list[str]:
    faults = []
    if curve := row.get("cost_curve"):
        faults += [
            f"{name} and cost_curve are both given; keep one"
            for name in ("no_load_cost", "marginal_cost")
            if row.get(name)
        ]
        faults += _curve_faults(curve, row.get("p_min_mw", 0.0), row["p_max_mw"])
    if starts := row.get("startup_costs"):
        if row.get("startup_cost"):
            faults.append("startup_cost and startup_costs are both given; keep one")
        if any(hours < 0 or hours % 1 for hours, _ in starts):
            faults.append("startup_costs needs whole hours off, from 0")
        if (np.diff([0, *(cost for _, cost in starts)]) < 0).any():
            faults.append("startup_costs must not be negative, or fall with the hours off")
    return faults


def _curve_faults(curve: Pairs, low: float, high: float) -> list[str]:
    if curve[0][0] > low + _ROUND_OFF * high or curve[-1][0] < high * (1 - _ROUND_OFF):
        return [
            f"cost_curve covers {curve[0][0]:g} to {curve[-1][0]:g} MW; "
            f"it must cover {low:g} to {high:g}"
        ]
    mw, cost = np.transpose(curve)
    slopes = np.diff(cost) / np.diff(mw)
    steepest = np.maximum.accumulate(slopes)
    excess = np.cumsum((steepest - slopes) * np.diff(mw))[1:]
    for k in np.flatnonzero(excess > _ROUND_OFF * np.abs(cost).max()):
        return [
            f"cost_curve is not convex: at {mw[k + 1]:g} MW its slope falls from "
            f"{steepest[k]:.6g} to {slopes[k + 1]:.6g} per MWh; remove that point"
        ]
    return []


def plain_costs(row: dict[str, Any]) -> dict[str, float]:
    """The line of the curve's first segment, and the cost of a cold start."""
    costs: dict[str, float] = {}
    if curve := row.get("cost_curve"):
        (mw, cost), *rest = curve
        slope = (rest[0][1] - cost) / (rest[0][0] - mw) if rest else 0.0
        costs |= {"marginal_cost": slope, "no_load_cost": cost - slope * mw}
    if starts := row.get("startup_costs"):
        costs["startup_cost"] = starts[-1][1]
    return costs
