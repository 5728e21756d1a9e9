"""A machine's transient and subtransient data, and typical values for those that are not given."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

REACTANCES = ("xd_pu", "xq_pu", "xd1_pu", "xq1_pu", "xd2_pu", "xq2_pu", "xl_pu", "ra_pu")
# The open-circuit times of a typical round rotor.
_TIMES = {"td1_s": 6.5, "tq1_s": 0.7, "td2_s": 0.03, "tq2_s": 0.05}
MACHINE_COLUMNS = (*REACTANCES, *_TIMES)
# With less than these, a row does not describe a machine.
LEAST_DATA = ("xd1_pu", "xd2_pu", "rating_mva")
TYPICAL_INERTIA_S = 4.0
# A reactance may be below X″d by this share, as after rounding.
_ROUNDING = 0.01
# No machine's Xd is this many times its X″d.
_WIDEST = 50.0
_RISING = (
    ("xd2_pu", "xd1_pu", "xd_pu"),
    ("xq2_pu", "xq1_pu", "xq_pu"),
    ("td2_s", "td1_s"),
)


def completed(given: Mapping[str, Any]) -> dict[str, float]:
    """All columns. It needs X″d, and takes the others in their typical proportion to it."""
    data = {name: given[name] for name in MACHINE_COLUMNS if given.get(name) is not None}
    x = data["xd2_pu"]
    xq2 = data.setdefault("xq2_pu", x)
    xd = data.setdefault("xd_pu", max(7 * x, data.setdefault("xd1_pu", 1.4 * x)))
    xq = data.setdefault("xq_pu", max(xd * 6.6 / 7, data.get("xq1_pu", xq2)))
    typical = {"xq1_pu": min(2.2 * xq2, xq), "xl_pu": 0.75 * min(x, xq2), "ra_pu": 0.0125 * x}
    return typical | _TIMES | data


def machine_faults(given: Mapping[str, Any], x_own_pu: float) -> list[str]:
    """`x_own_pu` is the unit's whole reactance, on its rating."""
    data = completed(given)
    faults = [
        f"{low} {data[low]:g} is above {high} {data[high]:g}; a 2 is subtransient and a 1 "
        "transient, so they rise in that order"
        for names in _RISING
        for low, high in pairwise(names)
        if data[low] > data[high]
    ]
    if data["xl_pu"] >= min(data["xd2_pu"], data["xq2_pu"]):
        faults.append(f"xl_pu {data['xl_pu']:g} is a leakage, so it is below xd2_pu and xq2_pu")
    if data["ra_pu"] > data["xd2_pu"] or data["xd_pu"] > _WIDEST * data["xd2_pu"]:
        faults.append("ra_pu or xd_pu is far too high beside xd2_pu; all are in p.u., and not in %")
    if x_own_pu < data["xd2_pu"] * (1 - _ROUNDING):
        faults.append(
            f"its reactance is {x_own_pu:.4g} on rating_mva, which is below xd2_pu "
            f"{data['xd2_pu']:g}; it is xd2_pu plus the step-up, so check the bases"
        )
    return faults
