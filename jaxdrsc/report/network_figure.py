"""A drawing of the network, with its weak area, its critical outages and its best sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from jaxdrsc.report.drawing import BLACK, BLUE, GREY, RED, panels
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage

MOST_BUSES = 300
_NUMBERED, _STEPS = 130, 150


def network_figure(
    study: Study,
    worth: np.ndarray,
    sites: Sequence[int],
    outages: Sequence[Outage],
    named: tuple[str, Sequence[str]] | None = None,
) -> Figure:
    """`worth` has a value for each bus. Of a large network, the part around the weak area.

    The sites show their ranks, unless they are `named` with a legend and a label for each.
    """
    legend, labels = named or ("best sites", [f"#{rank + 1}" for rank in range(len(sites))])
    network = study.network
    start, end = network.end_rows.T
    ends = [
        end for k in study.links.each if k.from_bus is not None for end in (k.from_bus, k.to_bus)
    ]
    links = study.elements.rows(ends).reshape(-1, 2)
    start, end = np.append(start, links[:, 0]), np.append(end, links[:, 1])
    graph = sp.csr_array((np.ones(len(start)), (start, end)), shape=(len(network.buses),) * 2)
    centres = study.elements.rows(sites or [farm.bus for farm in study.farms[:1]])
    steps = dijkstra(graph, False, centres, unweighted=True, min_only=True)
    shown = np.sort(np.argsort(steps, kind="stable")[:MOST_BUSES])
    place = np.full((len(steps), 2), np.nan)
    place[shown] = stress_layout(dijkstra(graph, False, shown, unweighted=True)[:, shown])
    size, at = (110 if len(shown) <= _NUMBERED else 36), study.elements.rows

    with panels(1, 1, 4.0 if len(shown) < 20 else 6.4) as (figure, (axes,)):

        def mark(rows: np.ndarray, label: str, scale: float, **style: Any) -> None:
            if len(rows := np.intersect1d(rows, shown)):
                axes.scatter(*place[rows].T, scale * size, facecolors="none", label=label, **style)

        lines = place[network.end_rows]
        axes.add_collection(LineCollection(list(lines), colors=GREY, linewidths=0.7, zorder=0))
        if len(links):
            dotted: Any = {"colors": BLUE, "linewidths": 1.2, "linestyles": ":", "zorder": 0}
            axes.add_collection(LineCollection(list(place[links]), label="link", **dotted))
        tripped = [lines[outage.branch] for outage in outages if outage.branch is not None]
        if tripped:
            style: Any = {"colors": RED, "linewidths": 2.5, "linestyles": "--", "zorder": 0}
            axes.add_collection(LineCollection(tripped, label="critical outage", **style))
        shade: Any = {"cmap": "YlOrBr", "vmin": 0, "vmax": 1.6 * worth.max() or 1.0}
        dots = axes.scatter(*place[shown].T, size, worth[shown], edgecolors=GREY, **shade)
        mark(at(u.bus for u in study.sources), "source", 1.5, marker="s", edgecolors=GREY)
        mark(at(u.bus for u in study.farms), "gfl unit", 1.7, marker="D", edgecolors=BLUE)
        lost = (study.sources[o.sources[0]].bus for o in outages if o.branch is None and o.sources)
        mark(at(lost), "critical source", 2.6, marker="s", edgecolors=RED, linewidths=2)
        mark(at(sites), legend, 4.6, edgecolors=BLACK, linewidths=1.6)
        for row in shown if len(shown) <= _NUMBERED else at(sites):
            if network.buses[row] >= 0:
                axes.text(*place[row], network.buses[row], ha="center", va="center", fontsize=6)
        for text, row in zip(labels, at(sites), strict=True):
            offset: Any = {"xytext": (11, 9), "textcoords": "offset points"}
            axes.annotate(text, place[row], weight="bold", **offset)
        if worth.any():
            label = "worth of one more MVA of fault level (currency per hour)"
            figure.colorbar(dots, ax=axes, label=label, aspect=40).ax.set_ylim(0, worth.max())
        figure.legend(loc="outside upper center", ncols=5, markerscale=0.6)
        axes.set_axis_off()
    return figure


def stress_layout(distance: np.ndarray) -> np.ndarray:
    """Points in the plane that keep these distances, the short ones best.

    Classical scaling starts it, and Gansner, Koren and North's stress majorisation finishes.
    """
    count = len(distance)
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ distance**2 @ centring / 2)
    points = np.random.default_rng(0).normal(0, 0.1, (count, 2))  # parts buses with equal distances
    points[:, :count] += (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :2]
    weight = (distance > 0) / np.where(distance > 0, distance, 1.0) ** 2
    inverse = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / count)
    for _ in range(_STEPS):
        pull = weight * distance / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (pull.sum(axis=1, keepdims=True) * points - pull @ points)
    return points
