"""The paper's analytical Jacobian, with its corrections, in NumPy and without autodiff.

It takes only the training points and the active set from the JAX fit. Labels, K and the
multipliers are computed again, so agreement with `sensitivities` is an independent check.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from jaxdrsc.stability.indices import parameter_point
from jaxdrsc.stability.reduction import reduce_grid
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.active_set import FREE
from jaxdrsc.surrogate.choice import fit_and_predict, require_solved
from jaxdrsc.surrogate.features import feature_values
from jaxdrsc.surrogate.fitting import HasSurrogate, Surrogate, surrogate_of
from jaxdrsc.surrogate.margin import Margin

_CHUNK_FLOATS = 4_000_000


class Perturbation(NamedTuple):
    """The paper's A (k, k), B (k, active), c (k, points) and d (active, points).

    c is the sum of a term through the label and a term through its weight.
    """

    a: np.ndarray
    b: np.ndarray
    c_label: np.ndarray
    c_weight: np.ndarray
    d: np.ndarray


def kkt_jacobian(study: Study | HasSurrogate, p: Any = None) -> np.ndarray:
    """dK/dp = dK/dg · dg/dp, of shape (k, p), for gSCR and the smooth regression.

    A schedule's piece of a built-in index may stand in for the study.
    """
    fit = None if isinstance(study, Study) else surrogate_of(study)
    if fit and isinstance(margin := fit.problem.labeller.index, Margin):
        g, gradient = margin_perturbation(fit, margin, parameter_point(fit.study, p))
        return coefficient_response(perturbed_kkt(fit, g)) @ gradient
    owner = study if isinstance(study, Study) else surrogate_of(study).study
    if not owner.is_gscr or owner.settings.surrogate.form != "smooth":
        raise StudyError(
            "the paper derives its Jacobian for gSCR and the smooth regression only; "
            "use sensitivities for another index or form"
        )
    surrogate = surrogate_of(study)
    g, gradient = eigenvalue_perturbation(surrogate, parameter_point(owner, p))
    return coefficient_response(perturbed_kkt(surrogate, g)) @ gradient


def margin_perturbation(
    surrogate: Surrogate, margin: Margin, p: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A mode's margin at each training point. Its slope is −u·v²/x², or −Σ P·v² in a factor."""
    grid, training = margin.grid, surrogate.training
    others = np.ones((len(training.online), len(p) - training.online.shape[1]))
    strength = np.hstack([training.online, others]) * np.asarray(grid.incidence[0]) ** 2 / p
    need = training.wind[0] @ surrogate.study.needs.capacity_mw * np.asarray(grid.siting[:, 0])
    gradient = -strength / p
    if grid.scaling is not None:
        factors = slice(-grid.scaling.shape[1], None)
        gradient[:, factors] = -need @ np.asarray(grid.scaling)
        need = -gradient[:, factors] * p[factors]
    constant = float(margin.limit + grid.laplacian[0, 0])
    return constant + strength.sum(axis=1) - need.sum(axis=1), gradient


def eigenvalue_perturbation(surrogate: Surrogate, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """g = λmin(diag(1/P) Y_red) at each training point, and dg/dp = wᵀ(∂Y′/∂p)v / wᵀv."""
    study, training = surrogate.study, surrogate.training
    grid = reduce_grid(study)
    network, incidence, siting = map(np.asarray, (grid.laplacian, grid.incidence, grid.siting))
    sites = grid.farm_nodes
    lines = np.ones((len(training.online), len(p) - len(study.sources)))
    statuses = np.hstack([training.online, lines])
    loads = training.wind @ study.needs.capacity_mw @ siting
    size = max(_CHUNK_FLOATS // incidence.size, 1)
    values, gradients = [], []
    for start in range(0, len(statuses), size):
        status, power = statuses[start : start + size], loads[:, start : start + size]
        y = network + (incidence * (status / p)[:, None]) @ incidence.T
        inner = -np.linalg.solve(y[:, :-sites, :-sites], y[:, :-sites, -sites:])
        reduced = y[:, -sites:, -sites:] + y[:, -sites:, :-sites] @ inner
        # ∂Y_red/∂p = +Tᵀ(∂Y/∂p)T with T = [−Y_δδ⁻¹Y_δC; I], which also covers shared buses.
        reach = incidence[:-sites].T @ inner + incidence[-sites:].T
        root = power**-0.5
        eigenvalues, vectors = np.linalg.eigh(root[..., None] * reduced * root[..., None, :])
        right = root * vectors[..., 0]  # the left eigenvector is P v, and wᵀv = 1
        values.append(eigenvalues[..., 0])
        gradients.append(-status / p**2 * np.einsum("cpf,lcf->lcp", reach, right) ** 2)
    return np.hstack(values).ravel(), np.hstack(gradients).reshape(-1, len(p))


def perturbed_kkt(surrogate: Surrogate, g: np.ndarray) -> Perturbation:
    """Second derivatives of C = Σ e(g − KᵀX)², and first ones of the active constraints β ≥ 0."""
    training, (_, design, form) = surrogate.training, surrogate.problem
    limit = surrogate.study.limit
    nu, big_m, r = (surrogate.settings[name] for name in ("nu", "big_m", "steepness"))
    online = np.tile(training.online, (len(training.wind), 1))
    x = feature_values(surrogate.features, online, training.wind.reshape(training.size, -1))
    fit = fit_and_predict(design, form, g.reshape(surrogate.labels.shape)).fit
    require_solved(fit.status)
    held = np.asarray(fit.held)
    point, lower = np.divmod(held[held != FREE], 2)
    sign = 2 * lower - 1  # β = sign·(KᵀX − limit) + M·γ
    gamma = expit(2 * r * np.where(lower, limit + nu - g[point], g[point] - limit))

    variance = nu**2 / (8 * np.log(2))
    offset = g - (limit + nu / 2)
    weighted = x.T * np.exp(-(offset**2) / (2 * variance))
    a, b = 2 * weighted @ x, x[point].T * sign
    solution = np.linalg.solve(
        _kkt_matrix(a, b), np.concatenate([2 * weighted @ g, sign * limit - big_m * gamma])
    )
    misfit = x @ solution[: len(a)] - g
    d = np.zeros((len(point), len(g)))
    d[np.arange(len(point)), point] = -sign * 2 * r * big_m * gamma * (1 - gamma)
    return Perturbation(a, b, -2 * weighted, -2 * weighted * misfit * offset / variance, d)


def coefficient_response(parts: Perturbation) -> np.ndarray:
    """dK/dg, of shape (k, points), from A·dK − B·dλ = −c and Bᵀ·dK = −d."""
    right = np.vstack([parts.c_label + parts.c_weight, parts.d])
    return -np.linalg.solve(_kkt_matrix(parts.a, parts.b), right)[: len(parts.a)]


def _kkt_matrix(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.block([[a, -b], [b.T, np.zeros((b.shape[1],) * 2)]])
