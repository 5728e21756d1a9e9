"""What goes into report.html."""

import json
import shlex

from jaxdrsc.advice.gains import RETUNING
from jaxdrsc.audit.index.draws import draw_count
from jaxdrsc.report import run_figures as draw
from jaxdrsc.report.ac import ac_section
from jaxdrsc.report.answer import case_header, case_rows, headline
from jaxdrsc.report.converters import converter_section
from jaxdrsc.report.findings import findings
from jaxdrsc.report.pages import render
from jaxdrsc.report.security import security_section
from jaxdrsc.report.short_circuit import short_circuit_section
from jaxdrsc.report.verdicts import KINDS
from jaxdrsc.report.weak_spots import weak_spot_section
from jaxdrsc.results.provenance import provenance
from jaxdrsc.results.run import Run
from jaxdrsc.schedules.phrases import cell
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.own.joint_index import JointIndex
from jaxdrsc.study.period import stamp

_HOURLY = (draw.commitment, draw.dispatch, draw.wind_and_machines, draw.index_band, draw.prices)
_PARAMETERS = 20
_REACTANCE = {"x_pu": ("x (p.u.)", ".4g"), "cv": ("CV", ".1%")}
_ANY_PARAMETER = {"mean": ("mean", ".4g"), "std": ("standard deviation", ".4g")}
_GAINS = {
    "value": ("value", ".4g"),
    "elasticity": ("elasticity", ".2f"),
    "variance_share": ("share of variance", ".0%"),
    "measuring_saves_per_h": ("measuring saves", ",.0f"),
    "retuned_value": ("retuned to", ".4g"),
    "retuning_saves_per_h": ("retuning saves", ",.0f"),
}
_ADVICE = {
    "variance_share": ("share of variance", ".1%"),
    "saving_per_h": ("saving per hour", ",.0f"),
}


def run_page(run: Run) -> str:
    solved = run.with_hours
    hourly = _HOURLY if run.study.has_network else (draw.commitment, draw.dispatch, draw.prices)
    figures = {figure.__name__: figure(solved) for figure in hourly if solved}
    if run.study.has_network and any(schedule.cost_per_h is not None for schedule in solved):
        figures["comparison"] = draw.comparison(solved)
    if run.surrogate:
        figures["fit"] = draw.fit_near_boundary(run.surrogate)
    parameters = []
    if run.measurements:
        figures["shares"] = draw.shares(run.parameters().nlargest(12, "variance_share"))
        shown = _ANY_PARAMETER if run.study.uncertainty.has_own else _REACTANCE
        headers, styles = zip(*(shown | _ADVICE).values(), strict=True)
        parameters.append(("parameter", *headers))
        for name, *values in run.parameters()[[*shown, *_ADVICE]].head(_PARAMETERS).itertuples():
            parameters.append((name, *map(cell, values, styles)))
    made = provenance(run.study)
    sections = dict(made["settings"])
    for name, table in sections.pop("converters", {}).items():
        sections[f"converters.{name}"] = {k: v for k, v in table.items() if k != "gain_cv"}
        sections[f"converters.{name}.gain_cv"] = table.get("gain_cv", {})
    settings = [
        f"{section}.{key} = {json.dumps(value)}"
        for section, values in sections.items()
        for key, value in values.items()
        if (section, key) != ("stability", "index") or run.study.custom_index is None
    ]
    best = run.featured
    return render(
        "run.html",
        title=f"Schedules for {run.study.name}",
        run=run,
        study=run.study,
        headline=headline(run),
        findings=findings(run),
        cases=[case_header(run), *case_rows(run)],
        figures=figures,
        shown=len(draw.shown_sources(solved)) if solved else 0,
        parameters=parameters,
        links=best and _link_rows(best),
        gains=_gain_rows(run),
        retuning=RETUNING,
        made=made,
        settings=settings,
        command=_command(run),
        start=None if (times := run.study.profiles.times) is None else stamp(times[0]),
        weak=run.study.has_network and best and weak_spot_section(best),
        ratios=run.study.has_network and best and short_circuit_section(best),
        security=best and security_section(run, best),
        ac=best and ac_section(run, best),
        converters=best and converter_section(run, best),
        kind=KINDS[run.study.settings.uncertainty.ambiguity],
        draws=draw_count(run.study),
        parameter="parameter" if run.study.uncertainty.has_own else "reactance",
        radius=safety_factor(run.study),
    )


def _link_rows(schedule: Schedule) -> list[tuple[str, ...]]:
    table, rows = schedule.links(), []
    for link in schedule.study.links.each:
        own = table[table.link == link.name]
        energies = own.flow_mw.clip(lower=0), (-own.flow_mw).clip(lower=0), own.losses_mw, own.cost
        ends = "a neighbour" if link.from_bus is None else str(link.from_bus), str(link.to_bus)
        rows.append((link.name, *ends, *(cell(part.sum() + 0.0, ",.0f") for part in energies)))
    header = ("link", "from", "to", "forwards (MWh)", "backwards (MWh)", "lost (MWh)", "cost")
    return [header, *rows] if rows else []


def _gain_rows(run: Run) -> list[tuple[str, ...]]:
    headers, styles = zip(*_GAINS.values(), strict=True)
    rows = run.gains()[list(_GAINS)].head(_PARAMETERS).itertuples()
    cells = [(*names, *map(cell, values, styles)) for names, *values in rows]
    return [("converter", "gain", *headers), *cells] if cells else []


def _index_call(study: Study) -> str:
    if study.custom_index is None:
        return ""
    own = {name: (mean, std) for name, mean, std in study.own_parameters}
    parameters = f", parameters={own!r}" * bool(own)
    if not isinstance(joint := study.custom_index, JointIndex):
        return f".with_index({study.index_name}, {study.limit!r}{parameters})"
    names = [repr(p.rule) if isinstance(p.rule, str) else p.rule.name for p in joint.parts]
    limits = ", ".join(f"{name}: {p.limit!r}" for name, p in zip(names, joint.parts, strict=True))
    moved = f".with_settings({{'stability.limit': {study.limit!r}}})" * (study.limit != 1)
    return f".with_indices({{{limits}}}{parameters}){moved}"


def _command(run: Run) -> str:
    """The command line cannot name a user's function, so such a run is repeated from Python."""
    study, options, cases = run.study, run.options, ",".join([*run.schedules, *run.unfinished])
    if study.custom_index is not None or study.own_constraints or study.own_converters:
        converters = "".join(f".with_converter({c.name!r}, ...)" for c in study.own_converters)
        constraints = "".join(f".with_constraints({own.name})" for own in study.own_constraints)
        return (
            f"study = jaxdrsc.load_study({study.name!r}, settings)"
            f"{converters}{_index_call(study)}{constraints}\n"
            f"jaxdrsc.run(study, {cases!r}, solver={options.solver!r}, gap={options.gap:g}, "
            f"time_limit={options.time_limit:g})"
        )
    command = ["jaxdrsc", "run", study.name, "--out", "DIR", "--case", cases]
    command += ["--solver", options.solver, "--gap", f"{options.gap:g}"]
    return shlex.join([*command, "--time-limit", f"{options.time_limit:g}"])
