"""The true index of a schedule, at the mean parameters and under seeded draws."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxdrsc.audit.index.ratios import CommittedGrid, site_loads
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.stability.indices import index_values, true_index
from jaxdrsc.study.model import Study

BAND = (0.05, 0.95)
_CHUNK = 4000
_ROWS_AT_ONCE = 8
# Compiled code cannot be interrupted, and a user's index may be slow, so each call is short.
_COMPILED_DRAWS = 500


class Spread(NamedTuple):
    """For each point: the index at the mean, its `BAND` quantiles, its share below the limit."""

    nominal: np.ndarray
    low: np.ndarray
    high: np.ndarray
    violation_rate: np.ndarray


class Shapes(NamedTuple):
    """Row i is the distinct point `kind[i]`, with its output multiplied by `scale[i]`."""

    online: np.ndarray
    power_mw: np.ndarray
    kind: np.ndarray
    scale: np.ndarray


def distinct_shapes(study: Study, online: np.ndarray, power_mw: np.ndarray) -> Shapes:
    """A ratio halves when output doubles, so points that differ only in scale share solves."""
    scale = power_mw.max(axis=1) if study.custom_index is None else np.ones(len(online))
    scale = np.where(scale > 0, scale, 1.0)
    output = power_mw / scale[:, None]
    points = np.hstack([online, output]).round(13)
    _, first, kind = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return Shapes(online[first].astype(float), output[first], kind, scale)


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


def seeded_draws(
    study: Study, count: int, rng: np.random.Generator
) -> Iterator[tuple[int, np.ndarray]]:
    """Chunks of p, each with its first draw's number. A table may be sorted, so it is shuffled."""
    uncertainty, rows = study.uncertainty, None
    order = None if uncertainty.rows is None else rng.permutation(len(uncertainty.rows))
    for start in range(0, count, _CHUNK):
        if order is not None:
            rows = order[np.arange(start, start + _CHUNK) % len(order)]
        p = uncertainty.from_standard(rng.normal(size=(_CHUNK, len(uncertainty.mean))), rows)
        yield start, p[: count - start]


def index_spread(
    study: Study,
    online: np.ndarray,
    power_mw: np.ndarray,
    progress: Progress = silent,
    further: int = 0,
) -> Spread:
    """Every point meets the same draws. The band comes from the first 4,000.

    With `further`, it takes that many draws from another seed.
    """
    seed, uncertainty = study.settings.audit.seed, study.uncertainty
    shapes, count = distinct_shapes(study, online, power_mw), further or draw_count(study)
    rng = np.random.default_rng([seed, 2, further] if further else seed)
    below, nominal, low, high = np.zeros((4, len(online)))
    for start, drawn in seeded_draws(study, count, rng):
        p = np.vstack([uncertainty.mean, drawn])
        done = 0
        for number, unscaled in _index_rows(study, shapes.online, shapes.power_mw, p):
            rows = shapes.kind == number
            values = unscaled / shapes.scale[rows, None]
            below[rows] += (~(values[:, 1:] >= study.limit)).sum(axis=1)  # NaN is not safe
            if start == 0:
                nominal[rows] = values[:, 0]
                low[rows], high[rows] = np.quantile(values[:, 1:], BAND, axis=1, method="nearest")
            done += int(rows.sum())
            share = (start + (len(p) - 1) * done / len(online)) / count
            progress(f"auditing: {share:.0%} of the {uncertainty.draws}")
    return Spread(nominal, low, high, below / count)


def index_at(study: Study, online: np.ndarray, power_mw: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The index of one operating point, for each row of `p`."""
    return next(_index_rows(study, online[None], power_mw[None], p))[1]


def _index_rows(
    study: Study, online: np.ndarray, power_mw: np.ndarray, p: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Each point's number and its index at every row of `p`, in any order."""
    if study.custom_index is None and jax.default_backend() == "cpu":
        return _numpy_rows(study, online, power_mw, p)
    return _compiled_rows(study, online, power_mw, p)


def _numpy_rows(
    study: Study, online: np.ndarray, power_mw: np.ndarray, p: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Points with one commitment and the same producing sites share their impedances."""
    loads = site_loads(study, power_mw)
    _, family = np.unique(np.hstack([online, loads > 0]), axis=0, return_inverse=True)
    for number in range(family.max() + 1):
        rows = np.flatnonzero(family == number).tolist()
        status, sites = online[rows[0]], loads[rows[0]] > 0
        if not (sites.any() and status.any()):
            yield from ((row, np.full(len(p), 0.0 if sites.any() else np.inf)) for row in rows)
            continue
        grid = CommittedGrid(study, status, sites)
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[start : start + _ROWS_AT_ONCE]
            yield from zip(some, grid.ratios(loads[some][:, sites], p), strict=True)


def _compiled_rows(
    study: Study, online: np.ndarray, power_mw: np.ndarray, p: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    index = true_index(study)
    size = _COMPILED_DRAWS if jax.default_backend() == "cpu" else _CHUNK
    size = size + 1 if len(p) > size // 4 else 16  # two shapes, so two compilations at most
    padded = np.pad(p, ((0, -len(p) % size), (0, 0)), mode="edge").reshape(-1, size, p.shape[1])
    for row, point in enumerate(zip(online, power_mw, strict=True)):
        status, output = (np.tile(part, (size, 1)) for part in point)
        parts = [np.asarray(index_values(index, status, output[None], some))[0] for some in padded]
        yield row, np.concatenate(parts)[: len(p)]
