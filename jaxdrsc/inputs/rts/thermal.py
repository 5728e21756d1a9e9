"""The costs, times and ramps of a unit that burns fuel. Heat rates are in BTU per kWh."""

import math
from itertools import accumulate, count, takewhile
from typing import Any

from jaxdrsc.inputs import draft_costs
from jaxdrsc.inputs.draft_costs import Points, rounded
from jaxdrsc.inputs.rts.source import Entry
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.network import CostCurve

_NEVER_H = 9999
_PRICE = "Fuel Price $/MMBTU"


def thermal_columns(gen: Entry, high: float, notes: list[str]) -> dict[str, Any]:
    low = gen.number("PMin MW", 0)
    if not 0 <= low <= high:
        raise StudyError(f"{gen.place}: PMin MW is {low:g}; it must be from 0 to PMax MW, {high:g}")
    up, down = (math.ceil(gen.number(f"Min {way} Time Hr", 0)) for way in ("Up", "Down"))
    ramp = rounded(60 * gen.number("Ramp Rate MW/Min", 0))
    points, binds = _cost_points(gen, low, high), 0 < ramp < high - low
    if not draft_costs.is_convex(points):
        notes.append(
            f"{gen.place}: the heat rates are not convex, so their convex envelope is used"
        )
    return {
        "p_min_mw": rounded(low),
        **draft_costs.running_costs(points),
        "startup_costs": draft_costs.pairs_cell(_start_costs(gen, down, notes)),
        "shutdown_cost": gen.number("Non Fuel Shutdown Cost $", 0) or None,
        **{"min_up_h": up, "min_down_h": down},
        **dict.fromkeys(("ramp_up_mw_per_h", "ramp_down_mw_per_h"), ramp if binds else None),
    }


def _cost_points(gen: Entry, low: float, high: float) -> Points:
    price, variable = gen.number(_PRICE) / 1000, gen.number("VOM", 0)
    mw = rounded(high * gen.number("Output_pct_0"))
    points = [(mw, (price * gen.number("HR_avg_0") + variable) * mw)]
    for i in takewhile(lambda i: gen.has(f"Output_pct_{i}"), count(1)):
        (before, cost), mw = points[-1], rounded(high * gen.number(f"Output_pct_{i}", 0))
        if mw > before:
            rate = price * gen.number(f"HR_incr_{i}") + variable
            points.append((mw, cost + rate * (mw - before)))
        elif 0 < mw < before:
            raise StudyError(f"{gen.place}: Output_pct_{i} is below the one before; they must rise")
    if len(points) == 1:  # the average heat rate then holds at every output
        curve = CostCurve(True, (price * gen.number("HR_avg_0") + variable, 0.0))
    else:
        curve = CostCurve(False, tuple(value for point in points for value in point))
    if not (points := draft_costs.curve_points(curve, low, high)):
        raise StudyError(f"{gen.place}: the heat rates give no finite cost; mend them")
    return points


def _start_costs(gen: Entry, down: int, notes: list[str]) -> Points:
    """A start is hot until the warm time, and warm until the cold time."""
    price, fixed = gen.number(_PRICE), gen.number("Non Fuel Start Cost $", 0)

    def heat(state: str, default: float) -> float:
        unit = "MBTU" if gen.has(f"Start Heat {state} MBTU") else "MMBTU"
        return gen.number(f"Start Heat {state} {unit}", default)

    # A blank heat is that of the next colder start, or of the coldest that is given.
    cold = heat("Cold", heat("Warm", heat("Hot", 0.0)))
    warm = heat("Warm", cold)
    warm_h = gen.number("Start Time Warm Hr", gen.number("Start Time Cold Hr", 0))
    cold_h = gen.number("Start Time Cold Hr", warm_h)
    states = [(0.0, heat("Hot", warm)), (min(warm_h, cold_h), warm), (cold_h, cold)]
    if cold_h >= _NEVER_H:  # a placeholder: every start is cold
        states = [(0.0, cold)]
    costs = {max(math.ceil(hours), down, 1): fixed + price * used for hours, used in states}
    rising = list(accumulate(costs.values(), max))
    if rising != list(costs.values()):
        notes.append(
            f"{gen.place}: a colder start costs less than a hotter one, and is raised to it"
        )
    return list(zip(costs, rising, strict=True))
