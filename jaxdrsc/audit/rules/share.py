"""The share of supply that does not come from synchronous machines."""

import numpy as np

from jaxdrsc.audit.operation.breaches import system_tolerance
from jaxdrsc.audit.rules.reading import Check, Reading
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record


def _read(study: Study, record: Record) -> Reading:
    """Its room is in shares of the supply, since the limit may be 0."""
    given = record.power_mw.clip(0)
    inverters, total = given @ [unit.kind != "sg" for unit in study.units], given.sum(axis=1)
    limit = np.full(len(total), study.settings.rules.non_synchronous_share)
    value, least = (
        mw / total.clip(1e-9) for mw in (inverters, inverters - system_tolerance(study))
    )
    return Reading(value, limit, [""] * len(total), limit - value, limit - least)


CHECK = Check(
    "non_synchronous_share",
    "non-synchronous share",
    "percentage point",
    "it is {value:.2%}, above {limit:.2%}",
    _read,
)
