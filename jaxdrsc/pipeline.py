"""From a study to audited schedules."""

import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from jaxdrsc.advice.appraisal import appraise
from jaxdrsc.advice.measurements import rank_measurements
from jaxdrsc.cases.catalogue import CASES, ExactCase, FittedCase, case_names, known_moments
from jaxdrsc.cases.fitted.margin import least_margin
from jaxdrsc.cases.fitted.refinement import Refinement, uses_one_fit, wants_refinement
from jaxdrsc.cases.joint import solve_jointly
from jaxdrsc.cases.solution import Solution
from jaxdrsc.cases.solving import audited
from jaxdrsc.results.run import Run
from jaxdrsc.results.schedule import Schedule
from jaxdrsc.runtime.interrupts import while_reporting
from jaxdrsc.runtime.progress import silent
from jaxdrsc.scheduling.horizon import solve_horizon
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study import defaults
from jaxdrsc.study.checks.idle import idle_settings
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import RegressionError
from jaxdrsc.surrogate.fitting import fit_surrogate, is_small

_FITTING, _MOMENTS = "fitting the surrogate", "computing the moments of its coefficients"


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `run`. The attribute `run` holds the cases that had finished."""

    def __init__(self, finished: Run) -> None:
        super().__init__()
        self.run = finished


def schedule(
    study: Study,
    case: str = "robust",
    *,
    solver: str = defaults.SOLVER,
    gap: float = defaults.GAP,
    time_limit: float = defaults.TIME_LIMIT_S,
) -> Schedule:
    """Solve and audit one case. It warns of a missed confidence, and of doubtful moments."""
    found = solve_case(study, case_names(study, [case])[0], Options(solver, gap, time_limit))
    for message in filter(None, [*_doubts(found), found.alarm]):
        warnings.warn(message, stacklevel=2)
    return found


def run(
    study: Study,
    cases: str | Iterable[str] | None = None,
    *,
    solver: str = defaults.SOLVER,
    gap: float = defaults.GAP,
    time_limit: float = defaults.TIME_LIMIT_S,
    progress: Callable[[str], None] = silent,
) -> Run:
    """Several cases, with all that the report needs. `time_limit` is in seconds for each case."""
    result = run_cases(study, cases, Options(solver, gap, time_limit, progress))
    for message in dict.fromkeys(d for found in result.schedules.values() for d in _doubts(found)):
        warnings.warn(message, stacklevel=2)
    return result


def run_cases(study: Study, cases: str | Iterable[str] | None, options: Options) -> Run:
    """`run` without its warnings, which are also among the result's remarks."""
    names, progress = case_names(study, cases), options.progress
    result, began = Run(study, options), time.monotonic()
    try:
        result = _with_surrogate(result, names)
        result.seconds["surrogate"] = time.monotonic() - began
        for name in names:
            labelled = replace(options, progress=_labelled(progress, name))
            result.schedules[name] = solve_case(study, name, labelled)
        for found in result.values():
            found.examine(progress)
        result = replace(
            result, measurements=rank_measurements(list(result.schedules.values()), options)
        )
        if best := result.featured:
            result = replace(result, appraisal=appraise(best, result, _plan, options))
    except KeyboardInterrupt:
        unfinished = tuple(name for name in names if name not in result.schedules)
        raise Interrupted(replace(result, unfinished=unfinished)) from None
    result.seconds["total"] = time.monotonic() - began
    return result


def solve_case(study: Study, name: str, options: Options) -> Schedule:
    began, solving = time.monotonic(), 0.0
    method = _method(study, name, options)

    def solve(variant: Study, options: Options) -> Solution:
        nonlocal solving
        start = time.monotonic()
        found = method(variant, options)
        solving += found.seconds.get("solve", time.monotonic() - start)
        return found

    searching = name == "margin" and study.settings.stability.margin is None
    found = least_margin(study, solve, options) if searching else solve(study, options)
    seconds = {"solve": solving, "total": time.monotonic() - began}
    return Schedule.of(replace(found, seconds=seconds, options=replace(options, progress=silent)))


def _plan(study: Study, name: str, options: Options, hint: Plan) -> Plan:
    """For a comparison of costs. A case without a fit needs no audit for that."""
    if isinstance(CASES[name], FittedCase):
        return solve_case(study, name, options).plan
    return solve_horizon(study, CASES[name].constraint(study), options, hint)


def _method(study: Study, name: str, options: Options) -> Callable[[Study, Options], Solution]:
    """How this case is solved, once any fit that it starts from is ready."""
    case, surrogate = CASES[name], None
    if isinstance(case, ExactCase) and case.joint:
        return lambda variant, options: solve_jointly(variant, name, options)
    if isinstance(case, FittedCase):
        if uses_one_fit(study):
            surrogate = while_reporting(partial(case.fit, study), options.progress, _FITTING)
            while_reporting(partial(case.cone, study, surrogate), options.progress, _MOMENTS)
        if wants_refinement(study):
            return Refinement(name, surrogate).solve

    def once(variant: Study, options: Options) -> Solution:
        constraint = case.constraint(variant, [surrogate] if surrogate else [])
        options.progress("solving")
        start = time.monotonic()
        plan = solve_horizon(variant, constraint, options)
        seconds = {"solve": time.monotonic() - start}
        return replace(
            audited(variant, name, plan, constraint, surrogate, options.progress), seconds=seconds
        )

    return once


def _doubts(found: Schedule) -> list[str]:
    """About the Taylor moments that a schedule rests on, and the settings that had no effect."""
    rests = found.case == "robust" and found.surrogate is not None and not found.pieces
    return [
        *(known_moments(found.surrogate).warnings if rests else ()),
        *idle_settings(found.study),
        *found.overruled,
    ]


def _labelled(progress: Callable[[str], None], name: str) -> Callable[[str], None]:
    return lambda text: progress(f"{name}: {text}")


def _with_surrogate(result: Run, names: list[str]) -> Run:
    """The study's one fit, if it is small or in use. If it fails, only runs that need it stop."""
    study, progress = result.study, result.options.progress
    used = uses_one_fit(study) and any(isinstance(CASES[name], FittedCase) for name in names)
    if not study.has_network or not (used or (is_small(study) and uses_one_fit(study))):
        return result
    try:
        surrogate = while_reporting(partial(fit_surrogate, study), progress, _FITTING)
        result = replace(result, surrogate=surrogate)
        if "robust" not in names and not is_small(study):
            return result
        moments = while_reporting(partial(known_moments, surrogate), progress, _MOMENTS)
        return replace(result, moments=moments)
    except RegressionError as error:
        if "robust" in names or (used and not result.surrogate):
            raise
        return replace(result, notes=(f"results hold no surrogate or no moments: {error}",))
