"""The judges of a refined case: the true index, and then the draws."""

from itertools import compress

import numpy as np

from jaxdrsc.audit.index.resolution import can_show_confidence
from jaxdrsc.cases.fitted.case import FittedCase
from jaxdrsc.cases.fitted.pieces import SLACK, wind_effect
from jaxdrsc.cases.fitted.refinement import wants_refinement
from jaxdrsc.cases.terms import Terms
from jaxdrsc.solving.judges.judge import Judge, Trial, Verdict, accepted, tighter
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.surrogate.fitting import is_enumerated

# The radius grows by this factor each time that the draws fail too often.
_WIDER = 1.05


class Refinement(Judge):
    """Pieces take the place of a fit that is wrong, and a piece that is too strict is dropped."""

    time_share = 1 / 3
    time_kept = 0.0

    def applies(self, terms: Terms) -> bool:
        return _is_refined(terms)

    def without_a_schedule(self, terms: Terms) -> Verdict:
        return accepted(pieces=()) if terms.pieces is None else accepted()

    def __call__(self, trial: Trial) -> Verdict:
        online = trial.record.online[:, self.study.is_source].astype(float)
        if (refined := trial.refined) is None:
            return self._of_one_fit(trial, online)
        # Every dispatch under pieces has already been held to the true index.
        met, fitted = trial.terms.pieces or (), len(refined.pieces)
        refined.keep(met)
        kept = tuple(compress(met, ~refined.too_strict(online, trial.record.need)))
        return accepted() if len(kept) == fitted else accepted(pieces=kept, need_commitment=True)

    def _of_one_fit(self, trial: Trial, online: np.ndarray) -> Verdict:
        study, case, record = self.study, self.case, trial.record
        assert isinstance(case, FittedCase) and trial.terms.fit is not None
        index = contingencies(study).least(record.points(study), case.radius(study)).proven
        if not (index >= study.limit).all():
            return tighter("the true index rejects this schedule", pieces=(), need_commitment=True)
        cone = case.cone(study, trial.terms.fit)
        sizes = np.array([wind_effect(cone, *row) for row in zip(online, record.need, strict=True)])
        has_room = index > case.limit(study) + SLACK * sizes
        binds_needlessly = has_room & (record.stability_price > 0)
        # One group with every commitment listed is the paper's setting, and keeps its fit.
        is_the_papers = is_enumerated(study) and len(study.groups) == 1 and not study.is_withstand
        if trial.plan.status == "optimal" and (is_the_papers or not binds_needlessly.any()):
            return accepted()
        return accepted(pieces=(), need_commitment=True)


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
