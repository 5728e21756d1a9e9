"""The cases that hold the true index, with no fit."""

from dataclasses import dataclass

from jaxdrsc.cases.case import Case
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study


@dataclass(frozen=True)
class ExactCase(Case):
    holds_index = values_measurements = True

    def require(self, study: Study) -> None:
        study.require_network(f"case '{self.name}'")
        if not study.is_coupled:
            raise StudyError(
                f"case '{self.name}' holds for gSCR and withstand only, not for {study.index_name}"
            )

    def constraint(self, study: Study) -> Stability:
        return ExactConstraint(study, self.radius(study))
