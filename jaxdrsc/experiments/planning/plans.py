"""The stages of a plan: read the candidates, search, and write the result."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxdrsc.cases.catalogue import chosen_cases
from jaxdrsc.experiments.jobs import started_jobs
from jaxdrsc.experiments.planning.days import day_studies
from jaxdrsc.experiments.planning.page import write_page
from jaxdrsc.experiments.planning.purchase import Purchase, purchase_of
from jaxdrsc.experiments.planning.relaxed_day import forget_days, why_unproven
from jaxdrsc.experiments.planning.search import Search
from jaxdrsc.experiments.planning.trials import Trials
from jaxdrsc.inputs.candidates import read_candidates
from jaxdrsc.inputs.origins import files_with
from jaxdrsc.results.files import claimed, csv_bytes, write_together
from jaxdrsc.runtime.progress import silent
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study import defaults
from jaxdrsc.study.candidates import Candidate, Portfolio
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study

_CASES = ("exact", "exact-joint")


def plan(
    study: Study,
    candidates: Any,
    days: Iterable[Any] | None = None,
    *,
    case: str = "exact",
    sample: int = defaults.PLAN_SAMPLE,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    workers: int = 1,
    solver: str = defaults.SOLVER,
    gap: float = defaults.GAP,
    time_limit: float = defaults.TIME_LIMIT_S,
    search_time: float = defaults.PLAN_SEARCH_S,
    progress: Callable[[str], None] = silent,
) -> Purchase:
    """The portfolio of `candidates`, a file or a DataFrame, under which the `days` cost least.

    A `sample` of the days chooses it within `search_time`, and all days judge it. `time_limit` is
    for each solve. `out` receives the page, the study as built, and each finished task, which a
    later call reuses. With several `workers`, a script needs `if __name__ == "__main__"`.
    """
    options = Options(solver, gap, time_limit, progress, wants_prices=False).labelled("plan")
    _require_plannable(study, case, sample, search_time, out)
    notes: list[str] = []
    offered, each = read_candidates(candidates, study, notes), day_studies(study, days)
    why = why_unproven(next(iter(each.values())), offered)
    with claimed(out), started_jobs(out, scheduler, workers, None) as jobs:
        trials = Trials([*each.values()], offered, chosen_cases(study, [case])[0], options, jobs)
        search = Search(trials, sample, gap, search_time)
        search.run()
        jobs.on_each_worker(forget_days)
        if out is not None:
            notes += _write_study(Path(out, "study"), study, offered, search.chosen)
        purchase = purchase_of(search, study, list(each), why, notes)
        if out is not None:
            write_page(Path(out), purchase)
    return purchase


def _require_plannable(study: Study, case: str, sample: int, seconds: float, out: Any) -> None:
    if case not in _CASES:
        raise StudyError(f"a plan takes the case {' or '.join(_CASES)}, and not '{case}'")
    chosen_cases(study, [case])
    if study.own_constraints:
        raise StudyError(
            "a plan cannot hold constraints of your own, which know only today's units"
        )
    if sample < 1:
        raise StudyError(f"sample is {sample}; at least one day must choose")
    if not seconds > 0:
        raise StudyError(f"search time is {seconds:g}; it must be positive seconds")
    if out is None or not (folder := Path(out, "study")).exists():
        return
    if study.origin and study.origin.path.parent == folder.resolve():
        raise StudyError(f"the plan would overwrite its own study in {folder}; name another folder")
    if not Path(out, "points").exists():
        raise StudyError(f"{folder} is no earlier plan's, and would be lost; name another folder")


def _write_study(
    folder: Path, study: Study, candidates: Sequence[Candidate], portfolio: Portfolio
) -> list[str]:
    """Returns a note if it cannot."""
    try:
        files = files_with(study, candidates, portfolio, folder)
    except StudyError as error:
        old = ", and still holds an earlier plan's study" * folder.exists()
        return [f"{folder} was not written{old}: {error}"]
    write_together(
        folder, {k: v if isinstance(v, bytes) else csv_bytes(v) for k, v in files.items()}
    )
    return []
