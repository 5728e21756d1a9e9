"""A sweep over start dates, summed by month and by plant."""

import pandas as pd

from jaxdrsc.report.drawing import look, panels
from jaxdrsc.report.exhibits import Exhibit, line_figure

START = "schedule.start"
POINT_COLUMNS = ("month", "hours", "available_mwh", "curtailed_mwh")
_PLANTS = 15
_MONTHS = (
    "The cost of stability is a case's cost less that of the case none, over the periods that both "
    "solved. It is uncertain by their gaps. Each period is scheduled alone, and counts in the "
    "month in which it starts."
)
_CURTAILED = (
    "Curtailment of wind and solar plant has any cause: low demand and line limits curtail too. "
    "The extra curtailment is that above the case none."
)


def period_exhibits(table: pd.DataFrame, keys: list[str]) -> list[Exhibit]:
    """`table` has the `keys` as text, `POINT_COLUMNS`, and `plants`: each name's available and
    curtailed MWh."""
    others = [key for key in keys if key != START]
    solved = table[table.cost_per_h.notna()].drop_duplicates([*keys, "case"])
    if solved.empty:
        return []
    months, plants = _by_month(solved, others), _by_plant(solved, others)
    labels = {"stability_cost": "cost of stability (currency)", "curtailed_mwh": "curtailed (MWh)"}
    figure = line_figure(labelled(months, others), ("month", "month"), labels)
    for axes in figure.axes:
        axes.tick_params("x", labelrotation=90)
    notes = [_MONTHS]
    if "none" not in set(solved.case):
        notes.append("Add the case none to the sweep to see the cost of stability.")
    if unsolved := int(table.cost_per_h.isna().sum()):
        notes.append(f"{unsolved} point(s) have no schedule, and are not counted.")
    exhibits = [Exhibit("sweep_months", "By month", months, figure, tuple(notes))]
    if len(plants):
        exhibits.append(_plant_exhibit(plants, others))
    return exhibits


def _above_none(rows: pd.DataFrame, value: str, same: list[str]) -> pd.Series:
    free = rows.loc[rows.case == "none", [*same, value]]
    return rows[value] - rows[same].merge(free, how="left", on=same)[value].to_numpy()


def _by_month(solved: pd.DataFrame, others: list[str]) -> pd.DataFrame:
    rows = solved.assign(cost=solved.cost_per_h * solved.hours, periods=1, safe_periods=solved.safe)
    rows["stability_cost"] = _above_none(rows, "cost", [START, *others])
    rows["extra_curtailed_mwh"] = _above_none(rows, "curtailed_mwh", [START, *others])
    sums = ["periods", "safe_periods", "cost", "stability_cost", "available_mwh", "curtailed_mwh"]
    sums += ["extra_curtailed_mwh", "shed_mwh"]
    groups = rows.astype(dict.fromkeys([*sums, "gap"], float)).groupby(
        ["month", *others, "case"], sort=False
    )
    months = groups[sums].sum(min_count=1).assign(largest_gap=groups.gap.max()).reset_index()
    return months.astype(dict.fromkeys(sums[:2], int)).sort_values("month", kind="stable")


def _by_plant(solved: pd.DataFrame, others: list[str]) -> pd.DataFrame:
    labels, sums = [START, *others, "case"], ["available_mwh", "curtailed_mwh"]
    rows = pd.DataFrame(
        [
            (*label, name, *energies)
            for *label, plants in solved[[*labels, "plants"]].itertuples(index=False)
            for name, energies in plants.items()
        ],
        columns=[*labels, "plant", *sums],
    )
    rows["extra_curtailed_mwh"] = _above_none(rows, "curtailed_mwh", [START, *others, "plant"])
    groups = rows.groupby(["plant", *others, "case"], sort=False)
    plants = groups[[*sums, "extra_curtailed_mwh"]].sum(min_count=1).reset_index()
    most = plants.groupby("plant").curtailed_mwh.transform("max")
    return plants.loc[most.sort_values(ascending=False, kind="stable").index]


def labelled(table: pd.DataFrame, others: list[str]) -> pd.DataFrame:
    return table.assign(case=sum((f", {key} = " + table[key] for key in others), table.case))


def _plant_exhibit(plants: pd.DataFrame, others: list[str]) -> Exhibit:
    names = plants.plant.unique()[:_PLANTS]
    cases = labelled(plants, others).groupby("case", sort=False)
    with panels(1, 1, 1.2 + 0.25 * len(names)) as (figure, (axes,)):
        for position, (case, rows) in enumerate(cases):
            values = rows.set_index("plant").curtailed_mwh.reindex(names)
            axes.plot(values, range(len(names)), **(look(case, position) | {"linestyle": "none"}))
        axes.set_yticks(range(len(names)), [name[:24] for name in names])
        axes.set(xlabel="curtailed (MWh)")
        axes.invert_yaxis()
        figure.legend(loc="outside upper center", ncols=2 if others else 7)
    return Exhibit("sweep_plants", "By plant", plants, figure, (_CURTAILED,))
