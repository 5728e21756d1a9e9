"""The rate of change of frequency, f₀·P/(2·H), where H is the inertia that the unit's island
has left without it. A terminal's power counts either way."""

import numpy as np

from jaxdrsc.audit.operation.breaches import TOLERANCE_MW
from jaxdrsc.audit.rules.reading import Check, Reading
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record
from jaxdrsc.study.units import column


def _read(study: Study, record: Record) -> Reading:
    rules, stored = study.settings.rules, record.online * column(study.units, "inertia_mws")
    assert rules.frequency_hz
    left = (stored @ study.in_island @ study.in_island.T - stored).round(6)
    power_mw = np.where(study.is_terminal, np.abs(record.power_mw), record.power_mw)
    power_mw = power_mw * study.in_island[:, study.synchronous_islands].any(axis=1)

    def rates(lost_mw: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(lost_mw > 1e-6, rules.frequency_hz * lost_mw / (2 * left), 0.0)

    each, limit = rates(power_mw), np.full(len(left), rules.rocof_hz_per_s)
    where = [study.units[i].name for i in each.argmax(axis=1)]
    value, least = each.max(axis=1), rates(power_mw - TOLERANCE_MW).max(axis=1)
    return Reading(value, limit, where, 1 - value / limit, 1 - least / limit)


CHECK = Check(
    "rocof_hz_per_s",
    "RoCoF",
    "Hz/s",
    "losing {where} gives {value:.4f} Hz/s, above {limit:g}",
    _read,
)
