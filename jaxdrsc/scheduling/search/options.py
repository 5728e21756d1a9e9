"""How hard to solve, and where to say how it is going."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from jaxdrsc.runtime.deadlines import Budget
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.solvers import mip_solver
from jaxdrsc.study.errors import StudyError


@dataclass(frozen=True)
class Options:
    """`keep` is given each schedule of a case before that is audited.

    The time limit runs from the moment at which the options are `started`. Unless it
    `wants_prices`, a schedule of one window is given none, which saves an LP.
    """

    solver: str
    gap: float
    time_limit: float
    progress: Progress = silent
    keep: Callable[[Plan], None] | None = None
    running: Budget | None = None
    wants_prices: bool = True

    def __post_init__(self) -> None:
        mip_solver(self.solver)
        if not 0 <= self.gap <= 1:
            raise StudyError(f"gap is {self.gap:g}; it is a fraction from 0 to 1, so 1% is 0.01")
        if math.isnan(self.time_limit) or self.time_limit <= 0:
            raise StudyError(f"time limit is {self.time_limit:g}; it must be positive seconds")

    @property
    def budget(self) -> Budget:
        return self.running or Budget.of(self.time_limit)

    def started(self) -> "Options":
        return replace(self, running=self.budget)

    def within(self, seconds: float) -> "Options":
        """For one step, which gets these seconds or what is left, whichever is less."""
        part = self.budget.part(seconds)
        return replace(self, time_limit=max(part.left(), 1e-3), running=part)

    def quiet(self) -> "Options":
        return replace(self, progress=silent)

    def labelled(self, label: str) -> "Options":
        return replace(self, progress=lambda text: self.progress(f"{label}: {text}"))

    def detached(self) -> "Options":
        """Without the functions and the clock, which belong to the process that made the run."""
        return replace(self, progress=silent, keep=None, running=None)
