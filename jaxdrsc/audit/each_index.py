"""The findings for each index of a study that holds several."""

from dataclasses import replace

import numpy as np

from jaxdrsc.audit.draws import index_spread
from jaxdrsc.audit.record import Record
from jaxdrsc.study.joint_index import JointIndex
from jaxdrsc.study.model import Study


def each_index(study: Study, record: Record) -> dict[str, dict[str, float]]:
    """Plain counts under the audit's own draws. The verdict is on their failures together."""
    if not isinstance(joint := study.custom_index, JointIndex):
        return {}
    findings = {}
    for part in joint.parts:
        alone = replace(study, custom_index=JointIndex((part,)))
        spread = index_spread(alone, *record.operating_points(study))
        findings[part.name] = {
            "limit": float(part.unscaled(study.limit)),
            "least_index": float(part.unscaled(np.min(spread.nominal))),
            "violation_rate": float(record.weight @ spread.violation_rate),
            "worst_hour_violation_rate": float(spread.violation_rate.max()),
        }
    return findings
