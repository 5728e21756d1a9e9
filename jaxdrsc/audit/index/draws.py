"""The true index of a schedule, at the mean parameters and under seeded draws."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.index.batches import index_under_draws
from jaxdrsc.audit.index.large import committed_grid
from jaxdrsc.audit.index.ratios import CommittedGrid
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.runtime.threads import few_at_a_time
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.stability.worst_point.backends import backend_of
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points

BAND = (0.05, 0.95)
_CHUNK = 4000
_ROWS_AT_ONCE = 8


class Spread(NamedTuple):
    """For each point: the index at the mean, its `BAND` quantiles, its share below the limit."""

    nominal: np.ndarray
    low: np.ndarray
    high: np.ndarray
    violation_rate: np.ndarray


class Scaled(NamedTuple):
    """Row i is the distinct point `kind[i]`, with its output multiplied by `scale[i]`."""

    points: Points
    kind: np.ndarray
    scale: np.ndarray


def up_to_scale(requirement: Requirement, points: Points) -> Scaled:
    """A ratio halves when output doubles, so points that differ only in scale share solves."""
    equivalent_mw = requirement.equivalent_mw(points)
    scale = equivalent_mw.max(axis=1) if requirement.is_ratio else np.ones(len(points))
    scale = np.where(scale > 0, scale, 1.0)
    equivalent_mw = equivalent_mw / scale[:, None]
    first, kind = Points.at_full_output(points.online, equivalent_mw.round(13)).distinct()
    return Scaled(Points.at_full_output(points.online, equivalent_mw)[first], kind, scale)


def dominant_rows(requirement: Requirement, points: Points) -> np.ndarray:
    """Of rows that differ only in scale, the one with most output fails whenever another does."""
    _, kind, scale = up_to_scale(requirement, points)
    order = np.argsort(-scale, kind="stable")
    return np.sort(order[np.unique(kind[order], return_index=True)[1]])


def with_normal_draws(study: Study) -> Study:
    """The same mean and covariance under the one distribution of the `gaussian` set."""
    if study.uncertainty.is_normal:
        return study
    normal = replace(study.uncertainty, distribution="normal", rows=None)
    return replace(study, supposed_uncertainty=normal)


def draw_count(study: Study) -> int:
    """Each row of a table is taken once, or equally often if other parameters vary beside it."""
    uncertainty, draws = study.uncertainty, study.settings.audit.draws
    if uncertainty.rows is None:
        return draws
    rows, others = len(uncertainty.rows), np.delete(uncertainty.std, uncertainty.measured)
    return rows * (-(-draws // rows) if others.any() else 1)


def seeded_draws(study: Study, further: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The audit's draws, or so many `further` ones, in chunks of normal scores and of their p."""
    uncertainty, rows, seed = study.uncertainty, None, study.settings.audit.seed
    count = further or draw_count(study)
    rng = np.random.default_rng([seed, 2, further] if further else seed)
    # A table may be sorted, and the band comes from the first chunk, so its rows are shuffled.
    order = None if uncertainty.rows is None else rng.permutation(len(uncertainty.rows))
    for start in range(0, count, _CHUNK):
        if order is not None:
            rows = order[np.arange(start, start + _CHUNK) % len(order)]
        scores = rng.normal(size=(_CHUNK, len(uncertainty.mean)))
        yield scores[: count - start], uncertainty.from_standard(scores, rows)[: count - start]


def index_spread(requirement: Requirement, points: Points, progress: Progress = silent) -> Spread:
    """Every point meets the same draws. The band comes from the first 4,000."""
    study, uncertainty = requirement.study, requirement.uncertainty
    shapes, count = up_to_scale(requirement, points), draw_count(study)
    limits = [requirement.limit * shapes.scale[shapes.kind == i] for i in range(len(shapes.points))]
    below, nominal, low, high = np.zeros((4, len(points)))
    done = 0
    for chunk, (_, drawn) in enumerate(seeded_draws(study)):
        p = np.vstack([uncertainty.mean, drawn])
        for number, unscaled in _index_rows(requirement, shapes.points, p, limits):
            rows = shapes.kind == number
            values = unscaled / shapes.scale[rows, None]
            below[rows] += _fails(requirement, values[:, 1:]).sum(axis=1)
            if chunk == 0:
                nominal[rows] = values[:, 0]
                low[rows], high[rows] = np.quantile(values[:, 1:], BAND, axis=1, method="nearest")
            done += int(rows.sum()) * len(drawn)
            progress(f"auditing: {done / (count * len(points)):.0%} of the {uncertainty.draws}")
    return Spread(nominal, low, high, below / count)


def index_at(requirement: Requirement, point: Points, p: np.ndarray) -> np.ndarray:
    """The index of one operating point, for each row of `p`."""
    return next(_index_rows(requirement, point[None], p, None))[1]


def draws_fail(requirement: Requirement, point: Points, p: np.ndarray) -> np.ndarray:
    """Which rows of `p` break one operating point, by the true index on the whole grid."""
    rows = _index_rows(requirement, point[None], p, [np.array([requirement.limit])])
    return _fails(requirement, next(rows)[1])


def _fails(requirement: Requirement, index: np.ndarray) -> np.ndarray:
    """An index that is not a number fails."""
    return ~(index >= requirement.limit)


def _index_rows(
    requirement: Requirement, points: Points, p: np.ndarray, limits: list[np.ndarray] | None
) -> Iterator[tuple[int, np.ndarray]]:
    """Each point's number and its index at every row of `p`, in any order.

    Given each point's `limits`, a large grid gives lower bounds that compare with them alike.
    """
    points = points.after(requirement.outage)
    if requirement.is_ratio:
        return _ratio_rows(requirement, points, p, limits)
    index, pairs = (
        requirement.index(),
        zip(points.online, requirement.equivalent_mw(points), strict=True),
    )
    return enumerate(index_under_draws(index, online, mw[None], p)[0] for online, mw in pairs)


def _ratio_rows(
    requirement: Requirement, points: Points, p: np.ndarray, limits: list[np.ndarray] | None
) -> Iterator[tuple[int, np.ndarray]]:
    """Points with one commitment and the same producing sites share their impedances."""
    online, loads = points.online, requirement.equivalent_mw(points)
    is_slow = backend_of(requirement.study).is_slow
    size = 1 if is_slow and requirement.is_coupled else _ROWS_AT_ONCE
    is_loaded = loads @ np.asarray(requirement.grid.siting) > 0
    _, family = np.unique(np.hstack([online, is_loaded]), axis=0, return_inverse=True)

    def jobs() -> Iterator[tuple[CommittedGrid | None, np.ndarray]]:
        for number in range(family.max() + 1):
            rows, grid = np.flatnonzero(family == number), None
            if is_loaded[rows[0]].any() and online[rows[0]].any():
                grid = committed_grid(requirement, online[rows[0]], loads[rows[0]])
            yield from ((grid, rows[start : start + size]) for start in range(0, len(rows), size))

    def compute(job: tuple[CommittedGrid | None, np.ndarray]) -> list[tuple[int, np.ndarray]]:
        grid, rows = job[0], job[1].tolist()
        if grid is None:
            return [(row, np.full(len(p), 0.0 if is_loaded[row].any() else np.inf)) for row in rows]
        if limits is None:
            return list(zip(rows, grid.ratios(loads[rows], p), strict=True))
        bounds = grid.lower_bounds(loads[rows], p, [limits[row] for row in rows])
        return list(zip(rows, bounds, strict=True))

    return chain.from_iterable(few_at_a_time(compute, jobs(), is_slow))
