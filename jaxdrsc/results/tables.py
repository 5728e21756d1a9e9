"""The CSV tables of a run."""

import pandas as pd

from jaxdrsc.advice.condensers import site_candidates
from jaxdrsc.results.run import Run
from jaxdrsc.schedules.hourly_tables import by_bus, with_times
from jaxdrsc.schedules.schedule import Schedule

_SCHEDULE = ("case", "hour", "unit", "online", "power_mw")


def run_tables(run: Run) -> dict[str, pd.DataFrame]:
    """By file name: schedule.csv, and the others that have rows."""
    tables, limits = schedule_tables(run), run.limits
    if limits is not None and len(limits):
        tables["limits.csv"] = limits
    if run.study.settings.strength.condenser_mva and len(sites := run.sites()):
        tables["site_candidates.csv"] = site_candidates(run.study, sites.index.tolist())
    return tables | _security_tables(run)


def schedule_tables(run: Run) -> dict[str, pd.DataFrame]:
    """Those that need no audit and no further solving."""
    solved = [schedule for schedule in run.stored if schedule.plan.record]
    rows = [schedule.to_frame() for schedule in solved] or [pd.DataFrame(columns=_SCHEDULE)]
    tables = {"schedule.csv": pd.concat(rows)}
    if solved:
        tables["prices.csv"] = pd.concat(map(_prices, solved))
    if solved and run.study.links.each:
        flows = pd.concat({schedule.case: schedule.links() for schedule in solved}, names=["case"])
        tables["link_flows.csv"] = flows.reset_index("case")
    if any(schedule.record.branches for schedule in solved):
        tables["scenarios.csv"] = pd.concat(
            schedule.to_frame(scenarios=True) for schedule in solved
        )
    return tables


def _security_tables(run: Run) -> dict[str, pd.DataFrame]:
    """Those that have rows. Strength is valued for the featured case alone."""
    whole = run.whole
    tables = {
        "outages.csv": {schedule.case: schedule.explained.outages for schedule in whole},
        "flows.csv": {schedule.case: schedule.flows() for schedule in run.checked_under_ac},
        "voltages.csv": {schedule.case: schedule.voltages() for schedule in run.checked_under_ac},
        "rules.csv": {schedule.case: schedule.explained.rules for schedule in whole},
    }
    if ratios := {one.case: one.explained.ratios for one in whole if one.explained.ratios}:
        tables["scr.csv"] = {case: both.plants for case, both in ratios.items()}
        tables["weighted_scr.csv"] = {case: both.areas for case, both in ratios.items()}
    if run.study.has_modelled_converter:
        tables["modes.csv"] = {schedule.case: schedule.modes() for schedule in whole}
    if run.appraisal and run.appraisal.worth is not None:
        case = run.appraisal.case
        worth = by_bus(run.study, run[case].record, run.appraisal.worth).stack().dropna()
        tables["strength.csv"] = {
            case: with_times(run.study, worth.reset_index(name="worth_per_mva"))
        }
    return {
        name: pd.concat(filled, names=["case"]).reset_index("case")
        for name, by_case in tables.items()
        if (filled := {case: table for case, table in by_case.items() if len(table)})
    }


def _prices(schedule: Schedule) -> pd.DataFrame:
    table = schedule.prices().stack().reset_index(name="energy_price")
    table.insert(0, "case", schedule.case)
    run = schedule.record
    table["stability_price"] = run.stability_price[run.central][table.hour]
    return with_times(schedule.study, table)
