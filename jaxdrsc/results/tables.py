"""The CSV tables of a run."""

import pandas as pd

from jaxdrsc.limits.of_schedule import limits_of_run
from jaxdrsc.results.run import Run
from jaxdrsc.results.schedule import Schedule
from jaxdrsc.results.short_circuit import short_circuit_tables

_SCHEDULE = ("case", "hour", "unit", "online", "power_mw")


def run_tables(run: Run) -> dict[str, pd.DataFrame]:
    """By file name: schedule.csv, and the others that have rows."""
    tables, limits = schedule_tables(run), limits_of_run(run.featured if run.appraisal else None)
    if limits is not None and len(limits):
        tables["limits.csv"] = limits
    return tables | _security_tables(run)


def schedule_tables(run: Run) -> dict[str, pd.DataFrame]:
    """Those that need no audit and no further solving."""
    solved = [schedule for schedule in run.stored if schedule.record]
    rows = [schedule.to_frame() for schedule in solved] or [pd.DataFrame(columns=_SCHEDULE)]
    tables = {"schedule.csv": pd.concat(rows)}
    if solved:
        tables["prices.csv"] = pd.concat(map(_prices, solved))
    if any(schedule.operation.tree.branches for schedule in solved):
        tables["scenarios.csv"] = pd.concat(
            schedule.to_frame(scenarios=True) for schedule in solved
        )
    return tables


def _security_tables(run: Run) -> dict[str, pd.DataFrame]:
    """Those that have rows. Strength is valued for the featured case alone."""
    whole = [schedule for schedule in run.values() if schedule.cost_per_h is not None]
    tables = {
        "outages.csv": {schedule.case: schedule.outages() for schedule in whole},
        "flows.csv": {schedule.case: schedule.flows() for schedule in run.checked_under_ac},
        "voltages.csv": {schedule.case: schedule.voltages() for schedule in run.checked_under_ac},
        "rules.csv": {schedule.case: schedule.rules() for schedule in whole},
    }
    if run.study.has_network:
        ratios = {schedule.case: short_circuit_tables(schedule) for schedule in whole}
        tables["scr.csv"] = {case: both.plants for case, both in ratios.items()}
        tables["weighted_scr.csv"] = {case: both.areas for case, both in ratios.items()}
    if run.study.has_modelled_converter:
        tables["modes.csv"] = {schedule.case: schedule.modes() for schedule in whole}
    if run.appraisal and run.study.has_network and run.study.is_coupled:
        schedule = run[run.appraisal.case]
        worth = schedule.strength().stack().dropna().reset_index(name="worth_per_mva")
        times = schedule.hourly().filter(["timestamp"])
        tables["strength.csv"] = {schedule.case: worth.join(times, on="hour")}
    return {
        name: pd.concat(filled, names=["case"]).reset_index("case")
        for name, by_case in tables.items()
        if (filled := {case: table for case, table in by_case.items() if len(table)})
    }


def _prices(schedule: Schedule) -> pd.DataFrame:
    table = schedule.prices().stack().reset_index(name="energy_price")
    table.insert(0, "case", schedule.case)
    run = schedule.operation
    table["stability_price"] = run.stability_price[run.tree.central][table.hour]
    return schedule.with_times(table, table.hour)
