"""The least fault level that would bring an operating point to its limit, at the plants' buses.

It is the least Σs for which B + diag(s) − limit·diag(need) is positive semidefinite in every
contingency, at the mean parameters. B is reduced to the plants' buses.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import linprog

from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points

# Every bus gets this shunt in per unit, so that a grid with no source can still be reduced.
_EARTH = 1e-9
# A point counts as at its limit if it misses it by less than this fraction.
_AT_THE_LIMIT = 1e-6
_TOLERANCE, _MOST_ROUNDS, _CUTS = 2e-3, 300, 4
_COVERED, _MOST_PLANTS = 0.9, 5


class Shortfall(NamedTuple):
    """`mva` is by bus. `plants` take most part in the weakest mode."""

    mva: dict[int, float]
    plants: tuple[str, ...]

    @property
    def total_mva(self) -> float:
        return float(sum(self.mva.values()))


class _Strain(NamedTuple):
    """The weakest mode of one inequality has this `excess` of need over strength, as a ratio."""

    matrix: np.ndarray
    excess: float
    participation: np.ndarray


@one_blas_thread()
def shortfalls(study: Study, points: Points) -> list[Shortfall]:
    """For a built-in index. What is found is always enough."""
    cases, fails = contingencies(study), np.ones((len(points), 1), dtype=bool)
    if outaged := cases.outaged:
        fails = np.hstack([fails, outaged.ratios(points, below=1.0) < outaged.limits])
    siting, found = cases.ellipsoid(0).siting, []
    buses = [study.farms[farm].bus for farm in siting.argmax(axis=0)]
    for point, places in zip(points, fails, strict=True):
        ellipsoids = map(cases.ellipsoid, np.flatnonzero(places).tolist())
        strains = [strain for ellipsoid in ellipsoids for strain in _strains(ellipsoid, point)]
        broken = [strain.matrix for strain in strains if strain.excess > 1 + _AT_THE_LIMIT]
        added = least_shunts(np.array(broken)) * study.network.base_mva if broken else []
        mva = {bus: float(value) for bus, value in zip(buses, added, strict=False) if value > 0}
        shares = max(strains, key=lambda strain: strain.excess).participation
        order = np.argsort(-shares, kind="stable")[:_MOST_PLANTS]
        leading = order[np.cumsum(shares[order]) - shares[order] < _COVERED * shares.sum()]
        found.append(Shortfall(mva, tuple(study.farms[farm].name for farm in leading)))
    return found


def _strains(ellipsoid: Ellipsoid, point: Points) -> list[_Strain]:
    requirement, mean, sites = ellipsoid.requirement, ellipsoid.uncertainty.mean, ellipsoid.sites
    whole = ellipsoid.admittance((ellipsoid.statuses(point.online) / mean)[None])[0]
    whole = whole + _EARTH * np.eye(len(whole))
    coupling, strains = whole[:-sites, -sites:], []
    strength = whole[-sites:, -sites:] - coupling.T @ np.linalg.solve(
        whole[:-sites, :-sites], coupling
    )
    for mw in requirement.patterns * requirement.equivalent_mw(point):
        need = requirement.limit * ellipsoid.needs(mw, mean)
        excess, shape = eigh(np.diag(need), strength, subset_by_index=[sites - 1] * 2)
        shares = mw * ellipsoid.growth(mean) * (ellipsoid.siting @ shape[:, 0] ** 2)
        strains.append(_Strain(strength - np.diag(need), float(excess[0]), shares))
    return strains


def least_shunts(matrices: np.ndarray) -> np.ndarray:
    """The s ≥ 0 of least sum that makes each matrix + diag(s) positive semidefinite.

    An LP over the modes found so far bounds it from below, until a repair of that LP's answer is
    nearly as small.
    """
    lower, rows, sides = np.zeros(matrices.shape[1]), [], []
    best = _repaired(matrices, lower)
    for _ in range(_MOST_ROUNDS):
        lacking = 0.0
        for matrix in _weakest(matrices, lower)[:_CUTS]:
            extra, v = _least_for(matrix + np.diag(lower))
            lacking = max(lacking, extra.sum())
            rows.append(v**2)
            sides.append(-v @ matrix @ v)
        if lacking <= _TOLERANCE * lower.sum():
            best = min(best, _repaired(matrices, lower), key=np.sum)
        if not rows:
            break
        answer = linprog(np.ones(len(lower)), -np.array(rows), -np.array(sides))
        if not answer.success or best.sum() <= (1 + _TOLERANCE) * answer.fun:
            break
        lower = answer.x.clip(0)
    return min(best, _repaired(matrices, lower), key=np.sum)


def _weakest(matrices: np.ndarray, added: np.ndarray) -> np.ndarray:
    """Those that are not yet positive semidefinite, with the weakest first."""
    least = np.linalg.eigvalsh(matrices + np.diag(added))[:, 0]
    return matrices[np.argsort(least)[: (least < -_EARTH).sum()]]


def _repaired(matrices: np.ndarray, added: np.ndarray) -> np.ndarray:
    while len(matrices := _weakest(matrices, added)):
        added, matrices = added + _least_for(matrices[0] + np.diag(added))[0], matrices[1:]
    return added


def _least_for(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least s for one matrix, and the mode v that proves it least.

    With no positive entry off the diagonal, v is 1 wherever s > 0, and Chandrasekaran's method for
    such complementarity problems finds it. A series capacitor can spoil that, and then all buses
    get what is still lacking.
    """
    v, is_free = np.ones(len(matrix)), np.zeros(len(matrix), dtype=bool)
    while (more := ~is_free & (matrix @ v > 0)).any():
        is_free |= more
        rows = matrix[is_free]
        v[is_free] = np.linalg.lstsq(rows[:, is_free], -rows[:, ~is_free].sum(axis=1))[0]
    added = (-matrix @ v).clip(0) * ~is_free
    values, vectors = np.linalg.eigh(matrix + np.diag(added))
    if values[0] < -_EARTH:
        return added - values[0], vectors[:, 0] / np.abs(vectors[:, 0]).max()
    return added, v
