"""The files of a run."""

import os
from pathlib import Path

from jaxdrsc.report.run_page import run_page
from jaxdrsc.results.explain import explained
from jaxdrsc.results.files import csv_bytes, json_bytes, write_together
from jaxdrsc.results.run import Run, run_of
from jaxdrsc.results.summary import results_json
from jaxdrsc.results.tables import run_tables
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.study.errors import StudyError


def write_results(run: Run | Schedule, folder: str | os.PathLike[str]) -> None:
    """Write results.json, schedule.csv, prices.csv and report.html, and the tables that apply."""
    run = run_of(run) if isinstance(run, Schedule) else run
    if not isinstance(run, Run):
        raise StudyError(
            f"write_results takes the result of run or of schedule, not {type(run).__name__}"
        )
    # One schedule, or a run that was interrupted, has not been through that stage yet.
    run = explained(run)
    files = {name: csv_bytes(table) for name, table in run_tables(run).items()}
    files["report.html"] = run_page(run).encode()
    files["results.json"] = json_bytes(results_json(run) | {"files": list(files)})
    write_together(Path(folder), files, listing="results.json")
