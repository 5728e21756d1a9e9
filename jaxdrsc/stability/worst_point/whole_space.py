"""The weakest modes of a small grid, from dense factorisations of many points at once."""

import numpy as np

from jaxdrsc.stability.reduction import admittances
from jaxdrsc.stability.requirement import Requirement

# The ratio of a mode that does not exist, because too few sites have any output.
ABSENT = 1e300


class WholeSpace:
    """`ratios` and `shapes` are the `count` least g with B v = g P v at each point, and their v."""

    def __init__(
        self, requirement: Requirement, susceptance: np.ndarray, needs: np.ndarray, count: int
    ) -> None:
        self._grid, self._count = requirement.grid, count
        self.ratios, self.shapes, self._impedance = self._modes(susceptance, needs)

    def site_starts(self, highest: np.ndarray) -> np.ndarray:
        """The voltages from an injection at each site that a search should start from: all."""
        return self._impedance.swapaxes(1, 2)

    def follow(
        self, susceptance: np.ndarray, needs: np.ndarray, v: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weakest modes at the new susceptances and needs of each row."""
        return self._modes(susceptance, needs)[:2]

    def _modes(
        self, susceptance: np.ndarray, needs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        grid, sites, count = self._grid, self._grid.farm_nodes, self._count
        matrices = admittances(grid.laplacian, grid.incidence, len(grid.source_nodes), susceptance)
        impedance = np.linalg.solve(matrices, np.eye(len(grid.laplacian))[:, -sites:])
        root = np.sqrt(needs)
        voltages = impedance * root[:, None]
        values, vectors = np.linalg.eigh(root[:, :, None] * voltages[:, -sites:])
        values, vectors = values[:, ::-1][:, :count], vectors[:, :, ::-1][:, :, :count]
        # A site without output has no mode, and its eigenvalue is only round-off.
        values = np.where(values > 1e-10 * values[:, :1], values, 1 / ABSENT)
        return 1 / values, (voltages @ vectors).swapaxes(1, 2), impedance
