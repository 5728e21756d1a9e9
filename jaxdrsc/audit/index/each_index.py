"""The findings for each index of a study that holds several."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from jaxdrsc.audit.index.draws import index_spread
from jaxdrsc.stability.requirement import index_requirement
from jaxdrsc.study.model import Study
from jaxdrsc.study.own.joint_index import JointIndex, Part
from jaxdrsc.study.record import Record


@lru_cache(maxsize=4)
def each_alone(study: Study) -> list[tuple[Part, Study]]:
    """For each of several indices, the study with only that one, still scaled and over all of p."""
    parts = study.custom_index.parts if isinstance(study.custom_index, JointIndex) else ()
    return [(part, replace(study, custom_index=JointIndex((part,)))) for part in parts]


def each_index(study: Study, record: Record) -> dict[str, dict[str, float]]:
    """Plain counts under the audit's own draws. The verdict is on their failures together."""
    findings = {}
    for part, alone in each_alone(study):
        spread = index_spread(index_requirement(alone), record.points(study))
        findings[part.name] = {
            "limit": float(part.unscaled(study.limit)),
            "least_index": float(part.unscaled(np.min(spread.nominal))),
            "violation_rate": float(record.weight @ spread.violation_rate),
            "worst_hour_violation_rate": float(spread.violation_rate.max()),
        }
    return findings
