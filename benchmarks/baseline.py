"""The peer: a refit in vectorised NumPy and DAQP, and central differences over it.

It gets the same head starts as jaxdrsc: passive buses are reduced once, and each commitment's
eigenvalue is computed once and scaled to the wind levels. It needs one group.
"""

from collections.abc import Callable
from itertools import combinations

import daqp
import numpy as np
from scipy.special import expit

from jaxdrsc import Study
from jaxdrsc.stability.reduction import reduce_grid
from jaxdrsc.surrogate.features import feature_values
from jaxdrsc.surrogate.fitting import fit_surrogate

Refit = Callable[[np.ndarray], np.ndarray]


class Baseline:
    def __init__(self, study: Study) -> None:
        surrogate, grid = fit_surrogate(study), reduce_grid(study)
        training, self.limit, self.settings = surrogate.training, study.limit, surrogate.settings
        self.online, self.wind = training.online, training.wind[:, :, 0]
        self.laplacian, self.placing = np.asarray(grid.laplacian), np.asarray(grid.incidence).T
        self.root = np.sqrt(study.group_capacity_mw[0] @ np.asarray(grid.siting))
        statuses = np.tile(self.online, (len(self.wind), 1))
        self.x = feature_values(surrogate.features, statuses, self.wind.reshape(-1, 1))

    def labels(self, p: np.ndarray) -> np.ndarray:
        nodes, sites = len(self.laplacian), len(self.root)
        matrices = np.repeat(self.laplacian[None], len(self.online), axis=0)
        matrices[:, range(nodes), range(nodes)] += (self.online / p) @ self.placing
        impedance = np.linalg.solve(matrices, np.eye(nodes)[:, -sites:] * self.root)[:, -sites:]
        return (1 / np.linalg.eigvalsh(self.root[:, None] * impedance)[:, -1] / self.wind).ravel()

    def program(self, g: np.ndarray) -> tuple[np.ndarray, ...]:
        """The QP's Gram matrix and linear term, and the upper and lower bounds on XK."""
        nu, big_m, r = (self.settings[name] for name in ("nu", "big_m", "steepness"))
        weighted = self.x.T * np.exp2(-((2 * (g - self.limit) / nu - 1) ** 2))
        upper = self.limit + big_m * expit(2 * r * (g - self.limit))
        lower = self.limit - big_m * expit(2 * r * (self.limit + nu - g))
        return weighted @ self.x, -weighted @ g, upper, lower

    def __call__(self, p: np.ndarray) -> np.ndarray:
        gram, linear, upper, lower = self.program(self.labels(p))
        solution, _, status, _ = daqp.solve(gram, linear, self.x, upper, lower, primal_tol=1e-10)
        if status != 1:
            raise RuntimeError(f"DAQP ended with status {status}")
        return solution


def diagonal_differences(refit: Refit, p: np.ndarray, step: float = 1e-3) -> tuple[np.ndarray, ...]:
    """K, J and the Hessian's diagonal, from 2p + 1 refits."""
    centre, h = refit(p), step * p
    up, down = (np.array([refit(p + sign * move) for move in np.diag(h)]).T for sign in (1, -1))
    return centre, (up - down) / (2 * h), (up - 2 * centre[:, None] + down) / h**2


def full_differences(
    refit: Refit, p: np.ndarray, step: float = 1e-3
) -> tuple[np.ndarray, np.ndarray]:
    """J and H, from 2p² + 1 refits."""
    _, jacobian, diagonal = diagonal_differences(refit, p, step)
    hessian, moves = diagonal[:, :, None] * np.eye(len(p)), np.diag(step * p)
    for i, j in combinations(range(len(p)), 2):
        corners = sum(
            a * b * refit(p + a * moves[i] + b * moves[j]) for a in (1, -1) for b in (1, -1)
        )
        hessian[:, i, j] = hessian[:, j, i] = corners / (4 * moves[i, i] * moves[j, j])
    return jacobian, hessian
