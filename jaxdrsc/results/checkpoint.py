"""Keep what a run has finished on disk, so that a kill loses only the step that is under way."""

from pathlib import Path

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.terms import Terms
from jaxdrsc.results.files import csv_bytes, json_bytes, write_together
from jaxdrsc.results.run import Run
from jaxdrsc.results.summary import solved_json
from jaxdrsc.results.tables import schedule_tables
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.endings import Reason
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.model import Study

_NOT_AUDITED = (
    "this schedule was solved but NOT AUDITED, so it is not known to be safe; "
    "check it with jaxdrsc audit"
)
_PARTIAL = "the run had not ended when this was written, so there is no advice and no report"


def unaudited(study: Study, case: Case, plan: Plan, options: Options) -> Schedule:
    """It may be one of several tries, so it claims no optimum."""
    marked = plan.ended(Reason.NOT_AUDITED, _NOT_AUDITED)
    return Schedule(case, Terms(study), marked, options.detached())


def write_checkpoint(run: Run, folder: Path) -> None:
    """The files that `load_results` and `audit` need. They replace those of any earlier run."""
    files = {name: csv_bytes(table) for name, table in schedule_tables(run).items()}
    content = solved_json(run) | {"notes": [_PARTIAL], "files": list(files)}
    write_together(folder, files | {"results.json": json_bytes(content)}, listing="results.json")
