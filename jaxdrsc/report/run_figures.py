"""The figures of a run's report. Each takes the cases that have a schedule."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdrsc.report.drawing import BLACK, BLUE, GREEN, GREY, ORANGE, RED, SKY, look, panels
from jaxdrsc.report.exhibits import line_figure
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import column
from jaxdrsc.surrogate.choice import accepts
from jaxdrsc.surrogate.fitting import Surrogate

_ROWS, _POINTS, _LABEL = 40, 6000, 24
_LAYERS = {
    "sg": ("synchronous", GREY),
    "gfm": ("grid-forming", GREEN),
    "other": ("other", ORANGE),
    "gfl": ("grid-following", SKY),
    "storage": ("discharging", "#CC79A7"),
    "link": ("from links", "#F0E442"),
}
_RATES = (
    ("violation_rate", -0.28, SKY, "{}, all hours"),
    ("worst_hour_violation_rate", 0.0, BLUE, "{}, worst hour"),
    ("worst_distribution_violation_rate", 0.28, RED, "worst distribution"),
)


def comparison(schedules: list[Schedule]) -> Figure:
    whole = [(s, s.audit) for s in schedules if s.cost_per_h is not None and s.audit]
    names, place = [s.case for s, _ in whole], np.arange(len(whole))
    with panels(1, 2, 1.3 + 0.5 * len(whole), sharey=True) as (figure, (cost, risk)):
        colors = [look(name)["color"] for name in names]
        bars = cost.barh(names, [s.cost_per_h for s, _ in whole], color=colors)
        cost.bar_label(bars, fmt="{:,.0f}", padding=3)
        cost.set(xlabel="cost (currency per hour)")
        cost.margins(x=0.18)
        cost.xaxis.set_major_locator(MaxNLocator(4))
        cost.invert_yaxis()
        allowed = 100 * (1 - schedules[0].study.settings.stability.confidence)
        draws = schedules[0].study.uncertainty.draws
        for name, shift, color, label in _RATES:
            values = [100 * getattr(audit, name) for _, audit in whole]
            bars = risk.barh(place + shift, values, 0.28, color=color, label=label.format(draws))
            digits = "{:.1f}" if allowed >= 1 else "{:.2g}"
            risk.bar_label(bars, fmt=digits, padding=3, bbox={"color": "white", "pad": 0})
        risk.axvline(allowed, color=BLACK, linestyle="--", linewidth=1, label="allowed")
        risk.set(xlabel="probability of being below the limit (%)")
        risk.set_xlim(0, 1.12 * max(risk.dataLim.x1, 1.5 * allowed))
        figure.legend(loc="outside upper right", ncols=4)
    return figure


def shown_sources(schedules: list[Schedule]) -> np.ndarray:
    """All of a small system. Of a large one, those that a case chose to run: first those that
    switch most."""
    study = schedules[0].study
    sources = np.flatnonzero(study.is_source)
    statuses = np.vstack([s.online for s in schedules if s.online is not None])[:, sources]
    chosen = statuses.any(axis=0) & np.array([not unit.must_run for unit in study.sources])
    if len(sources) > _ROWS and chosen.any():
        sources, statuses = sources[chosen], statuses[:, chosen]
    return np.sort(sources[np.argsort(-statuses.std(axis=0), kind="stable")[:_ROWS]])


def commitment(schedules: list[Schedule]) -> Figure:
    study, shown = schedules[0].study, shown_sources(schedules)
    names = [_short(study.units[i].name) for i in shown]
    with _by_case(schedules, 1.0 + 0.15 * len(shown)) as (figure, pairs):
        for schedule, axes in pairs:
            rating = column(study.units, "p_max_mw")[shown]
            loading = 100 * schedule.power_mw[:, shown] / np.where(rating > 0, rating, np.inf)
            cells = np.ma.masked_where(schedule.online[:, shown] == 0, loading).T
            colors = colormaps["cividis_r"].with_extremes(under=SKY)
            image = axes.imshow(
                cells.round(3), cmap=colors, vmin=0, vmax=100, aspect="auto", interpolation="none"
            )
            axes.set_yticks(range(len(shown)), names, fontsize=7)
        charges = any(study.units[i].charge_mw for i in shown)
        label = "output (% of rating)" + "; below 0 it draws" * charges
        extend = "min" if charges else "neither"
        figure.colorbar(image, ax=[a for _, a in pairs], label=label, aspect=40, extend=extend)
    return figure


def dispatch(schedules: list[Schedule]) -> Figure:
    """Supply is stacked above zero, and charging hangs below it."""
    with _by_case(schedules, 2.4) as (figure, pairs):
        for schedule, axes in pairs:
            table = schedule.hourly()
            base = np.zeros(len(table))
            edges = np.arange(len(table) + 1) - 0.5
            for label, color, values in [*_supply(schedule), ("shed", RED, table.shed_mw)]:
                axes.stairs(
                    base + values, edges, baseline=base, fill=True, color=color, label=label
                )
                base = base + np.asarray(values)
            spilt = base + table.wind_available_mw - table.wind_mw
            hatched = {"hatch": "////", "linewidth": 0}
            if any(unit.is_wind for unit in schedule.study.units):
                axes.stairs(spilt, edges, baseline=base, color=BLUE, label="curtailed", **hatched)
            if schedule.study.stores:
                axes.stairs(-table.charge_mw, edges, fill=True, color=BLACK, label="charging")
            if schedule.study.links.each:
                floor = -np.asarray(table.get("charge_mw", 0 * base))
                drawn = floor + schedule.power_mw.clip(max=0) @ schedule.study.is_terminal
                axes.stairs(
                    drawn, edges, baseline=floor, fill=True, color="#8C6D1F", label="into links"
                )
            axes.set(ylabel="power (MW)")
        handles, labels = pairs[0][1].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=5)
    return figure


def _supply(schedule: Schedule) -> list[tuple[str, str, np.ndarray]]:
    """The label, colour and hourly output of each kind of unit that the study has."""
    assert schedule.power_mw is not None
    kinds = np.array(["storage" if unit.energy_mwh else unit.kind for unit in schedule.study.units])
    kinds = np.where(schedule.study.is_terminal, "link", kinds)
    return [
        (label, color, schedule.power_mw.clip(0) @ (kinds == kind))
        for kind, (label, color) in _LAYERS.items()
        if kind in kinds
    ]


def wind_and_machines(schedules: list[Schedule]) -> Figure:
    labels = {"wind_mw": "wind and solar used (MW)", "machines_online": "machines online (count)"}
    return _hourly_lines(schedules, labels)


def prices(schedules: list[Schedule]) -> Figure:
    index = schedules[0].study.index_name
    labels = {
        "energy_price": "energy, load-weighted\n(currency per MWh)",
        "stability_price": f"stability (currency per hour\nper unit of {index})",
    }
    if not schedules[0].study.has_network:
        del labels["stability_price"]
    return _hourly_lines(schedules, labels)


def index_band(schedules: list[Schedule]) -> Figure:
    """Each axis keeps to the neighbourhood of the limit; calm hours run off its top."""
    limit = schedules[0].study.limit
    with _by_case(schedules, 2.3, same_scale=False) as (figure, pairs):
        for schedule, axes in pairs:
            table, color = schedule.hourly(), look(schedule.case)["color"]
            finite = table.index_high[np.isfinite(table.index_high)]
            low = min(limit, table.index_low.min())
            high = max(limit, finite.quantile(0.4) if len(finite) else limit)
            reach = max(high - low, abs(limit) / 10) or 1.0
            values = table[["index", "index_low", "index_high"]].clip(upper=high + 9 * reach)
            band = (table.index, values.index_low, values.index_high)
            axes.fill_between(*band, color=color, alpha=0.35, lw=0, label="5% to 95% of draws")
            axes.plot(values["index"], ".-", color=color, lw=1, label="at the mean parameters")
            axes.axhline(limit, color=BLACK, linestyle="--", linewidth=1, label="limit")
            axes.set(ylabel=_index_label(schedule.study), ylim=(low - 0.2 * reach, high + reach))
        figure.legend(*pairs[0][1].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def fit_near_boundary(surrogate: Surrogate) -> Figure:
    study, g, fitted = surrogate.study, surrogate.labels.ravel(), surrogate.fitted.ravel()
    limit = study.limit
    reach = max(2 * surrogate.settings["nu"], np.quantile(np.abs(g - study.limit), 0.1))
    near = np.flatnonzero((np.abs(g - limit) <= reach) | ((g < limit) & accepts(fitted, limit)))
    near = np.random.default_rng(0).permutation(near)[:_POINTS]
    stable, accepted = g[near] >= limit, accepts(fitted[near], limit)
    kinds = (
        (stable == accepted, SKY, ".", "judged rightly"),
        (stable & ~accepted, ORANGE, "+", "stable but rejected"),
        (~stable & accepted, BLACK, "x", "unstable but accepted"),
    )
    with panels(1, 1, 3.4) as (figure, (axes,)):
        for chosen, color, marker, label in kinds:
            points = g[near][chosen], fitted[near][chosen]
            axes.plot(*points, marker, color=color, label=label, rasterized=True)
        for line in (axes.axhline, axes.axvline):
            line(limit, color=BLACK, linestyle="--", linewidth=1)
        axes.set(xlabel=_index_label(study), ylabel=_index_label(study, "fitted"))
        axes.legend(loc="upper left")
    return figure


def shares(top: pd.DataFrame) -> Figure:
    with panels(1, 1, 0.9 + 0.22 * len(top)) as (figure, (axes,)):
        bars = axes.barh(range(len(top)), 100 * top.variance_share, color=BLUE)
        axes.bar_label(bars, fmt="{:.1f}", padding=3)
        axes.set_yticks(range(len(top)), [_short(name) for name in top.index])
        axes.set(xlabel="share of the variance of the stability margin (%)")
        axes.invert_yaxis()
    return figure


def _hourly_lines(schedules: list[Schedule], labels: dict[str, str]) -> Figure:
    tables = [schedule.hourly().reset_index().assign(case=schedule.case) for schedule in schedules]
    return line_figure(pd.concat(tables), ("hour", "time (h)"), labels, height=2.7)


@contextmanager
def _by_case(
    schedules: list[Schedule], height: float, same_scale: bool = True
) -> Iterator[tuple[Figure, list[tuple[Any, Any]]]]:
    """One panel for each case, with hours along the bottom."""
    columns = len(schedules) if len(schedules) < 4 else 2
    rows = -(-len(schedules) // columns)
    with panels(rows, columns, height, sharey=same_scale) as (figure, grid):
        for unused in grid[len(schedules) :]:
            unused.remove()
        pairs = list(zip(schedules, grid, strict=False))
        for schedule, axes in pairs:
            axes.set(title=schedule.case, xlabel="time (h)")
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        yield figure, pairs


def _index_label(study: Study, kind: str = "true") -> str:
    return f"{kind} {study.index_name}" + ("" if study.custom_index else " (p.u.)")


def _short(name: str) -> str:
    return name if len(name) <= _LABEL else name[: _LABEL - 1] + "…"
