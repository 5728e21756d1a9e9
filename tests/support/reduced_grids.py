"""Reduced grids made directly, for the kernels that take a `Grid`."""

import numpy as np

from jaxdrsc.stability.reduction import Grid


def laplacian_of(ties):
    ties = np.triu(ties, 1) + np.triu(ties, 1).T
    return np.diag(ties.sum(axis=1)) - ties


def random_grid(nodes, islands=False):
    """A source at each node but the last, two at the first, two uncertain lines and three farms.

    With `islands` the even and the odd nodes are apart.
    """
    ties = np.random.default_rng(nodes).uniform(0, 3, (nodes, nodes))
    if islands:
        ties *= np.add.outer(range(nodes), range(nodes)) % 2 == 0
    sources, marks = (0, *range(nodes - 1)), np.eye(nodes)
    lines = [marks[0] - marks[2], (marks[1] - marks[3]) / np.sqrt(1.05)]
    incidence = np.vstack([marks[list(sources)], lines]).T
    return Grid(laplacian_of(ties), incidence, np.eye(3) / 100, sources)


def random_commitments(grid, count):
    """From nearly no source to nearly all, with the first two nodes always fed."""
    rng = np.random.default_rng(count)
    online = rng.random((count, len(grid.source_nodes))) < np.linspace(0, 1, count)[:, None]
    online[:, 1:3] = True
    return online.astype(float)
