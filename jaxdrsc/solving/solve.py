"""From a study and a case to a schedule that its judges accept."""

from dataclasses import replace

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.fitted.case import MarginCase
from jaxdrsc.runtime.usage import recorded
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.solving.loop import Loop
from jaxdrsc.solving.margin import least_margin
from jaxdrsc.study.model import Study


def solve(study: Study, case: Case, options: Options, hint: Plan | None = None) -> Schedule:
    """The time limit starts once the study's one fit is ready, which all its cases share.

    `hint` has a commitment to try first. The result has an audit only if a judge needed one.
    """
    terms = case.first_terms(study, options.progress)
    with recorded() as solvers:
        if isinstance(case, MarginCase) and study.settings.stability.margin is None:
            schedule = least_margin(case, terms, options, hint)
        else:
            schedule = Loop(case, terms, options).run(hint)
    return replace(schedule, solvers=solvers)
