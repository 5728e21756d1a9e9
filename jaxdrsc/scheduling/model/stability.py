"""What a stability constraint tells the model. By itself it is the case `none`."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts, no_cuts
from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.layout import Layout


class Stability:
    """The constraint value(online, wind) ≥ limit at every node."""

    limit: float = -np.inf
    products: int = 0
    needs_cuts: bool = False

    def value(self, online: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """The left side, for rows of statuses and of each group's w."""
        return np.full(len(online), np.inf)

    def wind_range(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With one group: the least and most w that each commitment allows, reversed if none."""
        return np.zeros(len(online)), np.ones(len(online))

    def constraints(self, d: Decisions, limit: float) -> list[cp.Constraint]:
        """The part that CVXPY holds. The last one's multiplier prices the limit."""
        return []

    def cuts(self, layout: Layout, x: np.ndarray) -> Cuts:
        """Inequalities that `x` breaks and that hold for every stable, integral solution."""
        return no_cuts(layout.width)

    def dispatch_cuts(self, layout: Layout, x: np.ndarray, limit: float) -> Cuts:
        """The same for a fixed commitment. A tag holds the weights' derivative in the limit."""
        return no_cuts(layout.width)
