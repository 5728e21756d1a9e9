"""Where cuts alone would take hundreds of rounds: many plants that share one smooth limit.

The LP then jumps from vertex to vertex. So each hour's outputs are also optimised against the
matrix inequality itself, at the LP's prices. A cut at that *centre* gives the LP its true value,
and the centre is a dispatch that nearly attains it.
"""

from collections.abc import Callable

import numpy as np

from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.stability.worst_point.barrier import Inequality, best_within

# After so many passes, a further one is spent only on a mode that fails by the fraction `_FAR`.
_PASSES = 3
_FAR = 0.01
_MOST_PASSES = 48
# Each weak area needs a matrix inequality of its own, so the work grows with the square of their
# number. A round of cuts serves them all at once, so an hour with more areas is left to the cuts.
_MOST_AREAS = 16
# A plant that the LP values at nothing keeps a little, so that the centre is unique.
_LEAST_VALUE = 1e-3


def centre(
    stability: ExactConstraint,
    window: Window,
    x: np.ndarray,
    value: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    clearance: np.ndarray,
    precision: float,
    seconds_left: Callable[[], float],
) -> tuple[np.ndarray, bool]:
    """`x` with the w that is best by `value`, within `bounds`, in each row that breaks the
    limit, and whether every such row has one."""
    layout, strength = window.layout, stability.strength
    if not stability.cases[0].is_coupled:  # each site then has a flat limit of its own
        return x, False
    given, x, is_whole = x, x.copy(), True
    groups = np.eye(len(layout["wind"]))[layout.group_of_block]
    capacity_mw, radii = layout.study.needs.capacity_mw, np.broadcast_to(stability.radius, len(x))
    for node, (least, most) in enumerate(zip(*bounds, strict=True)):
        at_rest, per_wind = (term[node] for term in window.need_terms)
        free, multiple, inequalities = most > least + 1e-9, 1 + clearance[node], []
        worth = np.maximum(value[node], _LEAST_VALUE * max(value[node].max(), 1e-9))[free]
        for number in range(_MOST_PASSES):
            if seconds_left() <= 0:
                return x, False
            point = strength.points(layout, x[[node]])
            least_multiple = multiple * (1 - (precision / 2 if number < _PASSES else _FAR))
            if not (tightest := strength.tightest(point, radii[node], least_multiple)):
                break
            if number == _PASSES and strength.count_weak_areas(point, radii[node]) > _MOST_AREAS:
                x[node], is_whole = given[node], False
                break
            for ellipsoid, p in tightest:
                needs = multiple * ellipsoid.requirement.limit * ellipsoid.needs(capacity_mw, p)
                fixed = (at_rest + per_wind * (groups @ least)) @ needs
                admittance = ellipsoid.site_admittance(point.online[0], p) - np.diag(fixed)
                inequalities.append(Inequality(admittance, (groups.T * per_wind @ needs)[free]))
            room = (most - least)[free]
            best = best_within(inequalities, worth, room, precision / 4) if free.any() else None
            if best is None:
                is_whole = False
                break
            x[node, layout["wind"][free]] = least[free] + best
            x[node, layout["need"]] = at_rest + per_wind * (groups @ x[node, layout["wind"]])
        else:
            is_whole = False
    return x, is_whole
