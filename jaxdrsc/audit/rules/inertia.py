"""The inertia of the sources that are online."""

import numpy as np

from jaxdrsc.audit.rules.reading import Check, Reading
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record
from jaxdrsc.study.units import column


def _read(study: Study, record: Record) -> Reading:
    value = record.online @ column(study.units, "inertia_mws")
    limit = np.full(len(value), study.settings.rules.inertia_mws)
    return Reading(value, limit, [""] * len(value), *[value / limit - 1] * 2)


CHECK = Check(
    "inertia_mws", "inertia", "MWs", "{value:,.1f} MWs are online, below {limit:,g}", _read
)
