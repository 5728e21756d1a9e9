"""What a stability constraint tells the model. By itself it is the case `none`."""

from collections.abc import Callable
from copy import copy

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.cones import NodeCone
from jaxdrsc.scheduling.model.cuts import Cuts, no_cuts
from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.strength import StrengthCuts
from jaxdrsc.study.model import Study

# Cones that the search finds as it goes may cut off a schedule that it has already accepted, by up
# to this fraction of its cost.
LOOSELY_HELD = 1e-2


class Stability:
    """A constraint on each node's statuses and needs, which the search holds by cuts.

    `is_conic` says that `constraints` and `cones` hold all of it, wherever they are asked for.
    One that only `has_cones` gives those near a point.
    A bound that is up to `looseness` above the cost of a schedule is no solver's error.
    One that `grows` may tighten itself whenever `shortfall` is called, and counts that
    in `revision`. Unless it `varies_by_hour`, a cut holds at every node.
    """

    limit: float = -np.inf
    products: int = 0
    is_conic: bool = True
    has_cones: bool = False
    needs_cuts: bool = False
    grows: bool = False
    revision: int = 0
    looseness: float = 1e-5
    varies_by_hour: bool = False
    strength: StrengthCuts | None = None
    # With one block, if known: for rows S of statuses, the terms of need ≤ most + slopes·(u − S).
    need_tangents: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    def shortfall(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        """For each row, the fraction by which it is not proven to meet the limit; else 0."""
        return np.zeros(len(online))

    def by_cuts(self) -> "Stability":
        """The constraint with any cone left to cuts, for a solver that takes none."""
        if not self.is_conic or self.limit == -np.inf:
            return self
        view = copy(self)
        view.is_conic, view.needs_cuts = False, True
        return view

    def in_hours(self, hours: np.ndarray) -> "Stability":
        """The constraint for rows that belong to these hours."""
        return self

    def with_outages_of(self, study: Study) -> "Stability":
        """The constraint for a variant of its study that lists only some of the outages."""
        return self

    def need_range(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With one block: bounds on the need that each commitment allows, reversed if none."""
        return np.zeros(len(online)), np.ones(len(online))

    def constraints(self, d: Decisions) -> list[cp.Constraint]:
        """The linear part, which the model holds."""
        return []

    def cones(
        self, layout: Layout, x: np.ndarray, seconds_left: Callable[[], float]
    ) -> list[NodeCone]:
        """Those that matter near `x`, for Clarabel. Their first row is a fraction of `scale`."""
        return []

    def cuts(self, layout: Layout, x: np.ndarray, precision: float, thorough: bool = False) -> Cuts:
        """The tightest inequalities at `x` that hold for every stable, integral solution.

        Each is within about `precision` of the tightest of its kind. `x` need not break them.
        """
        return no_cuts(layout.width)

    def per_limit(self, layout: Layout, cuts: Cuts) -> tuple[np.ndarray, np.ndarray]:
        """How the cuts' weights and least change as the limit rises by `scale`."""
        return np.zeros(cuts.weights.shape), np.ones(len(cuts.least))

    @property
    def scale(self) -> float:
        """The size of the index that shortfalls are fractions of."""
        return 1.0
