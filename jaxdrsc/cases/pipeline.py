"""From a study to audited schedules."""

import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace

from jaxdrsc.cases.advice import rank_measurements
from jaxdrsc.cases.catalogue import CASES, case_names, known_moments
from jaxdrsc.cases.margin import least_margin
from jaxdrsc.cases.refinement import solve_refined, wants_refinement
from jaxdrsc.cases.run import Run
from jaxdrsc.cases.schedule import Schedule
from jaxdrsc.cases.solving import audited
from jaxdrsc.scheduling.horizon import solve_horizon
from jaxdrsc.scheduling.search.options import Options, silent
from jaxdrsc.study import defaults
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import RegressionError
from jaxdrsc.surrogate.fitting import fit_surrogate, is_small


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
    """Solve and audit one case. A robust case that misses its confidence also warns."""
    found = solve_case(study, case_names(study, [case])[0], Options(solver, gap, time_limit))
    if found.alarm:
        warnings.warn(found.alarm, stacklevel=2)
    return found


def run(
    study: Study,
    cases: str | Iterable[str] = defaults.CASES,
    *,
    solver: str = defaults.SOLVER,
    gap: float = defaults.GAP,
    time_limit: float = defaults.TIME_LIMIT_S,
    progress: Callable[[str], None] = silent,
) -> Run:
    """Several cases, with all that the report needs. `time_limit` is in seconds for each case."""
    names, options = case_names(study, cases), Options(solver, gap, time_limit, progress)
    result, began = Run(study, options), time.monotonic()
    try:
        result = _with_surrogate(result, names)
        result.seconds["surrogate"] = time.monotonic() - began
        for name in names:
            labelled = replace(options, progress=_labelled(progress, name))
            result.schedules[name] = solve_case(study, name, labelled)
        result = replace(
            result, measurements=rank_measurements(list(result.schedules.values()), options)
        )
    except KeyboardInterrupt:
        unfinished = tuple(name for name in names if name not in result.schedules)
        raise Interrupted(replace(result, unfinished=unfinished)) from None
    result.seconds["total"] = time.monotonic() - began
    return result


def solve_case(study: Study, name: str, options: Options) -> Schedule:
    case, began = CASES[name], time.monotonic()
    surrogate = case.fit(study) if case.fit else None
    refine, solving = surrogate is not None and wants_refinement(study), 0.0

    def solve(variant: Study, options: Options) -> Schedule:
        nonlocal surrogate, solving
        constraint = case.constraint(variant, surrogate)
        options.progress("solving")
        start = time.monotonic()
        if surrogate and refine:
            found = solve_refined(variant, name, surrogate, options)
            surrogate, solving = found.surrogate, solving + time.monotonic() - start
            return found
        plan = solve_horizon(variant, constraint, options)
        solving += time.monotonic() - start
        options.progress("auditing")
        return audited(variant, name, plan, constraint, surrogate)

    searching = name == "margin" and study.settings.stability.margin is None
    found = least_margin(study, solve, options) if searching else solve(study, options)
    return replace(found, seconds={"solve": solving, "total": time.monotonic() - began})


def _labelled(progress: Callable[[str], None], name: str) -> Callable[[str], None]:
    return lambda text: progress(f"{name}: {text}")


def _with_surrogate(result: Run, names: list[str]) -> Run:
    """A regression that fails stops only the runs that need it."""
    if not any(CASES[name].fit for name in names) and not is_small(result.study):
        return result
    try:
        result.options.progress("fitting the surrogate")
        result = replace(result, surrogate=fit_surrogate(result.study))
        result.options.progress("computing the moments of its coefficients")
        return replace(result, moments=known_moments(result.surrogate))
    except RegressionError as error:
        if "robust" in names or (not result.surrogate and any(CASES[n].fit for n in names)):
            raise
        return replace(result, notes=(f"results hold no surrogate or no moments: {error}",))
