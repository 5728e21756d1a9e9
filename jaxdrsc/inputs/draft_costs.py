"""The cost columns of a drafted unit, from the curve that an outside format gives."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxdrsc.inputs.unit_costs import format_pairs
from jaxdrsc.study.network import CostCurve

SEGMENTS = 4
_ROUND_OFF = 1e-6

Points = list[tuple[float, float]]


def rounded(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")


def curve_points(curve: CostCurve, low: float, high: float) -> Points:
    """From `low` to `high`: a curve's own corners, or equal steps along a polynomial.

    It is empty if the curve has no finite value there.
    """
    inner = np.linspace(low, high, SEGMENTS + 1) if curve.is_polynomial else curve.values[::2]
    outputs = sorted({rounded(mw) for mw in (low, *inner, high) if low <= mw <= high})
    with np.errstate(all="ignore"):
        points = [(mw, _cost_per_h(curve, mw)) for mw in outputs]
    return points if all(abs(cost) < 1e100 for _, cost in points) else []


def _cost_per_h(curve: CostCurve, output_mw: float) -> float:
    """A curve of points goes on along its first and last segments, as it does in MATPOWER."""
    if curve.is_polynomial:
        return float(np.polyval(curve.values, output_mw))
    points = sorted(dict(zip(curve.values[::2], curve.values[1::2], strict=False)).items())
    if len(points) < 2:
        return math.nan
    right = min(max(sum(mw < output_mw for mw, _ in points), 1), len(points) - 1)
    (mw, cost), (next_mw, next_cost) = points[right - 1 : right + 1]
    return cost + (next_cost - cost) * (output_mw - mw) / (next_mw - mw)


def convex_envelope(points: Points) -> Points:
    """The corners of the highest convex curve that is nowhere above these rising points."""
    corners: Points = []
    for mw, cost in points:
        while len(corners) > 1:
            (left, at_left), (middle, at_middle) = corners[-2:]
            chord = at_left + (cost - at_left) * (middle - left) / (mw - left)
            if at_middle < chord - 1e-9 * abs(chord):
                break
            corners.pop()
        corners.append((mw, cost))
    return corners


def is_convex(points: Points) -> bool:
    mw, cost = np.transpose(points)
    above = cost - np.interp(mw, *np.transpose(convex_envelope(points)))
    return bool(above.max() <= _ROUND_OFF * np.abs(cost).max())


def chord_slope(points: Points) -> float:
    (low, at_low), (high, at_high) = points[0], points[-1]
    return (at_high - at_low) / (high - low) if high > low else 0.0


def running_costs(points: Points) -> dict[str, Any]:
    """The plain columns where they can hold the convex envelope, and otherwise `cost_curve`."""
    corners, slope = convex_envelope(points), chord_slope(points)
    no_load = points[0][1] - slope * points[0][0]
    if abs(no_load) < 1e-9 * abs(points[-1][1]):
        no_load = 0.0
    if len(corners) < 3 and no_load >= 0:
        return {"no_load_cost": rounded(no_load), "marginal_cost": rounded(slope)}
    return {"cost_curve": pairs_cell(corners)}


def pairs_cell(pairs: Iterable[tuple[float, float]]) -> str:
    return format_pairs((first, rounded(cost, 9)) for first, cost in pairs)
