"""The cases that hold the true index, with no fit."""

from dataclasses import dataclass

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.terms import Terms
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

    def constraint(self, study: Study, terms: Terms) -> Stability:
        return ExactConstraint(study, self.radii(terms))


@dataclass(frozen=True)
class JointCase(ExactCase):
    """Each hour's radius grows until its modes together hold the confidence."""
