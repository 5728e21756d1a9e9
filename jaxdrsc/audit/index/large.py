"""The index of one operating point of a large grid, from its few weakest modes at the mean.

Holding their voltages bounds it from above (Rayleigh), and holding their currents from below
(Thomson). So one factorisation serves all draws but those that the bounds leave in doubt.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from jaxdrsc.audit.index.batches import over_draws, padding, suits_devices
from jaxdrsc.audit.index.ratios import CommittedGrid
from jaxdrsc.runtime.batching import eigvalsh
from jaxdrsc.stability.reduction import unit
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.stability.worst_point.backends import is_large

# The bounds hold the modes that are at least this share as weak as the weakest, within these
# counts. With more such modes they stay valid, and leave more draws to the full calculation.
_NEAR = 0.55
_FEWEST_MODES = 4
_MOST_MODES = 16
# A search can move so many elements each alone, and mix so many of the weakest modes.
_SENSITIVE_ELEMENTS = 16
_MIXED_MODES = 4
# Areas are sought among the modes that are at least each of these shares as weak as the weakest.
_AREA_SHARES = (0.8, 0.55, 0.3)


def committed_grid(
    requirement: Requirement, online: np.ndarray, equivalent_mw: np.ndarray
) -> CommittedGrid:
    """Thomson's bound is for gSCR, on a network that is inductive without its uncertain lines."""
    study = requirement.study
    may_resonate = requirement.uncertainty.branches and (study.network.susceptance < 0).any()
    is_bounded = is_large(study) and requirement.is_coupled and not may_resonate
    return (LargeGrid if is_bounded else CommittedGrid)(requirement, online, equivalent_mw)


class LargeGrid(CommittedGrid):
    def for_search(self, equivalent_mw: np.ndarray, limit: float, reach: float) -> CommittedGrid:
        return ProjectedGrid(self, equivalent_mw, limit, reach)

    def lower_bounds(
        self, equivalent_mw: np.ndarray, p: np.ndarray, limits: list[np.ndarray]
    ) -> np.ndarray:
        bounds = []
        for mw, own in zip(equivalent_mw, limits, strict=True):
            low, high = _bracket(self, mean_modes(self, mw), p)
            between = (low[:, None] < own * (1 + 1e-9)) & (high[:, None] >= own * (1 - 1e-9))
            low[between.any(axis=1)] = self.ratios(mw[None], p[between.any(axis=1)])[0]
            bounds.append(low)
        return np.array(bounds)


class MeanModes(NamedTuple):
    """`values` is 1/ratio of every mode, from the weakest on, and `patterns` has them as columns.

    `drops` has a column for each site, with the voltage that its injection puts across each element
    in service, times the root of that element's susceptance. The bounds use `held` modes.
    """

    values: np.ndarray
    patterns: np.ndarray
    drops: np.ndarray
    held: int
    solve: Callable[[np.ndarray], np.ndarray]


def mean_modes(grid: CommittedGrid, equivalent_mw: np.ndarray) -> MeanModes:
    solve = partial(cho_solve, cho_factor(grid.matrix(grid.mean)[0]), check_finite=False)
    injections = grid.injections * np.sqrt(grid.needs(equivalent_mw, grid.mean)[0])
    voltages = solve(injections)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(injections.T @ voltages))
    count = np.clip((values >= _NEAR * values[0]).sum(), _FEWEST_MODES, _MOST_MODES)
    drops = sp.csr_array(grid.incidence.T) @ voltages * np.sqrt(grid.susceptance(grid.mean)).T
    return MeanModes(values, vectors, drops, min(count, (values > 1e-6 * values[0]).sum()), solve)


def _risky_patterns(
    grid: CommittedGrid, modes: MeanModes, equivalent_mw: np.ndarray, limit: float, reach: float
) -> np.ndarray:
    """As columns, every separate pattern that fails within `reach` to first order.

    The modes of like areas are arbitrary mixtures of them, which hide each one's risk. So single
    sites are tried too, and their projections on the weak modes, which are the areas around them.
    """
    weak = (modes.patterns[:, modes.values >= share * modes.values[0]] for share in _AREA_SHARES)
    areas = [unit(some @ some.T).T for some in weak]
    patterns = np.hstack([modes.patterns, np.eye(grid.sites), *areas])
    weakness, relative = modes.values @ (modes.patterns.T @ patterns) ** 2, grid.std / grid.mean[0]
    variance = relative[grid.live] ** 2 @ (modes.drops @ patterns) ** 4
    if grid.scaling is not None:
        shares = (grid.scaling.T * equivalent_mw) @ grid.siting / (equivalent_mw @ grid.siting)
        variance += relative[-len(shares) :] ** 2 @ (shares @ patterns**2 * weakness) ** 2
    distance = (1 / limit - weakness) / np.sqrt(variance).clip(1e-150)
    risky = patterns[:, distance < reach]
    return risky[:, independent(risky.T, distance[distance < reach])]


def independent(vectors: np.ndarray, values: np.ndarray) -> list[int]:
    """From the lowest value up, each unit vector that is mostly outside the span of those kept."""
    order = np.argsort(values, kind="stable").tolist()
    kept, span = order[:1], vectors[order[:1]]
    for i in order[1:]:
        rest = vectors[i] - (span @ vectors[i]) @ span
        if rest @ rest > 0.5:
            kept, span = [*kept, i], np.vstack([span, unit(rest)])
    return kept


