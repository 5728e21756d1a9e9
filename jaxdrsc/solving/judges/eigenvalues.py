"""Under the index `withstand`, an hour with an unstable eigenvalue must have more strength."""

from dataclasses import replace

import numpy as np

from jaxdrsc.audit.eigenvalues.findings import MEAN
from jaxdrsc.cases.terms import Terms
from jaxdrsc.solving.judges.judge import Judge, Trial, Verdict, accepted, tighter, unknown
from jaxdrsc.stability.contingencies import contingencies

# An hour is asked for a little more than would just make it stable, so that few steps are needed.
_OVERSHOOT = 1.002
# A true margin far below 1 says little of the strength that is missing, so one step is limited.
_MOST_GROWTH = 1.5


class Eigenvalues(Judge):
    """A robust case must be stable at the worst point, and any other at the mean."""

    def applies(self, terms: Terms) -> bool:
        study = self.study
        return self.case.holds_index and study.is_withstand and study.has_modelled_converter

    def __call__(self, trial: Trial) -> Verdict:
        study, modes, at = self.study, trial.audit.modes, None if self.case.robust else MEAN
        assert modes is not None
        if not (rows := modes.unstable_rows(at)):
            return accepted()
        points, hours = trial.record.points(study)[rows], trial.record.hour[rows]
        index = contingencies(study).least(points, self.case.radius(study)).found
        asked = trial.terms.study.need_margins
        margins = np.ones(len(study.profiles.demand_mw)) if asked is None else asked.copy()
        growth = _OVERSHOOT / modes.margins(at)[rows].clip(1 / _MOST_GROWTH, 1)
        wanted = np.maximum(index / study.limit, margins[hours]) * growth
        if not np.isfinite(wanted).all():
            return unknown("the eigenvalues find an hour unstable that no strength would mend")
        np.maximum.at(margins, hours, wanted)
        self.options.progress(f"tightening {len(set(hours))} unstable hour(s)")
        stricter = replace(trial.terms.study, need_margins=margins)
        return tighter("no schedule was found that the eigenvalues accept", study=stricter)
