"""Tables with their figures, written as CSV, PDF and one page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdrsc.report.drawing import figure_bytes, look, panels
from jaxdrsc.report.pages import render
from jaxdrsc.results.files import csv_bytes, json_bytes, write_together
from jaxdrsc.results.provenance import versions
from jaxdrsc.study.settings import FORMAT

_LEGEND, _MARKERS, _STEPS = 14, 48, (1, 2, 5, 10)


@dataclass(frozen=True, eq=False)
class Exhibit:
    name: str
    title: str
    table: pd.DataFrame
    figure: Figure | None = None
    notes: tuple[str, ...] = ()


def table_cells(table: pd.DataFrame) -> list[list[str]]:
    """The header, then each row, rounded for reading."""
    rows = table.astype(object).itertuples(index=False)
    return [list(table.columns), *([_shown(value) for value in row] for row in rows)]


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if pd.isna(value) is True:
        return "–"
    if isinstance(value, Real):
        return format(value, ",.0f" if abs(float(value)) >= 1e4 else ".4g")
    return str(value)


def line_figure(
    table: pd.DataFrame,
    x: tuple[str, str],
    ys: Mapping[str, str],
    by: str = "case",
    height: float = 3.1,
) -> Figure:
    """A panel for each column of `ys` and a line for each value of `by`. Values are axis labels."""
    with panels(1, len(ys), height) as (figure, row):
        for axes, (y, label) in zip(row, ys.items(), strict=True):
            for position, (name, rows) in enumerate(table.groupby(by, sort=False)):
                style = look(str(name), position) | {"markevery": -(-len(rows) // _MARKERS)}
                axes.plot(rows[x[0]], rows[y].astype(float), **style)
            axes.set(xlabel=x[1], ylabel=label)
            for axis, column in ((axes.xaxis, x[0]), (axes.yaxis, y)):
                if pd.api.types.is_integer_dtype(table[column]):  # no tick at half a machine
                    axis.set_major_locator(
                        MaxNLocator("auto", steps=_STEPS, integer=True, min_n_ticks=1)
                    )
        handles, labels = row[0].get_legend_handles_labels()
        if len(labels) <= _LEGEND and (len(labels) > 1 or (labels and by == "case")):
            wide = max(map(len, labels)) > 15
            figure.legend(handles, labels, loc="outside upper center", ncols=2 if wide else 8)
    return figure


def write_exhibits(
    folder: Path,
    name: str,
    title: str,
    introduction: str,
    exhibits: Sequence[Exhibit],
    tables: Mapping[str, pd.DataFrame] | None = None,
    facts: Mapping[str, Any] | None = None,
) -> None:
    """`name`.html shows them all, and `name`.json lists the files that belong together.

    That file also holds the `facts`. The further `tables` are too long for the page.
    """
    content: dict[str, object] = {
        "title": title,
        "introduction": introduction,
        "exhibits": exhibits,
    }
    content["cells"] = table_cells
    files = {f"{name}.html": render("exhibits.html", **content, libraries=versions()).encode()}
    files |= {f"{key}.csv": csv_bytes(table) for key, table in (tables or {}).items()}
    for exhibit in exhibits:
        files[f"{exhibit.name}.csv"] = csv_bytes(exhibit.table)
        if exhibit.figure:
            files[f"{exhibit.name}.pdf"] = figure_bytes(exhibit.figure, "pdf")
    listing: dict[str, object] = {"format": FORMAT, **(facts or {}), "about": introduction}
    listing |= {"versions": versions(), "files": list(files)}
    write_together(folder, files | {f"{name}.json": json_bytes(listing)}, listing=f"{name}.json")
