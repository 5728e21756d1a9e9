"""What goes into report.html."""

import json
import shlex

from jaxdrsc.cases.run import Run
from jaxdrsc.report import run_figures as draw
from jaxdrsc.report.answer import HEADER, case_rows, cell, findings
from jaxdrsc.report.pages import render
from jaxdrsc.report.provenance import provenance

_HOURLY = (draw.commitment, draw.dispatch, draw.wind_and_machines, draw.index_band, draw.prices)
_PARAMETERS = 20


def run_page(run: Run) -> str:
    solved = run.with_hours
    figures = {figure.__name__: figure(solved) for figure in _HOURLY if solved}
    if any(found.cost_per_h is not None for found in solved):
        figures["comparison"] = draw.comparison(solved)
    if run.surrogate:
        figures["fit"] = draw.fit_near_boundary(run.surrogate)
    parameters = []
    if run.measurements:
        figures["shares"] = draw.shares(run.parameters())
        for name, *values in run.parameters().head(_PARAMETERS).itertuples():
            parameters.append((name, *map(cell, values, (".4g", ".1%", ".1%", ",.0f"))))
    made, options = provenance(run.study), run.options
    settings = [
        f"{section}.{key} = {json.dumps(value)}"
        for section, values in made["settings"].items()
        for key, value in values.items()
    ]
    command = ["jaxdrsc", "run", run.study.name, "--out", "DIR", "--case"]
    command += [",".join([*run.schedules, *run.unfinished]), "--solver", options.solver]
    command += ["--gap", f"{options.gap:g}", "--time-limit", f"{options.time_limit:g}"]
    return render(
        "run.html",
        title=f"Schedules for {run.study.name}",
        run=run,
        study=run.study,
        findings=findings(run),
        cases=[HEADER, *case_rows(run)],
        figures=figures,
        parameters=parameters,
        made=made,
        settings=settings,
        command=shlex.join(command),
    )
