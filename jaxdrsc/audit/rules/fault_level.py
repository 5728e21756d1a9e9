"""The fault level that is proven at each named bus, within k_η and after each listed outage."""

import numpy as np

from jaxdrsc.audit.rules.reading import Check, Reading
from jaxdrsc.stability.contingencies import fault_levels
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record


def _read(study: Study, record: Record) -> Reading:
    cases, asked = fault_levels(study), study.settings.rules.fault_level_mva or {}
    statuses = record.points(study).scaled(0.0)
    first, kind = statuses.distinct()
    least = cases.least(statuses[first], safety_factor(study))
    bus, multiple = least.pattern[kind], least.proven[kind]
    where = [
        f"bus {[*asked][i]}" + (f" after the outage of {outage}" if outage else "")
        for i, outage in zip(bus, (cases[j].outage_name for j in least.place[kind]), strict=True)
    ]
    limit = np.array([*asked.values()])[bus]
    return Reading(multiple * limit, limit, where, multiple - 1, multiple - 1)


CHECK = Check(
    "fault_level_mva", "fault level", "MVA", "{where} has {value:,.1f} MVA, below {limit:,g}", _read
)
