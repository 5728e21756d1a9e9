"""What a case is solved under. The judges of its schedules may change any of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdrsc.scheduling.model.surrogate import Cone
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT, Outage
from jaxdrsc.study.own.joint_index import Part
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.statistics import Moments


class Piece(NamedTuple):
    """One of several fits, which a schedule must all meet.

    `cone` is what a schedule meets. `moments` are there if the cone was made from them.
    `size` is what wind takes off the index at the anchor, which for a margin is the limit.
    Of several indices, `part` is the one that it describes.
    After an `outage` it describes the index multiplied by limit/security limit.
    """

    surrogate: Surrogate
    cone: Cone
    moments: Moments | None
    size: float
    part: Part | None = None
    outage: Outage = INTACT


@dataclass(frozen=True, eq=False)
class Terms:
    """`study` may ask more than the user's does. `radii` replace the case's radius, by hour.

    A fitted case holds `pieces`, or its one `fit` where they are None. Under a built-in index it
    holds the cones of all modes, and its pieces are those that bind.
    """

    study: Study
    radii: np.ndarray | None = None
    fit: Surrogate | None = None
    pieces: tuple[Piece, ...] | None = None
