"""Features X: each is a status term times a wind term.

Under the index `withstand` a wind term is a block's need, so that one fit serves every hour.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from jaxdrsc.stability.reduction import Grid
from jaxdrsc.study import limits
from jaxdrsc.study.model import Study

_MOST_WITH_PRODUCTS, _FEW_GROUPS = 2000, 8


@dataclass(frozen=True)
class Feature:
    """The product of the statuses of `sources` (none, one or two) and the w of `group`, if any."""

    name: str
    sources: tuple[int, ...] = ()
    group: int | None = None


def build_features(study: Study, grid: Grid) -> tuple[Feature, ...]:
    """1; statuses; each group's w; status × w, status-major; then any pairs of statuses."""
    return _features(study, grid, has_products(study))


def piece_features(study: Study, grid: Grid | None = None) -> tuple[Feature, ...]:
    """Without status × w, so that their number grows with machines plus groups. Pairs of statuses
    need the grid."""
    return _features(study, grid, False)


def has_products(study: Study) -> bool:
    """Whether the study's own fit has status × w, which takes machines times groups."""
    count = (1 + len(study.switchable)) * (1 + len(study.needs.blocks))
    return count <= _MOST_WITH_PRODUCTS or (
        len(study.needs.blocks) <= _FEW_GROUPS and count <= limits.FEATURES
    )


def _features(study: Study, grid: Grid | None, with_products: bool) -> tuple[Feature, ...]:
    statuses = [Feature(study.sources[i].name, (i,)) for i in study.switchable]
    symbol = "w" if study.needs.follows_output else "need"
    winds = [Feature(f"{symbol}[{name}]", (), g) for g, name in enumerate(study.needs.blocks)]
    products = [
        Feature(f"{s.name}*{w.name}", s.sources, w.group)
        for s in (statuses if with_products else ())
        for w in winds
    ]
    features = (Feature("1"), *statuses, *winds, *products, *_close_pairs(study, grid))
    advice = "Use fewer groups, more must-run units or a smaller surrogate.pair_distance_pu."
    limits.require_at_most(len(features), limits.FEATURES, "features", advice)
    return features


def feature_values(features: tuple[Feature, ...], online: np.ndarray, w: np.ndarray) -> np.ndarray:
    """X for each row of `online` (rows, sources) and `w` (rows, groups)."""
    ones = np.ones((len(online), 1))
    first, second, group = _factors(features)
    statuses = np.hstack([online, ones])
    return statuses[:, first] * statuses[:, second] * np.hstack([w, ones])[:, group]


def _factors(features: tuple[Feature, ...]) -> np.ndarray:
    """Each feature's two sources and its group, with -1 for a factor of 1."""
    rows = [(*(*f.sources, -1, -1)[:2], -1 if f.group is None else f.group) for f in features]
    return np.array(rows).T


def electrical_distance(grid: Grid, p: np.ndarray) -> np.ndarray:
    """The network's reactance between each two sources' buses, in p.u."""
    nodes, incidence = list(grid.source_nodes), np.asarray(grid.incidence)
    lines = incidence[:, len(nodes) :]
    laplacian = np.asarray(grid.laplacian) + (lines / p[len(nodes) :]) @ lines.T
    impedance = np.linalg.inv(laplacian + 1.0)[np.ix_(nodes, nodes)]  # the ones ground it
    own = np.diag(impedance)
    return own[:, None] + own - 2 * impedance


def _close_pairs(study: Study, grid: Grid | None) -> list[Feature]:
    reach = study.settings.surrogate.pair_distance_pu
    if reach is None or grid is None:
        return []
    distance = electrical_distance(grid, study.uncertainty.of_reactances.mean)
    return [
        Feature(f"{study.sources[i].name}*{study.sources[j].name}", (i, j))
        for i, j in combinations(study.switchable, 2)
        if distance[i, j] <= reach + 1e-12
    ]
