"""Commitments next to one that was dispatched under AC, where the linear model sees no gain.

That model knows nothing of Mvar, and the rows that it learns can cut off the best commitment. So a
move switches some sources on or off in every hour at once. One dispatch then shows in which hours
the move pays, and a second one tries it in those hours alone.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from jaxdrsc.scheduling.ac.dispatch import AcDispatch
from jaxdrsc.scheduling.model.window import Window

# The nodes of all periods, times the moves, of a study that tries every move.
_SMALL = 3000
# A missed MW, Mvar or MVA counts as this many MW of shedding.
_MISSED_OVER_SHEDDING = 30.0


def moves(window: Window, nodes: int, is_short: bool) -> Iterator[np.ndarray]:
    """Each says by source whether it goes on (1), off (0) or stays (NaN).

    A larger study only switches all on, and only while it `is_short` of a schedule or sheds.
    """
    lower, upper = (bound[1:, window.layout["online"]] for bound in window.bounds)
    free, stays = np.flatnonzero((lower < upper).any(axis=0)), np.full(lower.shape[1], np.nan)
    if is_short:
        yield np.ones(len(stays))
    if nodes * len(lower) * len(free) * (len(free) + 1) > _SMALL:
        return
    singles = [([source], [status]) for status in (0, 1) for source in free]
    for sources, statuses in singles + [(list(pair), [0, 1]) for pair in permutations(free, 2)]:
        move = stays.copy()
        move[sources] = statuses
        yield move


def moved(window: Window, online: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The statuses after it. An hour that it would leave with no source stays as it is."""
    lower, upper = (bound[1:, window.layout["online"]] for bound in window.bounds)
    after = np.where(np.isnan(move), online, move).clip(lower, upper)
    return np.where(after.any(axis=1, keepdims=True), after, online)


def merits(attempt: AcDispatch) -> np.ndarray:
    """Each period's cost, with what it misses priced far above shedding."""
    relaxation, layout = attempt.relaxation, attempt.relaxation.layout
    if relaxation.violations is None:
        return np.full(len(relaxation.x), np.inf)
    price = _MISSED_OVER_SHEDDING * layout.study.settings.schedule.shed_cost
    return relaxation.x @ layout.cost + price * relaxation.violations.total
