"""One of several fits, which a schedule must all meet."""

from typing import NamedTuple

from jaxdrsc.scheduling.model.surrogate import Cone
from jaxdrsc.study.outages import INTACT, Outage
from jaxdrsc.study.own.joint_index import Part
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.statistics import Moments


class Piece(NamedTuple):
    """`cone` is what a schedule meets. `moments` are there if the cone was made from them.

    `size` is what wind takes off the index at the anchor, which for a ratio is about its limit.
    Of several indices, `part` is the one that it describes.
    After an `outage` it describes the index multiplied by limit/security limit.
    """

    surrogate: Surrogate
    cone: Cone
    moments: Moments | None
    size: float
    part: Part | None = None
    outage: Outage = INTACT