def _bracket(grid: CommittedGrid, modes: MeanModes, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A lower and an upper bound on the ratio, for each row of `p`."""
    values, beyond = modes.values[: modes.held], modes.values[modes.held :].max(initial=0.0)
    drops = modes.drops @ modes.patterns[:, : modes.held]
    rise = p[:, grid.live] / grid.mean[:, grid.live] - 1
    if suits_devices(len(p)):
        more = (0, padding(len(drops)))
        given, rise = (values, beyond, np.pad(drops, (more, (0, 0)))), np.pad(rise, ((0, 0), more))
        least, most = over_draws(weakness_bounds, given, rise, len(drops) + len(values) ** 2)
    else:
        least, most = weakness_bounds((values, beyond, drops), rise)
    if grid.scaling is not None:
        factors = (p / grid.mean)[:, -grid.scaling.shape[1] :]
        least, most = least * factors.min(axis=1), most * factors.max(axis=1)
    return 1 / most, 1 / least


def weakness_bounds(given: tuple[Any, Any, Any], rise: Any) -> tuple[Any, Any]:
    """On 1/ratio, where each element's reactance has this relative `rise`, in NumPy or in JAX."""
    (values, beyond, drops), xp = given, rise.__array_namespace__()
    spectra: Any = np.linalg.eigvalsh if xp is np else jax.vmap(eigvalsh)
    (row, column), place = np.tril_indices(len(values)), np.zeros((len(values),) * 2, dtype=int)
    place[row, column] = place[column, row] = np.arange(len(row))
    pairs = drops[:, row] * drops[:, column]

    def matrices(weights: Any) -> Any:
        return (weights @ pairs)[:, place] + xp.diag(values)

    least = 1 / spectra(matrices(-rise / (1 + rise)) / xp.outer(values, values))[:, 0]
    # The other modes are no weaker than `beyond`. Their coupling enters by Schur's formula.
    most_rise = 1 + rise.max(axis=1).clip(0)
    room = least - beyond * most_rise
    weights = rise + rise**2 * (beyond / xp.where(room > 0, room, np.inf))[:, None]
    most = spectra(matrices(weights))[:, -1]
    return least, xp.minimum(xp.where(room > 0, most, np.inf), values[0] * most_rise)


class ProjectedGrid(CommittedGrid):
    """The grid with its voltages and its injections held to a few patterns, for searches.

    Both can only make it stronger, so whatever fails here does fail. Each "site" is a pattern of
    the plants with one converter.
    """

    has_nodes = False

    def __init__(
        self, whole: CommittedGrid, equivalent_mw: np.ndarray, limit: float, reach: float
    ) -> None:
        self.live, self.status, self.coupled = whole.live, whole.status, True
        self.mean, self.scaling, self._sources = whole.mean, whole.scaling, 0
        modes, needs = mean_modes(whole, equivalent_mw), equivalent_mw[:, None] * whole.siting
        risky = _risky_patterns(whole, modes, equivalent_mw, limit, reach)
        kept = np.hstack([modes.patterns[:, : modes.held], risky])
        by_farm, drops = np.sqrt(needs / needs.sum(axis=0)) @ kept, modes.drops @ kept
        kinds = np.ones((len(needs), 1)) if whole.scaling is None else whole.scaling
        parts = (by_farm * kind[:, None] for kind in kinds.T)
        patterns = np.hstack([_unit_energy(part, part) for part in parts])
        self.sites, self.starts = patterns.shape[1], by_farm.T[modes.held :] @ patterns
        self.siting = patterns**2 / np.where(equivalent_mw > 0, equivalent_mw, np.inf)[:, None]
        currents = whole.injections @ (np.sqrt(needs).T @ patterns)
        relative = (whole.std / whole.mean[0])[whole.live, None]
        susceptance, risks = whole.susceptance(whole.mean), drops**2 * relative
        sensitive = np.argsort(-risks.max(axis=1))[:_SENSITIVE_ELEMENTS]
        # At its worst point a mode's elements draw other currents, whose voltages join the span.
        drawn = np.sqrt(susceptance).T * risks * relative * drops
        span = np.hstack([currents, whole.incidence[:, sensitive], whole.incidence @ drawn])
        basis = _unit_energy(modes.solve(span), span)
        self.injections, self.incidence = basis.T @ currents, basis.T @ whole.incidence
        self._laplacian = np.eye(basis.shape[1]) - (self.incidence * susceptance) @ self.incidence.T
        self.directions = self._directions(drops, sensitive)

    def _impedance(self, p: np.ndarray) -> np.ndarray:
        return self.injections.T @ np.linalg.solve(self.matrix(p), self.injections)

    def _directions(self, drops: np.ndarray, sensitive: np.ndarray) -> np.ndarray:
        pairs = combinations(drops.T[:_MIXED_MODES], 2)
        own = np.vstack([drops.T**2, *(a * b for a, b in pairs), np.eye(len(drops))[sensitive]])
        factors = 0 if self.scaling is None else self.scaling.shape[1]
        rows = np.zeros((len(own) + factors, self.mean.shape[1]))
        rows[: len(own), self.live] = own / self.mean[:, self.live]
        rows[len(own) :, rows.shape[1] - factors :] = np.eye(factors)
        return rows


def _unit_energy(voltages: np.ndarray, currents: np.ndarray) -> np.ndarray:
    """A basis of their span with VᵀBV = I, where `currents` is B times `voltages`."""
    size = np.sqrt((voltages * currents).sum(axis=0).clip(1e-300))
    values, vectors = np.linalg.eigh((voltages / size).T @ (currents / size))
    return voltages / size @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))
