"""A sweep hour by hour: duration curves, a map of hours by days, and the must-run hours."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdrsc.report.drawing import look, panels
from jaxdrsc.report.exhibits import Exhibit
from jaxdrsc.report.sweep_months import START, labelled

HOUR_COLUMNS = (
    *("hour", "timestamp", "index", "shortfall_mva", "shortfall_at", "weak_area"),
    *("curtailed_mw", "stability_machines"),
)
SHORTFALL = (
    "An hour's shortfall is the least fault level that would bring its schedule to the limit, if "
    "it were added at the plants' buses. It is taken at the mean parameters, intact and after each "
    "listed outage."
)
_MUST_RUN = (
    "A machine must run for stability in an hour if the hour's energy would be cheaper without it, "
    "and the limit would not bear its loss. The dearest machines are replaced first, and no "
    "spare capacity is counted twice."
)
_CURVES = {
    "shortfall_mva": "shortfall (MVA)",
    "machines": "machines that run for stability",
    "curtailed_mw": "curtailed (MW)",
}
_MAPS, _MACHINES, _POINTS = 4, 15, 400


def hour_table(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A row for each hour of each point that has `by_hour`."""
    labels = [*keys, "case"]
    rows = [
        (*label, *hour)
        for *label, hours in table[[*labels, "by_hour"]].itertuples(index=False)
        if isinstance(hours, dict)
        for hour in zip(*(hours[name] for name in HOUR_COLUMNS), strict=True)
    ]
    numbers = dict.fromkeys(("index", "shortfall_mva", "curtailed_mw"), float)
    return pd.DataFrame(rows, columns=[*labels, *HOUR_COLUMNS]).astype(numbers)


def hour_exhibits(hours: pd.DataFrame, keys: list[str]) -> list[Exhibit]:
    """For a sweep over start dates. The `keys` are columns of text."""
    hours = hours.drop_duplicates([*keys, "case", "hour"])
    if hours.shortfall_mva.isna().all():
        return []
    hours = labelled(hours, [key for key in keys if key != START])
    hours = hours.assign(machines=hours.stability_machines.map(len), short=hours.shortfall_mva > 0)
    sums = {
        "hours": ("hour", "size"),
        "hours_short": ("short", "sum"),
        "largest_shortfall_mva": ("shortfall_mva", "max"),
        "must_run_hours": ("machines", "sum"),
    }
    totals, days = (
        hours.groupby(by, sort=False).agg(**sums).reset_index() for by in ("case", ["case", START])
    )
    curves = duration_figure(hours.assign(weight=1.0), _CURVES, "hours")
    exhibits = [
        Exhibit("sweep_duration", "Duration curves", totals, curves, (SHORTFALL,)),
        Exhibit("sweep_days", "Hours by days", days, _map_figure(hours)),
    ]
    return exhibits + ([_must_run(hours)] if hours.machines.any() else [])


def duration_figure(hours: pd.DataFrame, labels: Mapping[str, str], measure: str) -> Figure:
    """A panel for each column of `labels`. Each row lasts for its `weight`."""
    with panels(1, len(labels), 3.1) as (figure, row):
        for axes, (name, label) in zip(row, labels.items(), strict=True):
            for position, (case, rows) in enumerate(hours.groupby("case", sort=False)):
                rows = rows.sort_values(name, ascending=False)
                shown = np.unique(np.linspace(0, len(rows) - 1, _POINTS).round().astype(int))
                lasts, values = rows.weight.cumsum().to_numpy(), rows[name].to_numpy()
                style = look(str(case), position) | {"marker": None, "drawstyle": "steps-pre"}
                axes.plot([0, *lasts[shown]], [values[0], *values[shown]], **style)
            axes.set(xlabel=f"{measure} at or above", ylabel=label)
        figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _map_figure(hours: pd.DataFrame) -> Figure:
    """A case that never falls short shows the machines that keep it so."""
    cases, starts = list(hours.groupby("case", sort=False))[:_MAPS], hours[START].unique()
    with panels(len(cases), 1, 2.3) as (figure, column):
        for axes, (case, rows) in zip(column, cases, strict=True):
            name = "shortfall_mva" if rows.short.any() else "machines"
            grid = rows.pivot_table(name, "hour", START).reindex(columns=starts).astype(float)
            shade = {"cmap": "YlOrBr", "vmin": 0, "vmax": max(rows[name].max(), 1)}
            image = axes.imshow(grid, aspect="auto", origin="lower", interpolation="none", **shade)
            ticks = np.unique(np.linspace(0, len(starts) - 1, 7).round().astype(int))
            axes.set_xticks(ticks, starts[ticks])
            axes.set(title=str(case), ylabel="hour")
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
            figure.colorbar(image, ax=axes, label=_CURVES[name].removeprefix("machines that run "))
    return figure


def _must_run(hours: pd.DataFrame) -> Exhibit:
    each = hours.explode("stability_machines").rename(columns={"stability_machines": "machine"})
    table = each.groupby(["machine", "case"], sort=False).size().rename("must_run_hours")
    table = table.sort_values(ascending=False, kind="stable").reset_index()
    names = table.machine.unique()[:_MACHINES]
    with panels(1, 1, 1.2 + 0.25 * len(names)) as (figure, (axes,)):
        for position, (case, rows) in enumerate(table.groupby("case", sort=False)):
            values = rows.set_index("machine").must_run_hours.reindex(names)
            style = look(str(case), position) | {"linestyle": "none"}
            axes.plot(values, range(len(names)), **style)
        axes.set_yticks(range(len(names)), [name[:24] for name in names])
        axes.set(xlabel="hours that it runs for stability", xlim=0)
        axes.invert_yaxis()
        figure.legend(loc="outside upper center", ncols=3)
    return Exhibit("sweep_must_run", "Must-run hours", table, figure, (_MUST_RUN,))
