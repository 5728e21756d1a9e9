"""The inertia of the sources that are online, in the island that has least."""

import numpy as np

from jaxdrsc.audit.rules.reading import Check, Reading, island_names
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record
from jaxdrsc.study.units import column


def _read(study: Study, record: Record) -> Reading:
    islands = study.synchronous_islands
    each = (record.online * column(study.units, "inertia_mws")) @ study.in_island[:, islands]
    value = each.min(axis=1)
    limit = np.full(len(value), study.settings.rules.inertia_mws)
    return Reading(
        value, limit, island_names(study, islands[each.argmin(axis=1)]), *[value / limit - 1] * 2
    )


CHECK = Check(
    "inertia_mws", "inertia", "MWs", "{value:,.1f} MWs are online{within}, below {limit:,g}", _read
)
