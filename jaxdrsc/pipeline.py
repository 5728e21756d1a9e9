"""The stages of a run: solve and audit each case, and then explain them all."""

import os
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.catalogue import chosen_cases
from jaxdrsc.cases.fitted.case import FITTING, MOMENTS, FittedCase
from jaxdrsc.cases.fitted.refinement import uses_one_fit
from jaxdrsc.results.checkpoint import unaudited, write_checkpoint
from jaxdrsc.results.explain import explained, pricings_of, with_advice
from jaxdrsc.results.files import claimed
from jaxdrsc.results.run import Run
from jaxdrsc.runtime.interrupts import uninterrupted, while_reporting
from jaxdrsc.runtime.progress import silent
from jaxdrsc.schedules.schedule import LACKS_PRICES, Schedule
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.solving.solve import solve
from jaxdrsc.study import defaults
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.idle import idle_settings
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import RegressionError
from jaxdrsc.surrogate.fitting import fit_surrogate, is_small
from jaxdrsc.uncertainty.propagation import known_moments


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
    solved = solve_case(study, chosen_cases(study, [case])[0], Options(solver, gap, time_limit))
    for message in filter(None, [*_doubts(solved), solved.alarm]):
        warnings.warn(message, stacklevel=2)
    return solved


def run(
    study: Study,
    cases: str | Iterable[str] | None = None,
    *,
    solver: str = defaults.SOLVER,
    gap: float = defaults.GAP,
    time_limit: float = defaults.TIME_LIMIT_S,
    progress: Callable[[str], None] = silent,
    advice_time: float | None = None,
    keep_in: str | os.PathLike[str] | None = None,
) -> Run:
    """Several cases, with all that the report needs. `time_limit` is in seconds for each case.

    An `advice_time` of 0 skips the advice. Each case is written to `keep_in` once it is solved.
    """
    options, folder = Options(solver, gap, time_limit, progress), Path(keep_in) if keep_in else None
    result = run_cases(study, cases, options, advice_time, folder)
    for message in dict.fromkeys(
        d for solved in result.schedules.values() for d in _doubts(solved)
    ):
        warnings.warn(message, stacklevel=2)
    return result


def run_cases(
    study: Study,
    cases: str | Iterable[str] | None,
    options: Options,
    advice_s: float | None = None,
    folder: Path | None = None,
) -> Run:
    """`run` without its warnings, which are also among the result's remarks."""
    chosen, progress = chosen_cases(study, cases), options.progress
    advice_s, began = _advice_seconds(advice_s, options), time.monotonic()
    result = Run(study, options, unfinished=tuple(case.name for case in chosen))

    def reach(**changes: Any) -> None:
        nonlocal result
        with uninterrupted():
            result = replace(result, **changes)
            if not (folder and any(schedule.plan.record for schedule in result.stored)):
                return
            write_checkpoint(result, folder)
        progress(f"what is solved so far is in {folder}")

    def keep(case: Case, plan: Plan) -> None:
        reach(unaudited=unaudited(study, case, plan, options))

    try:
        with claimed(folder):
            result = _with_surrogate(result, chosen)
            result.seconds["surrogate"] = time.monotonic() - began
            for case in chosen:
                own = replace(options.labelled(case.name), keep=partial(keep, case))
                solved = solve_case(study, case, own, in_full=True)
                schedules = result.schedules | {case.name: solved}
                reach(schedules=schedules, unfinished=result.unfinished[1:], unaudited=None)
            pricings = pricings_of(result)
            result = explained(result, pricings, progress)
            result = with_advice(result, pricings, advice_s)
    except KeyboardInterrupt:
        raise Interrupted(result) from None
    result.seconds["total"] = time.monotonic() - began
    return result


def _advice_seconds(given: float | None, options: Options) -> float:
    if given is None:
        return max(defaults.ADVICE_SHARE * options.time_limit, defaults.LEAST_ADVICE_S)
    if not given >= 0:
        raise StudyError(f"advice time is {given:g}; it must be seconds, or 0 for no advice")
    return given


def solve_case(study: Study, case: Case, options: Options, in_full: bool = False) -> Schedule:
    """The first two stages: solve, and audit."""
    began = time.monotonic()
    solved = solve(study, case, options)
    solved = replace(solved, seconds=solved.seconds | {"total": time.monotonic() - began})
    return solved.audited(options.progress, in_full)


def _doubts(solved: Schedule) -> list[str]:
    """About a schedule's Taylor moments, the settings that had no effect, and missing prices."""
    return [
        *(moments.warnings if (moments := solved.moments) else ()),
        *idle_settings(solved.study),
        *solved.overruled,
        *[f"{solved.case}: {LACKS_PRICES}"] * solved.lacks_prices,
    ]


def _with_surrogate(result: Run, cases: list[Case]) -> Run:
    """The study's one fit, if it is small or in use. If it fails, only runs that need it stop."""
    study, progress = result.study, result.options.progress
    fitted = [case for case in cases if isinstance(case, FittedCase)]
    used, uses_moments = uses_one_fit(study) and bool(fitted), any(c.uses_moments for c in fitted)
    if not study.has_network or not (used or (is_small(study) and not study.has_several_indices)):
        return result
    try:
        surrogate = while_reporting(partial(fit_surrogate, study), progress, FITTING)
        result = replace(result, surrogate=surrogate)
        if not uses_moments and not is_small(study):
            return result
        moments = while_reporting(partial(known_moments, surrogate), progress, MOMENTS)
        return replace(result, moments=moments)
    except RegressionError as error:
        if used and (uses_moments or not result.surrogate):
            raise
        return replace(result, notes=(f"results hold no surrogate or no moments: {error}",))
