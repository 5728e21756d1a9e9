"""What the scheduler returns for one case."""

from dataclasses import dataclass

import numpy as np

from jaxdrsc.scheduling.model.tree import Tree


@dataclass(frozen=True, eq=False)
class Operation:
    """A row for each node of `tree`. Columns are units in file order, or buses for the price."""

    tree: Tree
    online: np.ndarray
    power_mw: np.ndarray
    wind: np.ndarray
    energy_price: np.ndarray
    stability_price: np.ndarray


@dataclass(frozen=True, eq=False)
class Plan:
    """`cost_per_h` is None without a whole schedule; `operation` then holds any finished hours.

    A rolling run has the worst gap of its windows and no bound, since it is not one problem.
    One that `fails_anyway` is known to be infeasible without its stability constraint too.
    """

    status: str
    cost_per_h: float | None = None
    gap: float | None = None
    bound_per_h: float | None = None
    operation: Operation | None = None
    step_seconds: tuple[float, ...] = ()
    message: str = ""
    fails_anyway: bool = False
