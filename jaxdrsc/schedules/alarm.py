"""What the audit found that a case should have ruled out."""

from jaxdrsc.audit.index.resolution import allowed_rate
from jaxdrsc.audit.verdict import Audit
from jaxdrsc.cases.case import Case
from jaxdrsc.cases.exact import ExactCase
from jaxdrsc.cases.fitted.case import FittedCase
from jaxdrsc.cases.fitted.refinement import wants_refinement
from jaxdrsc.schedules.modes import stability_phrase
from jaxdrsc.schedules.phrases import hour_after, percent
from jaxdrsc.scheduling.endings import MORE_TIME
from jaxdrsc.scheduling.plan import Plan


def alarm(case: Case, audit: Audit, plan: Plan) -> str:
    """It is empty if there is nothing."""
    study = audit.study
    if audit.breaches:
        return f"{case.name} breaks an operating constraint: {audit.breaches[0]}"
    if case.robust and audit.meets_confidence and audit.modes and not audit.modes.stable:
        cure = "; set stability.index = withstand" * (study.settings.stability.index != "withstand")
        return f"{case.name} {stability_phrase(audit.modes)}. Do not run this schedule{cure}."
    if not case.robust or audit.meets_confidence:
        return ""
    (hour, outage, rate, _), allowed = audit.likeliest_failure, allowed_rate(study)
    if not audit.conclusive:
        cure = "Raise audit.draws" if study.uncertainty.rows is None else "Add samples"
        return (
            f"{case.name} IS NOT SHOWN TO MEET ITS CONFIDENCE: the audit cannot tell whether "
            f"{hour_after(hour, outage)} fails more often than the {percent(allowed)} that is "
            f"allowed. {cure}."
        )
    is_fitted = isinstance(case, FittedCase)
    cures = ["set surrogate.refine = true"] * (is_fitted and not wants_refinement(study))
    cures += ["allow more time"] * (plan.message.endswith(MORE_TIME))
    cures += ["use the case exact"] * (study.is_coupled and is_fitted)
    cures += ["use the case exact-joint"] * (type(case) is ExactCase)
    has_wider_set = study.settings.uncertainty.ambiguity != "moment"
    otherwise = (
        "choose a wider ambiguity set" if has_wider_set else "no setting is known to mend it"
    )
    return (
        f"{case.name} MISSES ITS CONFIDENCE: in {hour_after(hour, outage)} the true "
        f"{study.index_name} is below the limit in {percent(rate, allowed)} "
        f"of draws, where {percent(allowed)} is allowed. "
        f"Do not run this schedule; {', or '.join(cures) or otherwise}."
    )
