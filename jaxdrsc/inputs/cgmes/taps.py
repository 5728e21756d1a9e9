"""What a transformer end's tap changers do at their present steps."""

import cmath
import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxdrsc.inputs.assembly import MOST_STEPS, NO_CHANGER, stepped
from jaxdrsc.inputs.cgmes.objects import Equipment, Item
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.network import Control

_TRUE = ("true", "1")


class Tap(NamedTuple):
    """`ratio` multiplies the end's rated voltage, and `r`, `x`, `g` and `b` the nominal values."""

    ratio: complex = 1
    r: float = 1.0
    x: float = 1.0
    g: float = 1.0
    b: float = 1.0
    # A phase shifter may state its reactance in ohms, in place of a factor.
    x_ohm: float = 0.0


def present_tap(equipment: Equipment, end: Item, x_ohm: float) -> Tap:
    """An end may have a ratio and a phase tap changer. `x_ohm` is the nominal reactance."""
    total = Tap()
    for changer in equipment.referring("TransformerEnd", end["key"]):
        if "TapChanger" in changer["class"]:
            tap = _one_changer(equipment, changer, x_ohm)
            factors = (a * b for a, b in zip(total[1:5], tap[1:5], strict=True))
            r, x, g, b = (factor.real for factor in factors)
            total = Tap(total.ratio * tap.ratio, r, x, g, b, total.x_ohm or tap.x_ohm)
    return total


def ratio_changers(equipment: Equipment, end: Item) -> list[Item]:
    found = equipment.referring("TransformerEnd", end["key"])
    return [changer for changer in found if changer["class"] == "RatioTapChanger"]


def is_marked(changer: Item) -> bool:
    """Whether it works under load, and its control is not switched off."""
    return changer.get("ltcFlag") in _TRUE and changer.get("controlEnabled", "true") in _TRUE


def movable(equipment: Equipment, end: Item, ratio: float) -> Control:
    """The end's ratio tap changer, on a branch with this ratio, if it changes nothing else."""
    for changer in ratio_changers(equipment, end):
        low, high = (int(equipment.number(changer, key)) for key in ("lowStep", "highStep"))
        with suppress(StudyError):  # a table may lack some of the steps
            steps = map(str, range(low, min(high, low + MOST_STEPS) + 1))
            now = _one_changer(equipment, changer, 0.0)
            taps = [_one_changer(equipment, changer | {"step": step}, 0.0) for step in steps]
            if all(tap[1:] == now[1:] for tap in taps):
                return stepped(
                    ratio, [ratio * abs(t.ratio / now.ratio) for t in taps], is_marked(changer)
                )
    return NO_CHANGER


def _step(equipment: Equipment, changer: Item) -> float:
    """The SSH profile's step comes first, then the SV profile's, and then the normal one."""
    solved = [(item, "position") for item in equipment.referring("TapChanger", changer["key"])]
    for item, key in [(changer, "step"), *solved, (changer, "normalStep")]:
        if item.get(key):
            return equipment.number(item, key)
    return equipment.number(changer, "neutralStep")


def _one_changer(equipment: Equipment, changer: Item, x_ohm: float) -> Tap:
    step = _step(equipment, changer)
    for link in ("RatioTapChangerTable", "PhaseTapChangerTable"):
        found = equipment.referring(link, changer.get(link, ""))
        if points := [item for item in found if item["class"] == f"{link}Point"]:
            return _from_table(equipment, changer, points, step)
    neutral = equipment.number(changer, "neutralStep")
    ratio = _ratio(equipment, changer, step - neutral)
    if not (most := equipment.number(changer, "xMax")):
        return Tap(ratio)
    # The reactance rises in a U from xMin at the neutral step to xMax at the first and the last.
    least = max(equipment.number(changer, "xMin"), x_ohm)
    last = equipment.number(changer, "highStep" if step > neutral else "lowStep") - neutral
    # Its rise is the square of the voltage that the shifter adds, as a share of the most.
    added, most_added = abs(ratio - 1), abs(_ratio(equipment, changer, last) - 1)
    share = (added / most_added) ** 2 if most_added else 0.0
    return Tap(ratio, x_ohm=least + max(most - least, 0.0) * share)


def _ratio(equipment: Equipment, changer: Item, steps: float) -> complex:
    """`steps` counts from the neutral step."""
    rise = steps * equipment.number(changer, "voltageStepIncrement") / 100
    match changer["class"]:
        case "RatioTapChanger":
            return 1 + steps * equipment.number(changer, "stepVoltageIncrement") / 100
        case "PhaseTapChangerLinear":
            degrees = steps * equipment.number(changer, "stepPhaseShiftIncrement")
            return cmath.rect(1, math.radians(degrees))
        case "PhaseTapChangerSymmetrical":
            return cmath.rect(1, 2 * math.atan(rise / 2))
        case "PhaseTapChangerAsymmetrical":
            degrees = equipment.number(changer, "windingConnectionAngle")
            return 1 + cmath.rect(rise, math.radians(degrees))
    raise equipment.error(changer, "has no table of steps; export it with its table")


def _from_table(equipment: Equipment, changer: Item, points: list[Item], step: float) -> Tap:
    """A point gives deviations in percent. A step between two points is interpolated."""
    points = sorted(points, key=lambda point: equipment.number(point, "step"))
    steps = [equipment.number(point, "step") for point in points]
    if not steps[0] <= step <= steps[-1]:
        raise equipment.error(
            changer, f"is at step {step:g}, but its table has steps {steps[0]:g} to {steps[-1]:g}"
        )

    def value(key: str, default: float = 0.0) -> float:
        return float(np.interp(step, steps, [equipment.number(p, key) or default for p in points]))

    r, x, g, b = (1 + value(key) / 100 for key in "rxgb")
    return Tap(cmath.rect(value("ratio", 1.0), math.radians(value("angle"))), r, x, g, b)
