"""Solve a study at every combination of some settings, on Dask, keeping what is finished."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.catalogue import chosen_cases
from jaxdrsc.experiments.idle_variations import require_effect
from jaxdrsc.experiments.jobs import Task, job_key, started_jobs
from jaxdrsc.inputs.origins import origin_of, with_tables
from jaxdrsc.pipeline import solve_case
from jaxdrsc.report.exhibits import Exhibit
from jaxdrsc.report.sweep_months import POINT_COLUMNS, START
from jaxdrsc.report.sweep_page import RESULT_COLUMNS, write_sweep
from jaxdrsc.results.files import claimed
from jaxdrsc.runtime.progress import silent
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.schedules.shortfall import planners_hours
from jaxdrsc.scheduling.endings import outcome_of
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study import defaults, limits
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.origin import TABLES
from jaxdrsc.study.period import start_values
from jaxdrsc.study.settings import require_setting

_ENERGIES = ("available_mwh", "curtailed_mwh", "plants")


def sweep(
    study: Study,
    vary: Mapping[str, Iterable[Any]],
    cases: str | Iterable[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    workers: int = 1,
    solver: str = defaults.SOLVER,
    gap: float = defaults.GAP,
    time_limit: float = defaults.TIME_LIMIT_S,
    progress: Callable[[str], None] = silent,
    device: str | None = None,
) -> pd.DataFrame:
    """A row for each combination and case. A point that fails has its cause under `error`.

    `out` receives the table, a page, and each finished point, which a later call reuses.
    With several `workers`, a script needs the guard `if __name__ == "__main__"`. The
    workers compute on the `device`, which is "cpu" or "gpu", and by default JAX's choice.
    """
    options = Options(solver, gap, time_limit)
    with claimed(out):
        return run_sweep(study, vary, cases, options, out, scheduler, workers, progress, device)[0]


def run_sweep(
    study: Study,
    vary: Mapping[str, Iterable[Any]],
    cases: str | Iterable[str] | None,
    options: Options,
    out: str | os.PathLike[str] | None,
    scheduler: str | None,
    workers: int,
    progress: Callable[[str], None],
    device: str | None = None,
) -> tuple[pd.DataFrame, list[Exhibit]]:
    """The table of `sweep`, and any sums by month and by plant that were written to `out`."""
    chosen, points = chosen_cases(study, cases), _combinations(vary)
    if START in vary and not (study.settings.schedule.hours or "schedule.hours" in vary):
        raise StudyError(
            f"a sweep over {START} needs schedule.hours, or each point would run to the end of "
            "the profiles; set it to 24 for days"
        )
    rows: list[dict[str, Any]] = []
    tasks: dict[str, Task] = {}
    for point, variant in _variants(study, points, chosen):
        for case in chosen:
            rows.append(row := {**point, "case": case.name})
            if isinstance(variant, StudyError):
                row["error"] = str(variant)
                continue
            key = _key(variant, case.name, options)
            row |= {"month": _month(variant), "hours": variant.hours, "key": key}
            tasks[key] = partial(_solve, variant, case.name, options)

    def report(done: int, count: int) -> None:
        first = f"sweep: {count} of {len(rows)} points to solve"
        progress(f"sweep: {done} of {count} points solved" if done else first)

    with started_jobs(out, scheduler, workers, device, is_one_batch=True) as jobs:
        needs = (*RESULT_COLUMNS, "reason", *(*_ENERGIES, "by_hour") * (START in vary))
        results = jobs.run(tasks, report, needs)
    rows = [row | results.get(row.get("key", ""), {}) for row in rows]
    added = [*POINT_COLUMNS, "plants"] * (START in vary) + ["by_hour"]
    table = pd.DataFrame(rows, columns=[*vary, "case", *RESULT_COLUMNS, "error", *added, "reason"])
    endings = ([row.get(key) for key in ("status", "reason", "cost_per_h")] for row in rows)
    table["outcome"] = [outcome_of(*ending) for ending in endings]
    sums = [] if out is None else write_sweep(Path(out), study, table, list(vary))
    return table.drop(columns=["plants", "by_hour"], errors="ignore"), sums


def _variants(
    study: Study, points: list[dict[str, Any]], cases: list[Case]
) -> list[tuple[dict[str, Any], Study | StudyError]]:
    """Each point with its study, or with the reason that it has none."""
    keys = [key for key in points[0] if key in TABLES]
    if keys:
        origin_of(study, f"varying {' and '.join(keys)}")
    read = cache(lambda *names: with_tables(study, dict(zip(keys, names, strict=True))))
    found: list[tuple[dict[str, Any], Study | StudyError]] = []
    for point in points:
        try:
            base = read(*(point[key] for key in keys)) if keys else study
            variant = base.with_settings({key: point[key] for key in point if key not in keys})
            found.append((point, replace(variant, whole_profiles=None, origin=None)))
        except StudyError as error:
            found.append((point, error))
    valid = [(point, variant) for point, variant in found if isinstance(variant, Study)]
    for key in points[0]:
        require_effect(key, valid, cases)
    return found


def _key(study: Study, case: str, options: Options) -> str:
    return job_key(study.fingerprint, case, options.solver, options.gap, options.time_limit)


def _month(study: Study) -> str:
    times = study.profiles.times
    return "undated" if times is None else str(times[0].astype("datetime64[M]"))


def _combinations(vary: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    values = {
        key: start_values(given) if key == START else list(given) for key, given in vary.items()
    }
    if not values or not all(values.values()):
        raise StudyError("a sweep needs a setting to vary, with at least one value")
    for key in values:
        if key not in TABLES:
            require_setting(key)
        elif not all(isinstance(name, str | os.PathLike | None) for name in values[key]):
            raise StudyError(f"the values of {key} must name files, as in {key}=a.csv,b.csv")
    limits.require_at_most(
        math.prod(map(len, values.values())), limits.SWEEP_POINTS, "sweep points"
    )
    return [dict(zip(values, point, strict=True)) for point in product(*values.values())]


def _solve(study: Study, case: str, options: Options) -> dict[str, Any]:
    found = solve_case(study, chosen_cases(study, [case])[0], replace(options, wants_prices=False))
    facts = found.figures(with_modes=False) | {"safe": found.safe}
    facts["seconds"] = found.seconds["solve"]
    result = {name: facts.get(name) for name in (*RESULT_COLUMNS, "reason")} | _energies(found)
    return result | {"by_hour": None if found.cost_per_h is None else planners_hours(found)}


def _energies(found: Schedule) -> dict[str, Any]:
    if found.cost_per_h is None:
        return dict.fromkeys(_ENERGIES)
    plants = found.curtailment()
    by_name = dict(zip(plants.index, plants.to_numpy().tolist(), strict=True))
    return plants.sum().round(3).to_dict() | {"plants": by_name}
