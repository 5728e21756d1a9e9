"""The marginal values of one schedule, for as long as one stage or one request needs them."""

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.terms import Terms
from jaxdrsc.scheduling.held.marginals import SECONDS, Marginals, marginals
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.study.record import Record


class Pricing:
    """Several tables share each LP. No result keeps this object, so none keeps a time-out."""

    def __init__(self, case: Case, terms: Terms, record: Record) -> None:
        self.case, self.terms, self.record = case, terms, record
        self._asked: dict[tuple[bool, bool], Marginals] = {}

    def __call__(
        self, is_held: bool = True, of_fit: bool = False, seconds: float = SECONDS
    ) -> Marginals:
        """A fit knows no buses or outages, so the true index stands in for it unless `of_fit`."""
        case, terms, study = self.case, self.terms, self.terms.study
        has_fit = terms.fit is not None if terms.pieces is None else bool(terms.pieces)
        is_true = case.holds_index and study.is_coupled and not (of_fit and has_fit)
        if (key := (is_held, is_true)) not in self._asked:
            radii = case.radii(terms)
            held = ExactConstraint(study, radii) if is_true else case.constraint(study, terms)
            self._asked[key] = marginals(study, self.record, held, is_held, min(seconds, SECONDS))
        return self._asked[key]

    @property
    def has_failed(self) -> bool:
        return any(asked.failed for asked in self._asked.values())
