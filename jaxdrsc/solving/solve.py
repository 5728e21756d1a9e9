"""From a study and a case to a schedule that its judges accept."""

from dataclasses import replace

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.fitted.case import MarginCase
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.solving.loop import Loop
from jaxdrsc.solving.margin import least_margin
from jaxdrsc.study.model import Study

_UNFITTED = (
    "nothing was fitted: this many groups on so large a grid would need hundreds of pieces, so "
    "the true index was held in their place, as the exact cases hold it"
)


def solve(study: Study, case: Case, options: Options, hint: Plan | None = None) -> Schedule:
    """The time limit starts once the study's one fit is ready, which all its cases share.

    `hint` has a commitment to try first. The result has an audit only if a judge needed one.
    """
    terms = case.first_terms(study, options.progress)
    if isinstance(case, MarginCase) and study.settings.stability.margin is None:
        schedule = least_margin(case, terms, options, hint)
    else:
        schedule = Loop(case, terms, options).run(hint)
    if not schedule.is_unfitted:
        return schedule
    message = "; ".join(filter(None, [schedule.plan.message, _UNFITTED]))
    return replace(schedule, plan=replace(schedule.plan, message=message))
