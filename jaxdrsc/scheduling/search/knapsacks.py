"""Two knapsack rows a node, on the statuses alone.

The model implies them, so they change no LP. A MIP solver does not find them by itself, and the
cover cuts that it derives from them close most of its gap at the root.
"""

import numpy as np

from jaxdrsc.scheduling.model.cuts import node_rows
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.model.window import Window


def with_knapsacks(program: Program, window: Window) -> Program:
    """What is online can cover demand and reserve, and its least output fits within demand."""
    layout, nodes, demand_mw = window.layout, np.arange(len(window.tree)), window.tree.demand_mw
    f, plan = layout.flexibility, layout.study.settings.schedule
    lower, upper = (bound[1:] for bound in window.bounds)
    besides = layout.output.sum(axis=1) * (1 - layout.row(power=[1.0]))
    most_mw, least_mw = (
        pick(lower * besides, upper * besides).sum(axis=1) for pick in (np.maximum, np.minimum)
    )
    # Plain reserve is headroom, which a start limit does not reduce.
    counts_starts = plan.reserve_respects_ramps or not plan.has_reserve
    withheld = (window.capacity_mw - f.start).clip(0)[:, layout.slow] * counts_starts
    enough = layout.row(online=window.capacity_mw, start=-withheld, shed=[1.0])
    not_too_much = layout.row(online=np.tile(-f.least, (len(nodes), 1)))
    program = program.with_rows(
        node_rows(nodes, enough, len(nodes)), demand_mw + window.reserve_mw - most_mw
    )
    return program.with_rows(node_rows(nodes, not_too_much, len(nodes)), least_mw - demand_mw)
