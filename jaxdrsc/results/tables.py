"""The CSV tables of a run."""

import pandas as pd

from jaxdrsc.results.run import Run
from jaxdrsc.results.schedule import Schedule

_SCHEDULE = ("case", "hour", "unit", "online", "power_mw")


def run_tables(run: Run) -> dict[str, pd.DataFrame]:
    """By file name: schedule.csv, and the others that have rows."""
    solved = run.with_hours
    rows = [found.to_frame() for found in solved] or [pd.DataFrame(columns=_SCHEDULE)]
    tables = {"schedule.csv": pd.concat(rows)}
    if solved:
        tables["prices.csv"] = pd.concat(map(_prices, solved))
    if any(found.operation.tree.branches for found in solved):
        tables["scenarios.csv"] = pd.concat(found.to_frame(scenarios=True) for found in solved)
    return tables | _security_tables(run)


def _security_tables(run: Run) -> dict[str, pd.DataFrame]:
    """Those that have rows. Strength is valued for the featured case alone."""
    whole = [found for found in run.values() if found.cost_per_h is not None]
    tables = {
        "outages.csv": {found.case: found.outages() for found in whole},
        "rules.csv": {found.case: found.rules() for found in whole},
    }
    if run.appraisal and run.study.has_network and run.study.is_gscr:
        found = run[run.appraisal.case]
        worth = found.strength().stack().dropna().reset_index(name="worth_per_mva")
        times = found.hourly().filter(["timestamp"])
        tables["strength.csv"] = {found.case: worth.join(times, on="hour")}
    return {
        name: pd.concat(filled, names=["case"]).reset_index("case")
        for name, by_case in tables.items()
        if (filled := {case: table for case, table in by_case.items() if len(table)})
    }


def _prices(found: Schedule) -> pd.DataFrame:
    table = found.prices().stack().reset_index(name="energy_price")
    table.insert(0, "case", found.case)
    return table.join(found.hourly().filter(["stability_price", "timestamp"]), on="hour")
