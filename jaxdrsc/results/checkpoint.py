"""Keep what a run has finished on disk, so that a kill loses only the step that is under way."""

from pathlib import Path

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.solution import record_of
from jaxdrsc.results.files import csv_bytes, json_bytes, write_together
from jaxdrsc.results.run import Run
from jaxdrsc.results.schedule import Schedule
from jaxdrsc.results.summary import solved_json
from jaxdrsc.results.tables import schedule_tables
from jaxdrsc.scheduling.plan import Plan, Reason
from jaxdrsc.study.model import Study

_NOT_AUDITED = (
    "this schedule was solved but NOT AUDITED, so it is not known to be safe; "
    "check it with jaxdrsc audit"
)
_PARTIAL = "the run had not ended when this was written, so there is no advice and no report"


def unaudited(study: Study, case: Case, plan: Plan) -> Schedule:
    """It may be one of several tries, so it claims no optimum."""
    assert plan.operation is not None
    marked = plan.ended(Reason.NOT_AUDITED, _NOT_AUDITED)
    return Schedule(study, case, marked, record_of(plan.operation), None)


def write_checkpoint(run: Run, folder: Path) -> None:
    """The files that `load_results` and `audit` need. They replace those of any earlier run."""
    files = {name: csv_bytes(table) for name, table in schedule_tables(run).items()}
    content = solved_json(run) | {"notes": [_PARTIAL], "files": list(files)}
    write_together(folder, files | {"results.json": json_bytes(content)}, listing="results.json")
