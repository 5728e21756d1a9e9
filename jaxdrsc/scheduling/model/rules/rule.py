"""What an operators' rule tells the scheduler."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.strength import StrengthCuts


class Commitments(NamedTuple):
    """Rows of statuses, and what each allows in any hour, where one group is all the gfl units.

    That is a range of their need, the most MW of each source and of any one gfl unit, and the
    most that the group may supply as a share of demand.
    """

    online: np.ndarray
    least_need: np.ndarray
    most_need: np.ndarray
    source_mw: np.ndarray
    farm_mw: np.ndarray
    share: float = np.inf

    def only(self, allowed: np.ndarray) -> "Commitments":
        return self._replace(most_need=np.where(allowed, self.most_need, -1.0))


class Rule(ABC):
    """`key` is its setting, whose value is its `limit`. `title` names it in a diagnosis."""

    key: str
    title: str
    strength: StrengthCuts | None = None

    def __init__(self, layout: Layout) -> None:
        self.layout, self.study = layout, layout.study
        self.limit: Any = getattr(self.study.settings.rules, self.key)

    @property
    def members(self) -> np.ndarray:
        """The islands that have a frequency, by the units."""
        return self.study.in_island.T[self.study.synchronous_islands]

    @abstractmethod
    def cuts(self, x: np.ndarray, precision: float) -> Cuts:
        """The tightest at each row of `x`. Each is tagged with its number alone."""

    @abstractmethod
    def tightening(self, cuts: Cuts, x: np.ndarray) -> np.ndarray | float:
        """How each cut's least rises at its row of `x` as the rule gets stricter by one unit."""

    def narrowed(self, options: Commitments) -> Commitments:
        """Without some of what the rule forbids. This only speeds the search."""
        return options

    def is_proven(self, x: np.ndarray) -> bool:
        """For whole statuses that break no cut. A cut that a search missed may still exist."""
        return True

    def explain(self, online: np.ndarray) -> str:
        """Why even these sources, which are all that are available, cannot meet it."""
        return ""


def at_each_row(x: np.ndarray, weights: np.ndarray, least: float) -> Cuts:
    """`weights` has a row for each island that the rule holds in, and that is a cut's number."""
    node, number = np.divmod(np.arange(len(x) * len(weights)), len(weights))
    return Cuts(node, weights[number], np.full(len(node), least), number)
