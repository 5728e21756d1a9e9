"""A start is decided its start-up time ahead, so scenarios not yet told apart then share it."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions


def shared_starts(d: Decisions) -> list[cp.Constraint]:
    notice, constraints = d.of_sources("startup_time_h", d.layout.slow)[0], []
    for hours in np.unique(notice[notice > 0]):
        known = np.column_stack([d.tree.hour, d.tree.ancestor(int(hours))])
        _, first, group = np.unique(known, axis=0, return_index=True, return_inverse=True)
        followers = np.flatnonzero(first[group] != np.arange(len(d.tree)))
        if len(followers):
            start = d.now("start", np.flatnonzero(notice == hours))
            constraints.append(start[followers] == start[first[group][followers]])
    return constraints
