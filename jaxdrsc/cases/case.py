"""What a case is: one way to hold the stability limit. By itself this is the case `none`."""

from dataclasses import dataclass
from typing import ClassVar

from jaxdrsc.cases.solution import Solution, solve_once
from jaxdrsc.scheduling.horizon import solve_horizon
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study


@dataclass(frozen=True)
class Case:
    """A `robust` case promises the confidence."""

    name: str
    title: str
    robust: bool = False

    holds_index: ClassVar[bool] = False
    # Whether solving again under other uncertainty shows what a measurement would save.
    values_measurements: ClassVar[bool] = False

    def require(self, study: Study) -> None:
        """Refuse a study that this case cannot solve."""

    def radius(self, study: Study) -> float:
        """The Mahalanobis distance within which the true index should hold."""
        return safety_factor(study) if self.robust else 0.0

    def constraint(self, study: Study) -> Stability:
        return Stability()

    def constraint_under(self, solution: Solution, variant: Study) -> Stability:
        """The constraint that `solution` was solved under, for a study with other uncertainty."""
        return self.constraint(variant)

    def plan(self, study: Study, options: Options, hint: Plan | None = None) -> Plan:
        """For a comparison of costs, which may need no audit."""
        return solve_horizon(study, self.constraint(study), options, hint)

    def solve(self, study: Study, options: Options, hint: Plan | None = None) -> Solution:
        """`hint` has a commitment to try first."""
        return solve_once(study, self, self.constraint(study), options, hint)

    def solve_again(self, earlier: Solution, stricter: Study, options: Options) -> Solution:
        """For a study that asks a little more of some hours. Its bound need not be valid."""
        return self.solve(stricter, options, earlier.plan)
