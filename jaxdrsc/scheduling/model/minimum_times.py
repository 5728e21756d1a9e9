"""Starts and stops, with minimum up and down times in Rajan and Takriti's tight form."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.study.availability import unavailable_hours
from jaxdrsc.study.tree import Tree


def minimum_times(d: Decisions) -> list[cp.Constraint]:
    slow = d.layout.slow
    if not len(slow):
        return []
    online = d.now("online", slow)
    constraints = [d.now("start") - d.now("stop") == online - d.before("online", slow)]
    interruptible = has_outages(d, slow)
    for field, event, status in (("min_up_h", "start", online), ("min_down_h", "stop", 1 - online)):
        hours = np.maximum(d.of_sources(field, slow)[0], 1)
        if event == "start":
            constraints += _up_until_an_outage(d, np.where(interruptible, hours, 1))
            hours = np.where(interruptible, 1, hours)
        for length in np.unique(hours):
            among = np.flatnonzero(hours == length)
            constraints.append(
                _recent(d.tree, int(length)) @ d.now(event, among) <= status[:, among]
            )
    return constraints


def has_outages(d: Decisions, among: np.ndarray) -> np.ndarray:
    """For each of these sources, whether its profile ever takes it offline."""
    study = d.layout.study
    return np.array([unavailable_hours(study.sources[i], study.profiles).any() for i in among])


def _up_until_an_outage(d: Decisions, hours: np.ndarray) -> list[cp.Constraint]:
    """A start `lag` hours ago keeps a unit online, unless it has been unavailable since.

    Windows share one model and have their outages in different hours, so each lag has its own row.
    """
    constraints = []
    for lag in range(1, min(int(hours.max()), d.tree.depth[-1] + 1)):
        among = np.flatnonzero(hours > lag)
        units, since = d.layout.slow[among], _recent(d.tree, lag)
        started = (_recent(d.tree, lag + 1) - since) @ d.now("start", among)
        constraints.append(
            started <= d.now("online", units) + since @ (1 - d.most("online", units))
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
