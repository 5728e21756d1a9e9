"""Features X: each is a status term times a wind term."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from jaxdrsc.stability.reduction import Grid
from jaxdrsc.study import limits
from jaxdrsc.study.model import Study


@dataclass(frozen=True)
class Feature:
    """The product of the statuses of `sources` (none, one or two) and the w of `group`, if any."""

    name: str
    sources: tuple[int, ...] = ()
    group: int | None = None


def build_features(study: Study, grid: Grid) -> tuple[Feature, ...]:
    """1; statuses; each group's w; status × w, status-major; then any pairs of statuses."""
    statuses = [Feature(study.sources[i].name, (i,)) for i in study.switchable]
    winds = [Feature(f"w[{name}]", (), g) for g, name in enumerate(study.groups)]
    advice = "Use fewer groups, more must-run units or a smaller surrogate.pair_distance_pu."
    pairs = _close_pairs(study, grid)
    count = (1 + len(statuses)) * (1 + len(winds)) + len(pairs)
    limits.require_at_most(count, limits.FEATURES, "features", advice)
    products = [Feature(f"{s.name}*{w.name}", s.sources, w.group) for s in statuses for w in winds]
    return (Feature("1"), *statuses, *winds, *products, *pairs)


def feature_values(features: tuple[Feature, ...], online: np.ndarray, w: np.ndarray) -> np.ndarray:
    """X for each row of `online` (rows, sources) and `w` (rows, groups)."""
    return np.column_stack(
        [
            online[:, list(f.sources)].prod(axis=1) * (1.0 if f.group is None else w[:, f.group])
            for f in features
        ]
    )


def electrical_distance(grid: Grid, p: np.ndarray) -> np.ndarray:
    """The network's reactance between each two sources' buses, in p.u."""
    nodes, incidence = list(grid.source_nodes), np.asarray(grid.incidence)
    lines = incidence[:, len(nodes) :]
    laplacian = np.asarray(grid.laplacian) + (lines / p[len(nodes) :]) @ lines.T
    impedance = np.linalg.inv(laplacian + 1.0)[np.ix_(nodes, nodes)]  # the ones ground it
    own = np.diag(impedance)
    return own[:, None] + own - 2 * impedance


def _close_pairs(study: Study, grid: Grid) -> list[Feature]:
    reach = study.settings.surrogate.pair_distance_pu
    if reach is None:
        return []
    distance = electrical_distance(grid, study.uncertainty.mean)
    return [
        Feature(f"{study.sources[i].name}*{study.sources[j].name}", (i, j))
        for i, j in combinations(study.switchable, 2)
        if distance[i, j] <= reach + 1e-12
    ]
