"""The AC equations of several periods side by side, with their first and second derivatives."""

import numpy as np

from jaxdrsc.powerflow.grid import AcGrid, Ends

_UPPER = np.triu_indices(4)


class Equations:
    """Over all angles and then all magnitudes, period by period. A shunt counts as one more end.

    Each end's power depends on four `variables`: the near and far angles, and those magnitudes.
    """

    def __init__(self, grid: AcGrid, periods: int) -> None:
        near, far, own, across = grid.ends
        shunted = np.union1d(0, np.flatnonzero(grid.shunt))  # a grid of one node needs an end too
        is_loop = near == far  # beside a tie, a branch is a shunt
        offsets = grid.size * np.arange(periods)[:, None]
        self.size, self.per_period = periods * grid.size, len(near) + len(shunted)
        self.ends = ends = Ends(
            (np.append(near, shunted) + offsets).ravel(),
            (np.append(far, shunted) + offsets).ravel(),
            np.tile(np.append(own + across * is_loop, grid.shunt[shunted]), periods),
            np.tile(np.append(across * ~is_loop, 0 * shunted), periods),
        )
        self.variables = np.array([ends.near, ends.far, ends.near, ends.far])
        self.variables[2:] += self.size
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
