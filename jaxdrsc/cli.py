"""The command line. Commands import what they need, so that help and `check` start at once."""

import gc
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxdrsc import __version__
from jaxdrsc.report.terminal import progress, say, show_table
from jaxdrsc.study import defaults
from jaxdrsc.study.errors import StudyError

if TYPE_CHECKING:
    from jaxdrsc.study.model import Study


def _option(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning)


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
Source = Annotated[
    str, typer.Argument(metavar="STUDY", help="A bundled name, a folder or a TOML file.")
]
Out = Annotated[Path, _option("DIR", "The folder to write to.")]
Sets = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a setting.")
]
Cases = Annotated[
    list[str] | None,
    typer.Option(
        "--case",
        metavar="NAMES",
        help="From none, nominal, robust, margin, learned, exact-nominal, exact and "
        f"exact-joint, with commas; or all.  [default: {defaults.CASES}; without a network, none]",
    ),
]
Solver = Annotated[str, _option("NAME", "The MIP solver: highs, scip or gurobi.")]
Gap = Annotated[float, typer.Option(help="The relative gap at which a schedule is optimal.")]
TimeLimit = Annotated[float, _option("SECONDS", "For each case.")]
Device = Annotated[str | None, _option("cpu|gpu", "By default a GPU if JAX has one.")]
Scheduler = Annotated[str | None, _option("ADDRESS", "A running Dask scheduler.")]
Workers = Annotated[int, typer.Option(help="Local processes, if there is no scheduler.")]
_WORKERS = min(os.cpu_count() or 1, 4)
_PROBLEMS_SHOWN, _SUMS_SHOWN = 100, 36


