"""The operators' rules, recomputed from their definitions, with one file for each."""

from collections.abc import Iterator

import numpy as np

from jaxdrsc.audit.rules import fault_level, inertia, rocof, share
from jaxdrsc.audit.rules.reading import Check, Reading
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record

_ROUND_OFF = 1e-6
CHECKS = {module.CHECK.key: module.CHECK for module in (fault_level, inertia, rocof, share)}


def rule_readings(study: Study, record: Record) -> dict[Check, Reading]:
    checks = (CHECKS[key] for key in study.settings.rules.in_force)
    return {check: check.read(study, record) for check in checks}


def broken_rules(readings: dict[Check, Reading]) -> Iterator[tuple[np.integer, str, str]]:
    for check, reading in readings.items():
        for row in np.flatnonzero(~(reading.lenient >= -_ROUND_OFF)):
            facts = {name: getattr(reading, name)[row] for name in ("where", "value", "limit")}
            within = f" in {facts['where']}" if facts["where"] else ""
            yield row, check.title, check.breach.format(**facts, within=within)
