"""What a dispatch that misses the AC limits teaches the linear model.

The rows are tangents of a function that is not convex. They can cut off good schedules, so a model
that has them gives no bound.
"""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.ac.relaxation import AcRelaxation
from jaxdrsc.scheduling.model.cuts import Cuts, stability_cuts
from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.study.units import column

# The first Mvar is worth the most, so a tangent promises too much, and a row asks for more.
_OVERSHOOT, _LEAST_MVA = 1.25, 1.0
# Prices of energy blur those of a violation by about this share.
_NOISE = 0.02


def relief_rows(missed: AcRelaxation) -> Cuts:
    """For each period that misses: one row on outputs and statuses, and one on statuses alone,
    since the dispatch has already done what outputs can."""
    assert missed.violations is not None
    layout, coupling, window = missed.layout, missed.coupling, missed.problem.window
    study, online, violations = layout.study, layout["online"], missed.violations
    rows: list[tuple[int, np.ndarray, float]] = []
    misses_network = (violations.of_network > 0) & ~violations.imbalance_mw.any(axis=1)
    for period in np.flatnonzero(misses_network).tolist():
        x, worth = missed.x[period], missed.nodal_prices[period] / missed.penalty
        at_units = worth[coupling.sites.node]
        of_loads = worth.conj() @ coupling.sites.by_island(coupling.load_shares[period])
        per_mw = at_units.real - study.in_island @ of_loads.real
        ends = study.reactive.q_min_mvar, study.reactive.q_max_mvar
        per_share = np.maximum(*(at_units.imag * end for end in ends))
        weights = layout.output @ per_mw + coupling.connection[1][period] @ per_share
        needed = _OVERSHOOT * violations.of_network[period] + _LEAST_MVA

        per_mw, per_share = per_mw[study.is_source], per_share[study.is_source]
        per_mw = per_mw * (np.abs(per_mw) > _NOISE)
        least_mw = column(study.sources, "p_min_mw")
        best_mw = np.where(per_mw > 0, window.capacity_mw[period], least_mw)
        relief = per_share + per_mw * np.where(x[online] > 0.5, x[layout["power"]], best_mw)
        lower, upper = (bound[period + 1, online] for bound in window.bounds)
        possible = np.maximum(relief * lower, relief * upper).sum() - relief @ x[online]
        if (needed := min(needed, possible / 2)) > _NOISE:
            relief = np.where(x[online] > 0.5, relief, relief.clip(max=needed))
            for row in (weights, layout.row(online=relief)):
                rows.append((period, row / needed, row @ x / needed + 1))
    periods, matrix, least = zip(*rows, strict=True) if rows else ((), (), ())
    return stability_cuts(
        np.array(periods, dtype=int), np.reshape(matrix, (-1, layout.width)), np.array(least)
    )


def keeping_online(layout: Layout, x: np.ndarray) -> Cuts:
    """Every source stays online where it is now."""
    online = x[:, layout["online"]].round()
    return stability_cuts(np.arange(len(x)), layout.row(online=online), online.sum(axis=1))


def row_constraints(rows: Cuts, d: Decisions) -> list[cp.Constraint]:
    if not len(rows.node):
        return []
    return [rows.matrix(len(d.tree)) @ cp.vec(d.x, "F") >= rows.least]
