"""Other ways to differentiate the regression: plain JAX, CVXPY and cvxpylayers."""

from collections.abc import Callable

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.baseline import Baseline, Refit


def _weighted_problem(base: Baseline, p: Array) -> tuple[Array, Array, Array]:
    """The labels, the Gram matrix and Xᵀ(e·g), for autodiff.

    Commitments are looped over: nested derivatives of batched LAPACK can deadlock jaxlib.
    """
    sites, nu = len(base.root), base.settings["nu"]

    def gscr(online: Array) -> Array:
        impedance = jnp.linalg.inv(base.laplacian + jnp.diag((online / p) @ base.placing))
        return (
            1
            / jnp.linalg.eigvalsh(impedance[-sites:, -sites:] * np.outer(base.root, base.root))[-1]
        )

    g = (jax.lax.map(gscr, base.online) / base.wind).ravel()
    weighted = base.x.T * jnp.exp2(-((2 * (g - base.limit) / nu - 1) ** 2))
    return g, weighted @ base.x, weighted @ g


def naive_jax(base: Baseline) -> Callable[[np.ndarray], tuple[Array, Array]]:
    """Autodiff through the normal equations. It is right only while no constraint binds."""

    def coefficients(p: Array) -> Array:
        return jnp.linalg.solve(*_weighted_problem(base, p)[1:])

    return jax.jit(lambda p: (jax.jacfwd(coefficients)(p), jax.jacfwd(jax.jacfwd(coefficients))(p)))


def with_cvxpy(base: Baseline) -> Refit:
    def refit(p: np.ndarray) -> np.ndarray:
        gram, linear, upper, lower = base.program(base.labels(p))
        k = cp.Variable(len(gram))
        objective = cp.quad_form(k, gram, assume_PSD=True) / 2 + linear @ k
        cp.Problem(cp.Minimize(objective), [base.x @ k <= upper, base.x @ k >= lower]).solve(
            cp.CLARABEL
        )
        return k.value

    return refit


def with_cvxpylayers(base: Baseline) -> Callable[[np.ndarray], np.ndarray]:
    """The Jacobian only: the layer has a first derivative in reverse mode, and no second."""
    from cvxpylayers.jax import CvxpyLayer

    points, size = base.x.shape
    k = cp.Variable(size)
    parameters = [cp.Parameter(shape) for shape in ((size, size), size, points, points)]
    root, target, upper, lower = parameters
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(root @ k - target)), [base.x @ k <= upper, base.x @ k >= lower]
    )
    # The default mode, LSQR, does not converge on this problem: its Jacobian is wrong in full.
    mode = {"mode": "lpgd", "derivative_kwargs": {"tau": 1e-2, "rho": 0.0}}
    layer = CvxpyLayer(problem, parameters, [k], solver_args={"solve_method": "Clarabel", **mode})
    nu, big_m, r = (base.settings[name] for name in ("nu", "big_m", "steepness"))

    @jax.jit
    def data(p: Array) -> tuple[Array, ...]:
        g, gram, moment = _weighted_problem(base, p)
        factor = jnp.linalg.cholesky(gram)
        above = base.limit + big_m * jax.nn.sigmoid(2 * r * (g - base.limit))
        below = base.limit - big_m * jax.nn.sigmoid(2 * r * (base.limit + nu - g))
        return factor.T, jnp.linalg.solve(factor, moment), above, below

    def jacobian(p: np.ndarray) -> np.ndarray:
        _, pull = jax.vjp(lambda q: layer(*data(q))[0], jnp.asarray(p))
        return np.array([pull(row)[0] for row in jnp.eye(size)])

    return jacobian
