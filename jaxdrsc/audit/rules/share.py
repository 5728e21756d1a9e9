"""The share of supply that does not come from synchronous machines, in the island with most."""

import numpy as np

from jaxdrsc.audit.operation.breaches import system_tolerance
from jaxdrsc.audit.rules.reading import Check, Reading, island_names
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record


def _read(study: Study, record: Record) -> Reading:
    """Its room is in shares of the supply, since the limit may be 0."""
    given, islands = record.power_mw.clip(0), study.synchronous_islands
    members = study.in_island[:, islands]
    inverters, total = (
        (given * [unit.kind != "sg" for unit in study.units]) @ members,
        given @ members,
    )
    limit = np.full(len(total), study.settings.rules.non_synchronous_share)
    each, least = (mw / total.clip(1e-9) for mw in (inverters, inverters - system_tolerance(study)))
    value, where = each.max(axis=1), island_names(study, islands[each.argmax(axis=1)])
    return Reading(value, limit, where, limit - value, limit - least.max(axis=1))


CHECK = Check(
    "non_synchronous_share",
    "non-synchronous share",
    "percentage point",
    "it is {value:.2%}{within}, above {limit:.2%}",
    _read,
)
