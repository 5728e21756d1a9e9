"""The scenario tree. A deterministic horizon is a tree with one branch."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
import scipy.sparse as sp

from jaxdrsc.study.model import Study


@dataclass(frozen=True, eq=False)
class Tree:
    """One node is one hour of one scenario, in order of hours. The root's parent is -1.

    `availability` is (nodes, units).
    """

    hour: np.ndarray
    parent: np.ndarray
    probability: np.ndarray
    demand_mw: np.ndarray
    availability: np.ndarray

    def __len__(self) -> int:
        return len(self.hour)

    @property
    def depth(self) -> np.ndarray:
        return self.hour - self.hour[0]

    def island_demand_mw(self, study: Study) -> np.ndarray:
        """Nodes by islands."""
        return self.demand_mw[:, None] * study.island_shares[self.hour]

    @property
    def branches(self) -> bool:
        return len(self) > self.depth[-1] + 1

    @cached_property
    def central(self) -> np.ndarray:
        """The nodes of the most probable scenario."""
        path = [0]
        while len(children := np.flatnonzero(self.parent == path[-1])):
            path.append(children[np.argmax(self.probability[children])])
        return np.array(path)

    def ancestor(self, hours: int) -> np.ndarray:
        """Each node's ancestor so many hours earlier, or -1 if that is before the root."""
        nodes = np.arange(len(self))
        for _ in range(min(hours, self.depth[-1] + 1)):
            nodes = np.where(nodes < 0, -1, self.parent[nodes])
        return nodes

    def lagged(self, hours: int) -> sp.csr_array:
        """Picks each node's ancestor so many hours earlier, or nothing."""
        return _picking(self.ancestor(hours), len(self))

    @cached_property
    def leaves(self) -> np.ndarray:
        return np.flatnonzero(self.depth == self.depth[-1])

    @cached_property
    def links(self) -> tuple[np.ndarray, sp.csr_array]:
        """Each node once for each child, and what picks that child. A leaf links to nothing."""
        children = np.append(np.arange(1, len(self)), np.full(len(self.leaves), -1))
        return np.append(self.parent[1:], self.leaves), _picking(children, len(self))

    @cached_property
    def paths(self) -> np.ndarray:
        """The nodes of each scenario, from the root."""
        path = [self.leaves]
        for _ in range(self.depth[-1]):
            path.append(self.parent[path[-1]])
        return np.column_stack(path[::-1])

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.hour, self.parent, self.probability, self.demand_mw, self.availability

    def first_hours(self, hours: int) -> "Tree":
        return Tree(*(array[self.depth < hours] for array in self.arrays))


def _picking(nodes: np.ndarray, count: int) -> sp.csr_array:
    rows = np.flatnonzero(nodes >= 0)
    return sp.csr_array((np.ones(len(rows)), (rows, nodes[rows])), shape=(len(nodes), count))


def build_tree(study: Study, start: int, hours: int, certain: int = 1) -> Tree:
    """The tree over `hours` from `start`, whose first `certain` hours follow the profiles.

    A relative forecast error e follows e′ = ρ·e + shock. After a branch, a scenario's error is
    its quantile of that process, given the error at the branch.
    """
    settings = study.settings.scenarios
    quantiles, rho = np.array(settings.quantiles), settings.persistence
    shares = np.diff([0, *(quantiles[1:] + quantiles[:-1]) / 2, 1])
    scores = np.array([NormalDist().inv_cdf(q) for q in quantiles])
    # A high quantile is a hard hour: more demand and less wind.
    given = ((settings.demand_error, scores), (settings.wind_error, -scores))
    shocks = np.column_stack([e if isinstance(e, tuple) else e * z for e, z in given])
    branch_at = {hour + certain - 1 for hour in settings.branch_hours}

    nodes, chance, since = np.array([-1]), np.ones(1), 0
    error = inherited = shock = np.zeros((1, 2))
    layers = []
    for depth in range(min(hours, len(study.profiles.demand_mw) - start)):
        if depth in branch_at:
            inherited, shock = error.repeat(len(shares), 0), np.tile(shocks, (len(nodes), 1))
            nodes, chance, since = nodes.repeat(len(shares)), np.outer(chance, shares).ravel(), 0
        since += 1
        error = rho**since * inherited + np.sqrt(1 - rho ** (2 * since)) * shock
        layers.append((np.full(len(nodes), start + depth), nodes, chance, error))
        nodes = nodes[-1] + 1 + np.arange(len(nodes))
    hour, parent, probability, errors = (np.concatenate(part) for part in zip(*layers, strict=True))

    factors = np.maximum(1 + errors, 0.0)
    varies = np.array([unit.is_wind for unit in study.units])
    availability = study.profiles.availability(study.units)[hour]
    availability = np.minimum(availability * np.where(varies, factors[:, 1:], 1.0), 1.0)
    demand = study.profiles.demand_mw[hour] * factors[:, 0]
    return Tree(hour, parent, probability, demand, availability)
