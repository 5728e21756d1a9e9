"""What a MIP solver is asked, and what a solver returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


@dataclass
class Exchange:
    """What a running solver and another search tell each other. Each list has the best last."""

    found: list[np.ndarray] = field(default_factory=list)
    offered: list[np.ndarray] = field(default_factory=list)
    bound: float = -np.inf


class Request(NamedTuple):
    """`start` holds the integers of a known solution. A `quick` solve keeps to one core, and
    spends little on each node."""

    gap: float
    seconds: float
    start: np.ndarray | None
    stop: Callable[[], bool]
    quick: bool = False
    exchange: Exchange | None = None


class Answer(NamedTuple):
    """`solutions` has the best last.

    `bound` is +inf only if the solver says plainly that the program is infeasible. After an error,
    or a verdict such as "unbounded", it is -inf and `finished` is false.
    """

    finished: bool
    solutions: list[np.ndarray]
    bound: float


INFEASIBLE = Answer(True, [], np.inf)
FAILED = Answer(False, [], -np.inf)
