"""The AC equations of several grids side by side, with their first and second derivatives."""

from collections.abc import Sequence

import numpy as np

from jaxdrsc.powerflow.grid import AcGrid, Ends

_UPPER = np.triu_indices(4)


class Equations:
    """Over all angles and then all magnitudes, grid by grid. A shunt counts as one more end.

    Each end's power depends on four `variables`: the near and far angles, and those magnitudes.
    It enters the balance that has the number of its near angle.
    """

    def __init__(self, grids: Sequence[AcGrid]) -> None:
        grid, count = grids[0], len(grids)
        has_shunt = np.any([one.shunt != 0 for one in dict.fromkeys(grids)], axis=0)
        shunted = np.union1d(0, np.flatnonzero(has_shunt))  # a grid of one node needs an end too
        parts = []
        for near, far, own, across, shunt in ((*one.ends, one.shunt[shunted]) for one in grids):
            is_loop = near == far  # beside a tie, a branch is a shunt
            own, across = np.append(own + across * is_loop, shunt), across * ~is_loop
            near, far = np.append(near, shunted), np.append(far, shunted)
            parts.append((near, far, own, np.append(across, 0 * shunted)))
        self.ends = ends = Ends(*map(np.concatenate, zip(*parts, strict=True)))
        self.size, self.per_grid = count * grid.size, len(ends.near) // count
        self.voltages = self.size + count * grid.width
        number, nodes = np.arange(count).repeat(self.per_grid), np.array(ends[:2])
        angles, sizes = grid.host[nodes] + number * grid.size, nodes + number * grid.width
        self.variables, self.balance = np.vstack([angles, self.size + sizes]), angles[0]
        self.pairs = self.variables[_UPPER[0]].ravel(), self.variables[_UPPER[1]].ravel()

    def _terms(self, state: np.ndarray) -> tuple[np.ndarray, ...]:
        near_angle, far_angle, near, far = state[self.variables]
        across = self.ends.across.conj() * np.exp(1j * (near_angle - far_angle))
        return self.ends.own.conj(), across, near, far

    def power(self, state: np.ndarray) -> np.ndarray:
        own, across, near, far = self._terms(state)
        return near * (own * near + across * far)

    def slopes(self, state: np.ndarray) -> np.ndarray:
        """Of each end's power, shaped as `variables`."""
        own, across, near, far = self._terms(state)
        turn = 1j * across * near * far
        return np.array([turn, -turn, 2 * own * near + across * far, across * near])

    def curvature(self, state: np.ndarray, linear: np.ndarray, square: np.ndarray) -> np.ndarray:
        """At `pairs`, of the sum over the ends of Re(conj(linear)·S) + square·|S|²/2."""
        own, across, near, far = self._terms(state)
        weight = np.conj(linear + square * self.power(state))
        along, turned = (weight * across).real, -(weight * across).imag
        bend = along * near * far
        entries = np.array(
            [
                *(-bend, bend, turned * far, turned * near),
                *(-bend, -turned * far, -turned * near),
                *(2 * (weight * own).real, along, 0 * along),
            ]
        )
        rated = np.flatnonzero(square)
        slopes = self.slopes(state)[:, rated]
        entries[:, rated] += square[rated] * (slopes[_UPPER[0]] * slopes[_UPPER[1]].conj()).real
        return entries.ravel()