def _version(asked: bool) -> None:
    if asked:
        say(f"jaxdrsc {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    """Find the cheapest unit commitment that stays stable although reactances are uncertain."""


def _claimed(out: Path) -> AbstractContextManager[object]:
    from jaxdrsc.results.files import claimed

    return claimed(out, lambda text: say(text, error=True))


def _load(source: str, sets: list[str] | None, device: str | None = None) -> "Study":
    from jaxdrsc.inputs.loading import load_study
    from jaxdrsc.study.settings import parse_assignments

    study = load_study(source, parse_assignments(sets or []))
    if device:
        from jaxdrsc.runtime.devices import use_device

        try:
            use_device(device)
        except ValueError as error:
            raise StudyError(str(error)) from None
    return study


@contextmanager
def _importing() -> Iterator[None]:
    """Modules live to the end, and searching them for garbage takes a tenth of a short run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say(f"note: {note}")


@app.command()
def run(
    source: Source,
    out: Out = Path("out"),
    cases: Cases = None,
    sets: Sets = None,
    solver: Solver = defaults.SOLVER,
    gap: Gap = defaults.GAP,
    time_limit: TimeLimit = defaults.TIME_LIMIT_S,
    device: Device = None,
    advice_time: Annotated[
        float | None, _option("SECONDS", "By default half the time limit, and at least 60.")
    ] = None,
    advice: Annotated[
        bool, typer.Option(help="Value measurements, rules, gains and sites for strength.")
    ] = True,
) -> None:
    """Schedule a study, audit each case, and write the results and a report."""
    names, interrupted = ",".join(cases) if cases else None, False
    with _claimed(out), progress() as report:
        with _importing():
            study = _load(source, sets, device)
            from jaxdrsc import pipeline
            from jaxdrsc.report.answer import case_header, case_rows, headline
            from jaxdrsc.report.run_files import write_results
            from jaxdrsc.results.explain import explained
            from jaxdrsc.scheduling.search.options import Options

        options = Options(solver, gap, time_limit, report)
        try:
            result = pipeline.run_cases(study, names, options, advice_time if advice else 0.0, out)
        except pipeline.Interrupted as stop:
            result, interrupted = stop.run, True
            if result.stored:
                say(f"Interrupted. What was solved is in {out}.", error=True)
            if not result.schedules:
                if result.unaudited:
                    say(f"{result.unaudited.case}: {result.unaudited.plan.message}", error=True)
                raise
        try:
            result = explained(result, progress=report)
            report("writing the report")
            write_results(result, out)
        except KeyboardInterrupt:
            if any(found.plan.record for found in result.stored):
                say(f"Interrupted during the report. What was solved is in {out}.", error=True)
            raise
    show_table(case_header(result), case_rows(result))
    for line in (*headline(result), *(f"note: {remark}" for remark in result.remarks)):
        say(line)
    for found in result.schedules.values():
        if found.alarm:
            say(f"WARNING: {found.alarm}", "bold reverse red")
    say(f"Report: {out / 'report.html'}")
    if interrupted:
        raise KeyboardInterrupt
    raise typer.Exit(int(any(found.cost_per_h is None for found in result.schedules.values())))


@app.command()
def sensitivity(
    source: Source,
    out: Out = Path("out"),
    samples: Annotated[
        int, typer.Option("--monte-carlo", metavar="N", help="Compare with N refits.")
    ] = 0,
    sets: Sets = None,
    device: Device = None,
    scheduler: Scheduler = None,
) -> None:
    """Write the coefficients K, their Jacobian and their moments."""
    study = _load(source, sets, device)
    study.require_network("sensitivity")
    from jaxdrsc.experiments.validation import validate_moments
    from jaxdrsc.schedules.phrases import cell

    with _claimed(out), progress() as report:
        table, doubts = validate_moments(study, out, samples, scheduler, report)
    rows = ([name, *(cell(x, ".4g") for x in values)] for name, *values in table.to_numpy())
    show_table(list(table.columns), rows)
    _say_notes(study.notes)
    for doubt in doubts:
        say(f"warning: {doubt}")
    say(f"Results: {out / 'sensitivity.json'}")


@app.command()
def check(source: Source, sets: Sets = None) -> None:
    """List every problem in a study, or summarise what was read."""
    from jaxdrsc.study.overview import overview

    study = _load(source, sets)
    say("\n".join([f"{study.name} is valid.", *overview(study)]))


@app.command()
def init(
    network: Annotated[
        str,
        typer.Argument(
            help="A network file, a named case such as case39, a PGLib-UC file, "
            "a folder in the layout of RTS-GMLC, or rts-gmlc."
        ),
    ],
    out: Out,
    gfl: Annotated[list[str] | None, _option("BUS:MW", "A wind or solar farm.")] = None,
    dyr: Annotated[
        Path | None, _option("FILE", "PSS/E dynamics data: reactances, inertia and kinds.")
    ] = None,
    converter: Annotated[
        str | None, _option("NAME", "Judge by this converter: published or damped.")
    ] = None,
    kind: Annotated[
        list[str] | None,
        _option("LABEL=KIND", "What a label or model is: sg, gfm, gfl, wind, solar or other."),
    ] = None,
    island: Annotated[
        int | None, _option("BUS", "Take the island of this bus, not the largest.")
    ] = None,
) -> None:
    """Write a first study for a network or a public test system. Nothing is overwritten."""
    from jaxdrsc.inputs.template import draft_study
    from jaxdrsc.results.files import write_new

    files, notes = draft_study(network, gfl or [], dyr, kind or [], island, converter)
    write_new(out, files)
    _say_notes(notes)
    assumes = "assumed" in files["units.csv"]
    advice = "Replace what is marked as assumed, then run it." if assumes else "It is ready to run."
    say(f"Wrote {', '.join(files)} in {out}. {advice}")


@app.command()
def audit(
    source: Source,
    schedule: Annotated[Path, typer.Argument(help="A table in the form of schedule.csv.")],
    cases: Annotated[
        str | None, typer.Option("--case", metavar="NAMES", help="By default all in the table.")
    ] = None,
    search: Annotated[
        bool, typer.Option("--worst-case", help="Also find the nearest parameters that break it.")
    ] = False,
    sets: Sets = None,
    device: Device = None,
) -> None:
    """Check a schedule against the study and the true index. Exits 1 if it fails."""
    study = _load(source, sets, device=device)
    if search:
        study.require_network("--worst-case")
    from jaxdrsc.audit.index.worst_case import search_record
    from jaxdrsc.audit.schedule_files import read_schedules
    from jaxdrsc.audit.verdict import audit_record
    from jaxdrsc.report.verdicts import audit_lines, audit_row, audit_row_header, worst_case_line
    from jaxdrsc.schedules.modes import converter_remarks
    from jaxdrsc.study.idle import idle_settings

    records = read_schedules(study, schedule, cases.split(",") if cases else None)
    with progress() as report:
        audits = {
            name: audit_record(study, record, report).completed(report)
            for name, record in records.items()
        }
    show_table(audit_row_header(study), (audit_row(*item) for item in audits.items()))
    for name, found in audits.items():
        for line in audit_lines(study, found):
            say(f"{name}: {line}")
        if search:
            say(f"{name}: {worst_case_line(study, search_record(study, records[name]))}")
    _say_notes((*study.notes, *idle_settings(study), *converter_remarks(study)))
    raise typer.Exit(int(not all(found.passed for found in audits.values())))


@app.command()
def export(
    source: Source,
    results: Annotated[Path, typer.Argument(help="The folder that run wrote.")],
    to: Annotated[Path, _option("FILE|DIR", "A .m, .raw or .json; without --hour, a folder.")],
    case: Annotated[str | None, _option("NAME", "Needed if the results hold several.")] = None,
    hour: Annotated[int | None, _option("H", "From 0. By default all.")] = None,
    kind: Annotated[
        str | None,
        typer.Option("--format", metavar="m|raw|json", help="For a folder.  [default: m]"),
    ] = None,
) -> None:
    """Write solved hours for MATPOWER, PSS/E or pandapower. Exits 1 if one has no AC flow."""
    from jaxdrsc.results.export import hours
    from jaxdrsc.results.stored import load_results

    stored = load_results(results)
    exported = hours.export(source, stored, to, case=case, hour=hour, format=kind)
    files, skipped = exported
    _say_notes(exported.notes)
    if not (chosen := stored[case or next(iter(stored))]).safe:
        say(f"warning: {chosen.case} {'is not safe' if chosen.audited else 'was not audited'}")
    for number, why in skipped.items():
        say(f"hour {number} is left out: {why}")
    say(f"Wrote {to}." if hour is not None else f"Wrote {len(files)} hour(s) in {to}.")
    raise typer.Exit(int(bool(skipped)))


@app.command()
def sweep(
    source: Source,
    vary: Annotated[
        list[str],
        _option(
            "SECTION.KEY=A,B,C",
            "A setting and its values, or a table and its files, as in units=a.csv,b.csv. "
            "schedule.start also takes days as FIRST..LAST.",
        ),
    ],
    out: Out = Path("out"),
    cases: Cases = None,
    sets: Sets = None,
    scheduler: Scheduler = None,
    workers: Workers = _WORKERS,
    solver: Solver = defaults.SOLVER,
    gap: Gap = defaults.GAP,
    time_limit: TimeLimit = defaults.TIME_LIMIT_S,
    device: Device = None,
) -> None:
    """Solve at every combination of some settings. Run it again to resume."""
    study = _load(source, sets)
    from jaxdrsc.experiments import sweeps
    from jaxdrsc.report.exhibits import table_cells
    from jaxdrsc.report.sweep_page import sweep_caveats
    from jaxdrsc.scheduling.search.options import Options
    from jaxdrsc.study.settings import parse_variations

    variations, names = parse_variations(vary), ",".join(cases) if cases else None
    with _claimed(out), progress() as report:
        options = Options(solver, gap, time_limit)
        table, sums = sweeps.run_sweep(
            study, variations, names, options, out, scheduler, workers, report, device
        )
    header, *rows = table_cells(
        table[[*variations, "case", "safe", "cost_per_h", "violation_rate", "outcome"]]
    )
    show_table(header, rows)
    for exhibit in sums:
        header, *rows = table_cells(exhibit.table)
        say(f"\n{exhibit.title}, from {out / exhibit.name}.csv:")
        show_table(header, rows[:_SUMS_SHOWN])
        if (more := len(rows) - _SUMS_SHOWN) > 0:
            say(f"and {more} more rows")
    _say_notes(study.notes)
    for caveat in sweep_caveats(study, table):
        say(caveat)
    for error in table.error.dropna().unique():
        say(f"{(table.error == error).sum()} point(s) failed: {error}")
    say(f"Report: {out / 'sweep.html'}")
    raise typer.Exit(int(table.cost_per_h.isna().any()))


@app.command()
def plan(
    source: Source,
    candidates: Annotated[Path, _option("FILE", "Units that could be built, with annual costs.")],
    days: Annotated[
        str | None, _option("A,B,C", "Values of schedule.start, or days as FIRST..LAST.")
    ] = None,
    out: Out = Path("plan"),
    case: Annotated[str, _option("NAME", "exact or exact-joint.")] = "exact",
    sample: Annotated[int, _option("N", "The days that choose.")] = defaults.PLAN_SAMPLE,
    sets: Sets = None,
    scheduler: Scheduler = None,
    workers: Workers = _WORKERS,
    solver: Solver = defaults.SOLVER,
    gap: Annotated[float, typer.Option(help="The relative gap of the plan.")] = defaults.GAP,
    time_limit: Annotated[float, _option("SECONDS", "For each solve.")] = defaults.TIME_LIMIT_S,
    search_time: Annotated[
        float, _option("SECONDS", "For comparing portfolios.")
    ] = defaults.PLAN_SEARCH_S,
) -> None:
    """Find the cheapest portfolio of condensers and batteries. Run it again to resume."""
    study = _load(source, sets)
    from jaxdrsc.experiments.planning import plans
    from jaxdrsc.study.settings import parse_variations

    with _claimed(out), progress() as report:
        purchase = plans.plan(
            study,
            candidates,
            None if days is None else parse_variations([f"--days={days}"])["--days"],
            case=case,
            sample=sample,
            out=out,
            scheduler=scheduler,
            workers=workers,
            solver=solver,
            gap=gap,
            time_limit=time_limit,
            search_time=search_time,
            progress=report,
        )
    say("\n".join(purchase.summary()))
    _say_notes((*study.notes, *purchase.notes))
    say(f"Report: {out / 'plan.html'}")
    raise typer.Exit(int(not purchase.safe))


@app.command()
def limits(
    source: Source,
    days: Annotated[str, _option("A,B,C", "Values of schedule.start, or days as FIRST..LAST.")],
    test: Annotated[str | None, _option("A,B,C", "Other days, on which to try the limits.")] = None,
    out: Out = Path("out"),
    margin: Annotated[
        float, typer.Option(help="The fraction by which each limit is tightened.")
    ] = defaults.LIMIT_MARGIN,
    passes: Annotated[
        int, typer.Option(min=0, help="How often the days are solved again to find missing limits.")
    ] = defaults.LIMIT_PASSES,
    sets: Sets = None,
    solver: Solver = defaults.SOLVER,
    gap: Gap = defaults.GAP,
    time_limit: Annotated[float, _option("SECONDS", "For each solve.")] = defaults.TIME_LIMIT_S,
) -> None:
    """Derive one set of linear limit equations for many days, and test it on others."""
    study = _load(source, sets)
    from jaxdrsc.limits.many_days import derive_limits
    from jaxdrsc.results.files import csv_bytes, write_together
    from jaxdrsc.study.settings import parse_variations

    starts = parse_variations([f"--days={days}", *([f"--test={test}"] if test else [])])
    with _claimed(out), progress() as report:
        if (out / "results.json").exists():
            raise StudyError(f"{out} holds the results of a run; name another folder with --out")
        derived = derive_limits(
            study,
            starts["--days"],
            starts.get("--test", ()),
            margin=margin,
            passes=passes,
            solver=solver,
            gap=gap,
            time_limit=time_limit,
            progress=report,
        )
        tables = {"limits.csv": derived.equations, "limit_tests.csv": derived.tests}
        write_together(out, {name: csv_bytes(table) for name, table in tables.items()})
    say("\n".join(derived.summary()))
    _say_notes((*study.notes, *derived.notes))
    say(f"Wrote {' and '.join(tables)} in {out}.")
    raise typer.Exit(int(derived.tests.cost_per_h.isna().any()))


@app.command()
def tune(
    source: Source,
    steps: Annotated[int, typer.Option(min=0, help="Gradient steps from each start.")] = 60,
    sets: Sets = None,
    device: Device = None,
) -> None:
    """Choose the regression's settings by gradient descent, and print them as TOML."""
    study = _load(source, sets, device=device)
    study.require_network("tune")
    from jaxdrsc.report.verdicts import tuning_lines
    from jaxdrsc.surrogate import tuning

    with progress() as report:
        report("tuning")
        found = tuning.tune(study, steps)
    say("\n".join(tuning_lines(found)))


@app.command()
def reproduce(
    out: Out = Path("out"),
    only: Annotated[list[str] | None, _option("NAME", "One table or figure.")] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A small version, to see that it works.")
    ] = False,
) -> None:
    """Compute the paper's tables and figures, beside the paper's values."""
    from jaxdrsc.experiments.paper.reproduction import reproduce_paper

    with _claimed(out), progress() as report:
        reproduce_paper(out, only or [], quick, report)
    say(f"Report: {out / 'paper.html'}")


def main() -> None:
    try:
        app(prog_name="jaxdrsc")
    except StudyError as error:
        for problem in error.problems[:_PROBLEMS_SHOWN]:
            say(f"error: {problem}", error=True)
        if (more := len(error.problems) - _PROBLEMS_SHOWN) > 0:
            say(f"error: and {more} more", error=True)
        sys.exit(2)
