"""The definitions written out plainly, with other solvers, to test the package against."""

import itertools

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit


def admittance(study, online, p):
    """B on every bus, with the sources' shunts."""
    network = study.network
    row, x = network.row_of, network.x_pu.copy()
    x[list(study.uncertainty.branches)] = p[len(study.sources) :]
    b = np.zeros((len(row), len(row)))
    for (start, end), reactance in zip(network.ends, x * network.tap, strict=True):
        ends = [row[start], row[end]]
        b[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / reactance
    for unit, status, reactance in zip(study.sources, online, p, strict=False):
        b[row[unit.bus], row[unit.bus]] += status / reactance
    return b


def farm_impedance(study, online, p):
    rows = [study.network.row_of[farm.bus] for farm in study.farms]
    return np.linalg.inv(admittance(study, online, p))[np.ix_(rows, rows)]


def gscr(study, online, power_mw, p):
    if not np.any(power_mw) or not np.any(online):
        return 0.0 if np.any(power_mw) else np.inf
    root = np.sqrt(np.asarray(power_mw) / study.network.base_mva)
    return 1 / np.linalg.eigvalsh(root[:, None] * farm_impedance(study, online, p) * root)[-1]


def worst_gscr(study, online, power_mw, radius):
    """Over the ellipsoid, by SLSQP from several starts."""
    mean, factor = study.uncertainty.mean, np.linalg.cholesky(study.uncertainty.covariance)
    ball = {"type": "ineq", "fun": lambda z: radius**2 - z @ z}
    return min(
        minimize(
            lambda z: gscr(study, online, power_mw, mean + factor @ z),
            start,
            constraints=ball,
            tol=1e-12,
        ).fun
        for start in np.eye(len(mean))
    )


def statuses(study):
    return list(itertools.product(*([1] if unit.must_run else [0, 1] for unit in study.sources)))


def features(study, online, w):
    """`w` may hold numbers or CVXPY variables."""
    u = [s for s, unit in zip(online, study.sources, strict=True) if not unit.must_run]
    w = [w[g] for g in range(len(study.groups))]
    return [1.0, *u, *w, *(s * level for s in u for level in w)]


def training_table(study, p, index=gscr):
    levels = study.settings.surrogate.levels
    grid = itertools.product((np.arange(levels) + 0.5) / levels, repeat=len(study.groups))
    points = list(itertools.product(statuses(study), map(np.array, grid)))
    labels = [index(study, u, w @ study.group_capacity_mw, p) for u, w in points]
    return np.array([features(study, u, w) for u, w in points]), np.array(labels)


def solved(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


def regression(study, p, index=gscr):
    """The smooth regression, by Clarabel."""
    (x, g), given, limit = training_table(study, p, index), study.settings.surrogate, study.limit
    weight = 0.5 ** (((g - limit - given.nu / 2) / (given.nu / 2)) ** 2)
    k, r = cp.Variable(x.shape[1]), given.steepness
    bounds = [
        x @ k <= limit + given.big_m * expit(2 * r * (g - limit)),
        x @ k >= limit - given.big_m * expit(2 * r * (limit + given.nu - g)),
    ]
    solved(cp.sum_squares(cp.multiply(np.sqrt(weight), x @ k - g)), bounds)
    return k.value


def hard_regression(study, nu):
    """None if it is infeasible."""
    (x, g), limit = training_table(study, study.uncertainty.mean), study.limit
    k, middle = cp.Variable(x.shape[1]), (g >= limit) & (g < limit + nu)
    bounds = [x[g < limit] @ k <= limit - 1e-4, x[g >= limit + nu] @ k >= limit]
    solved(cp.sum_squares(x[middle] @ k - g[middle]), bounds)
    return k.value


def differences(function, p, step=1e-4):
    """Five-point central differences, with the parameters along the last axis."""
    weights = {-2: 1, -1: -8, 1: 8, 2: -1}
    return np.stack(
        [
            sum(w * np.asarray(function(p + n * move)) for n, w in weights.items())
            / (12 * move.sum())
            for move in np.diag(step * p)
        ],
        axis=-1,
    )


def assert_near(found, expected, tolerance):
    """Relative to the largest entry."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def matrix_inequality(study, online, w, p):
    """gSCR ≥ limit as a semidefinite constraint on w, at the farms' buses."""
    strength = np.linalg.inv(farm_impedance(study, online, p))
    load = w @ study.group_capacity_mw / study.network.base_mva
    return (strength + strength.T) / 2 - study.limit * cp.diag(load) >> 0


def worst_points(study, online, power_mw, radius):
    """The ends of SLSQP's descents over the ellipsoid, from each axis."""
    mean, factor = study.uncertainty.mean, study.uncertainty.factor
    ball = {"type": "ineq", "fun": lambda z: radius**2 - z @ z}

    def index(z):
        return gscr(study, online, power_mw, np.maximum(mean + factor @ z, 1e-3 * mean))

    ends = [
        minimize(index, radius * axis, constraints=ball, tol=1e-12).x for axis in np.eye(len(mean))
    ]
    ends = [z * min(1, radius / np.linalg.norm(z)) for z in ends]
    return [np.maximum(mean + factor @ z, 1e-3 * mean) for z in ends]
