"""Solve a study at every combination of some settings, on Dask, keeping what is finished."""

import hashlib
import math
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdrsc import __version__
from jaxdrsc.cases.catalogue import chosen_cases
from jaxdrsc.experiments.clusters import dask_client
from jaxdrsc.pipeline import solve_case
from jaxdrsc.report.exhibits import Exhibit
from jaxdrsc.report.sweep_months import POINT_COLUMNS, START
from jaxdrsc.report.sweep_page import RESULT_COLUMNS, write_sweep
from jaxdrsc.results.files import claimed, json_bytes, read_json, write_together
from jaxdrsc.runtime.progress import silent
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.endings import outcome_of
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study import defaults, limits
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.period import start_values
from jaxdrsc.study.settings import FORMAT, require_setting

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
    names, points = [case.name for case in chosen_cases(study, cases)], _combinations(vary)
    if START in vary and not (study.settings.schedule.hours or "schedule.hours" in vary):
        raise StudyError(
            f"a sweep over {START} needs schedule.hours, or each point would run to the end of "
            "the profiles; set it to 24 for days"
        )
    added = [*POINT_COLUMNS, "plants"] * (START in vary)
    store = None if out is None else Path(out, "points")
    with claimed(store):
        pass  # A folder that cannot be written is refused before the work.
    rows = [{**point, "case": name} for point in points for name in names]
    jobs: dict[str, tuple[Study, str]] = {}
    waiting: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        try:
            variant = study.with_settings({key: row[key] for key in vary})
        except StudyError as error:
            row["error"] = str(error)
            continue
        key = _key(variant, row["case"], options)
        row |= {"month": _month(variant), "hours": variant.hours}
        if kept := store and _kept(store / f"{key}.json", START in vary):
            row |= kept
        else:
            jobs[key] = (replace(variant, whole_profiles=None), row["case"])
            waiting.setdefault(key, []).append(row)

    if jobs:
        from distributed import as_completed

        with dask_client(scheduler, min(workers, len(jobs)), device) as client:
            futures = {
                client.submit(_solve, *job, options, pure=False): key for key, job in jobs.items()
            }
            progress(f"sweep: {len(jobs)} of {len(rows)} points to solve")
            for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
                key, result = futures[future], _result(future)
                if store and "error" not in result:
                    write_together(
                        store, {f"{key}.json": json_bytes({"format": FORMAT, "result": result})}
                    )
                for row in waiting[key]:
                    row |= result
                progress(f"sweep: {done} of {len(jobs)} points solved")
    table = pd.DataFrame(rows, columns=[*vary, "case", *RESULT_COLUMNS, "error", *added, "reason"])
    endings = ([row.get(key) for key in ("status", "reason", "cost_per_h")] for row in rows)
    table["outcome"] = [outcome_of(*ending) for ending in endings]
    sums = [] if out is None else write_sweep(Path(out), study, table, list(vary))
    return table.drop(columns="plants", errors="ignore"), sums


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
        require_setting(key)
    limits.require_at_most(
        math.prod(map(len, values.values())), limits.SWEEP_POINTS, "sweep points"
    )
    return [dict(zip(values, point, strict=True)) for point in product(*values.values())]


def _solve(study: Study, case: str, options: Options) -> dict[str, Any]:
    try:
        found = solve_case(study, chosen_cases(study, [case])[0], options)
    except StudyError as error:
        return {"error": str(error)}
    facts = found.figures() | {"safe": found.safe, "seconds": found.seconds["solve"]}
    return {name: facts.get(name) for name in (*RESULT_COLUMNS, "reason")} | _energies(found)


def _energies(found: Schedule) -> dict[str, Any]:
    if found.cost_per_h is None:
        return dict.fromkeys(_ENERGIES)
    plants = found.curtailment()
    by_name = dict(zip(plants.index, plants.to_numpy().tolist(), strict=True))
    return plants.sum().round(3).to_dict() | {"plants": by_name}


def _result(future: Any) -> dict[str, Any]:
    try:
        return future.result()
    except Exception as error:  # whatever befell one point or its worker, the others go on
        return {"error": f"{type(error).__name__}: {error}"}


def _key(study: Study, case: str, options: Options) -> str:
    """Everything that a result depends on."""
    parts = (__version__, study.fingerprint, case, options.solver, options.gap, options.time_limit)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _kept(path: Path, with_energies: bool) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        result = read_json(path)["result"]
        return {
            name: result[name] for name in (*RESULT_COLUMNS, "reason", *_ENERGIES * with_energies)
        }
    return None
