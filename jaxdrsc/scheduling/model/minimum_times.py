"""Starts and stops, with minimum up and down times in Rajan and Takriti's tight form."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.tree import Tree


def minimum_times(d: Decisions) -> list[cp.Constraint]:
    slow = d.layout.slow
    if not len(slow):
        return []
    online = d.now("online", slow)
    constraints = [d.now("start") - d.now("stop") == online - d.before("online", slow)]
    for field, event, status in (("min_up_h", "start", online), ("min_down_h", "stop", 1 - online)):
        hours = np.maximum(d.of_sources(field, slow)[0], 1)
        for length in np.unique(hours):
            among = np.flatnonzero(hours == length)
            constraints.append(
                _recent(d.tree, int(length)) @ d.now(event, among) <= status[:, among]
            )
    return constraints


def _recent(tree: Tree, hours: int) -> sp.csr_array:
    """Sums over each node and its ancestors of the last `hours` hours."""
    nodes = earlier = np.arange(len(tree))
    pairs = []
    for _ in range(min(hours, tree.depth[-1] + 1)):
        pairs.append((nodes, earlier))
        inside = tree.parent[earlier] >= 0
        nodes, earlier = nodes[inside], tree.parent[earlier[inside]]
    rows, columns = np.hstack(pairs)
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(tree),) * 2)
