"""One set of limit equations for many days, and how it does on others."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.cases.catalogue import chosen_cases
from jaxdrsc.limits.selection import selected
from jaxdrsc.limits.table import limit_table
from jaxdrsc.limits.trial import LimitTrial, cuts_at, proven_multiples, try_limits
from jaxdrsc.runtime.progress import silent
from jaxdrsc.scheduling.held.marginals import marginals
from jaxdrsc.scheduling.horizon import solve_horizon
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.inequalities import Inequalities, no_inequalities, together
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study import defaults
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.model import Study
from jaxdrsc.study.period import start_values

_TESTED = (
    *("start", "status", "cost_per_h", "gap", "exact_cost_per_h", "exact_gap", "hours"),
    *("binding_hours", "unsafe_hours", "unsafe_hours_at_mean", "least_proven_index"),
    "outcome",
)
_BINDS = 1 - 1e-5


@dataclass(frozen=True, eq=False)
class LimitSet:
    """`equations` is limits.csv, and `tests` has a row for each day on which they were tried."""

    equations: pd.DataFrame
    tests: pd.DataFrame
    notes: tuple[str, ...]

    def summary(self) -> list[str]:
        lines = [f"{self.equations.limit.nunique()} limit equation(s)."]
        solved = self.tests.dropna(subset="cost_per_h")
        if unsolved := len(self.tests) - len(solved):
            lines.append(f"On {unsolved} test day(s) no schedule was found under them.")
        if solved.empty:
            return [*lines, "They were not tested on other days, and may accept unsafe points."]
        total = solved.sum(numeric_only=True)
        lines.append(
            f"On {len(solved)} other day(s) they bind in {total.binding_hours:.0f} of "
            f"{total.hours:.0f} hours, and accept an unsafe point in {total.unsafe_hours:.0f} "
            f"({total.unsafe_hours / total.hours:.1%}). Of those, "
            f"{total.unsafe_hours_at_mean:.0f} fail even at the mean parameters."
        )
        if total.unsafe_hours:
            lines.append(f"The least proven index is {solved.least_proven_index.min():.4g}.")
        both = solved.dropna(subset="exact_cost_per_h")
        if exact := both.exact_cost_per_h.sum():
            lines.append(
                f"Their schedules cost {(both.cost_per_h.sum() - exact) / abs(exact):+.2%} against "
                f"exact on {len(both)} day(s), with gaps of up to "
                f"{both[['gap', 'exact_gap']].max(axis=None):.2%}."
            )
        return [*lines, "Linear limits can accept unsafe points: audit each schedule."]


def derive_limits(
    study: Study,
    days: Iterable[Any],
    test_days: Iterable[Any] = (),
    *,
    margin: float = defaults.LIMIT_MARGIN,
    passes: int = defaults.LIMIT_PASSES,
    solver: str = defaults.SOLVER,
    gap: float = defaults.GAP,
    time_limit: float = defaults.TIME_LIMIT_S,
    progress: Callable[[str], None] = silent,
) -> LimitSet:
    """Days are values of `schedule.start`. `time_limit` is in seconds for each solve."""
    if not 0 <= margin < 1:
        raise StudyError(f"the margin is {margin:g}; it is a fraction below 1, so 1% is 0.01")
    (case,), options = chosen_cases(study, "exact"), Options(solver, gap, time_limit, progress)
    radius, notes = case.radius(study), []
    seen, unseen = _studies(study, days), _studies(study, test_days)
    _require_apart(seen, unseen)

    def labelled(text: str) -> Options:
        progress(text)
        return options.labelled(text)

    constraint, candidates = partial(ExactConstraint, radius=radius), no_inequalities(study)
    for start, day in list(seen.items()):
        plan = solve_horizon(day, constraint(day), labelled(f"exact on {start}"))
        if plan.cost_per_h is None or (run := plan.record) is None:
            notes.append(f"{start} is left out, as exact found no schedule: {plan.message}")
            del seen[start]
            continue
        held, relaxed = (marginals(day, run, constraint(day), way) for way in (True, False))
        at_schedule = cuts_at(day, run, run.central, radius) if held.failed else held.binding
        candidates = together([candidates, at_schedule, relaxed.binding])
    if not seen:
        raise StudyError("no day has a schedule to derive limits from", *notes)
    rows = selected(candidates, margin)
    for number in range(1, passes + 1):
        for start, day in list(seen.items()):
            trial = try_limits(day, rows, radius, labelled(f"pass {number} on {start}"))
            if trial.plan.record and trial.is_unsafe.any():
                broken = cuts_at(day, trial.plan.record, trial.is_unsafe, radius)
                rows = selected(candidates := together([candidates, broken]), margin)
            elif len(trial.proven):
                del seen[start]
    if seen and passes:
        unsettled = listed([*map(str, seen)])
        notes.append(f"the last pass gave no safe schedule on {unsettled}; more passes may help")

    tests = []
    for start, day in unseen.items():
        trial = try_limits(day, rows, radius, labelled(f"the limits on {start}"))
        hint = trial.plan if len(trial.proven) else None
        exact = solve_horizon(day, constraint(day), labelled(f"exact on {start}"), hint)
        tests.append({"start": start, **_judged(day, rows, trial, exact)})
    table = pd.DataFrame(tests, columns=_TESTED).astype(dict.fromkeys(_TESTED[2:6], float))
    return LimitSet(limit_table(study, rows, case.name), table, tuple(notes))


def _studies(study: Study, days: Iterable[Any]) -> dict[Any, Study]:
    """A day has the study's hours, or 24."""
    hours = {"schedule.hours": study.settings.schedule.hours or min(study.hours, 24)}
    return {day: study.with_settings({"schedule.start": day} | hours) for day in start_values(days)}


def _require_apart(seen: dict[Any, Study], unseen: dict[Any, Study]) -> None:
    def hours(day: Study) -> range:
        return range(day.profiles.first_hour, day.profiles.first_hour + day.hours)

    used = {hour for day in seen.values() for hour in hours(day)}
    if shared := [str(start) for start, day in unseen.items() if used.intersection(hours(day))]:
        raise StudyError(
            f"the test day {listed(shared)} shares hours with the days that the limits come from; "
            "test on others"
        )


def _judged(day: Study, rows: Inequalities, trial: LimitTrial, exact: Plan) -> dict[str, Any]:
    plan = trial.plan
    figures = {name: getattr(plan, name) for name in ("status", "outcome", "cost_per_h", "gap")}
    figures |= {"exact_cost_per_h": exact.cost_per_h, "exact_gap": exact.gap}
    if not len(trial.proven) or (run := plan.record) is None:
        return figures
    points = day.needs.points(run.online[:, day.is_source], run.need)
    at_mean = LimitTrial(plan, proven_multiples(day, run, 0.0))

    def hours(nodes: Any) -> int:
        return len(np.unique(run.hour[nodes]))

    return figures | {
        "hours": day.hours,
        "binding_hours": hours((rows.loading(points.online, points.power_mw) > _BINDS).any(axis=1)),
        "unsafe_hours": hours(trial.is_unsafe),
        "unsafe_hours_at_mean": hours(at_mean.is_unsafe),
        "least_proven_index": trial.proven.min() * day.limit,
    }
