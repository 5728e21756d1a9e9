"""What the audit knows of a rule, and what it reads of one in a schedule."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record


class Reading(NamedTuple):
    """For each row, at the bus or the unit, `where`, that comes nearest to its limit.

    `room` is the fraction of the limit that is left, and `lenient` the same with the outputs'
    rounding in the schedule's favour.
    """

    value: np.ndarray
    limit: np.ndarray
    where: list[str]
    room: np.ndarray
    lenient: np.ndarray


def island_names(study: Study, islands: np.ndarray) -> list[str]:
    """They are empty in a study of one island."""
    network = study.network
    return [network.island_name(island) * (network.islands > 1) for island in islands.tolist()]


class Check(NamedTuple):
    """`key` is the rule's setting. Its prices are for one `unit`."""

    key: str
    title: str
    unit: str
    breach: str
    read: Callable[[Study, Record], Reading]
