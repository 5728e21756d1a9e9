"""The judges of a refined case: the true index, and then the draws."""

from jaxdrsc.audit.index.resolution import can_show_confidence
from jaxdrsc.cases.fitted.refinement import wants_refinement
from jaxdrsc.cases.terms import Terms
from jaxdrsc.solving.judges.judge import Judge, Trial, Verdict, accepted, tighter
from jaxdrsc.stability.contingencies import contingencies

# The radius grows by this factor each time that the draws fail too often.
_WIDER = 1.05


class Refinement(Judge):
    """Pieces take the place of a fit that is wrong, and a piece that is too strict is dropped.

    The margins of a built-in index are neither, so they need no such judge.
    """

    time_share = 1 / 3
    time_kept = 0.0

    def applies(self, terms: Terms) -> bool:
        return _is_refined(terms) and (terms.pieces is None or self.study.custom_index is not None)

    def without_a_schedule(self, terms: Terms) -> Verdict:
        return accepted(pieces=()) if terms.pieces is None else accepted()

    def __call__(self, trial: Trial) -> Verdict:
        study, record = self.study, trial.record
        if (refined := trial.refined) is not None:
            # Every dispatch under pieces has already been held to the true index.
            kept = refined.worth_keeping(record.online[:, study.is_source] * 1.0, record.need)
            is_all = len(kept) == len(refined.pieces)
            return accepted() if is_all else accepted(pieces=kept, need_commitment=True)
        index = contingencies(study).least(record.points(study), self.case.radius(study)).proven
        if not (index >= study.limit).all():
            return tighter("the true index rejects this schedule", pieces=(), need_commitment=True)
        is_optimal = trial.plan.status == "optimal"
        return accepted() if is_optimal else accepted(pieces=(), need_commitment=True)


class Confidence(Judge):
    """With too few samples every schedule would fail, and a wider radius would only cost more."""

    time_kept = 0.0

    def applies(self, terms: Terms) -> bool:
        return _is_refined(terms) and self.case.robust and can_show_confidence(self.study)

    def __call__(self, trial: Trial) -> Verdict:
        objection = "the audit finds that this schedule misses its confidence"
        if trial.audit.meets_confidence:
            return accepted()
        if trial.terms.pieces is None:
            return tighter(objection, pieces=(), need_commitment=True)
        return tighter(objection, radii=_WIDER * self.case.radii(trial.terms))


def _is_refined(terms: Terms) -> bool:
    return (terms.fit is not None or terms.pieces is not None) and wants_refinement(terms.study)
