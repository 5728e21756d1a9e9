"""CVXPY constraints as linear rows and second-order cones, or one error that names the culprit."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.own.rows import ARGUMENT, LINEAR

_KINDS = cp.constraints
_PLAIN = _KINDS.Inequality | _KINDS.Equality | _KINDS.NonNeg | _KINDS.Zero
# These attributes of a variable are only bounds.
_BOUNDS = {"nonneg", "nonpos", "pos", "neg", "bounds"}


class Canonical(NamedTuple):
    """s = most − matrix·(z, v), with `arguments` as in `Conic`. An equation gives two rows."""

    matrix: sp.csr_array
    most: np.ndarray
    arguments: np.ndarray


class Columns:
    """Gives z the first columns, and each further variable the next ones that are free."""

    def __init__(self, z: cp.Variable) -> None:
        self.z, self.count = z, z.size
        self._start = {z.id: 0}

    def of(self, variable: cp.Variable) -> np.ndarray:
        if variable.id not in self._start:
            self._start[variable.id] = self.count
            self.count += variable.size
        return self._start[variable.id] + np.arange(variable.size)

    def fresh(self, count: int) -> np.ndarray:
        self.count += count
        return np.arange(self.count - count, self.count)


def canonical(constraint: Any, columns: Columns, label: str) -> Canonical:
    z = columns.z
    _require_usable(constraint, z, label)
    # CVXPY orders the columns as it likes, so each variable's cost says which one it is.
    marks = sum((1 + columns.of(v)) @ cp.vec(v, "F") for v in constraint.variables())
    try:
        problem = cp.Problem(cp.Minimize(marks), [constraint])
        data = problem.get_problem_data(cp.CLARABEL, canon_backend="SCIPY", ignore_dpp=True)[0]
    except (ValueError, cp.SolverError, cp.error.ParameterError) as error:
        raise StudyError(f"{label} cannot be used: {error}") from None
    # CVXPY would drop the integrality of variables that it makes itself, as for `FiniteSet`.
    if data[cp.settings.PARAM_PROB].is_mixed_integer():
        raise StudyError(f"{label} needs integer variables, and only statuses can be whole")
    matrix, most, dims = sp.csr_array(data["A"]), data["b"], data["dims"]
    equal, cones, place = dims.zero, list(dims.soc), data["c"].round().astype(int) - 1
    if len(most) > equal + dims.nonneg + sum(cones):
        kind = "an exponential" if dims.exp else "a semidefinite" if dims.psd else "a power"
        raise StudyError(
            f"{label} needs {kind} cone; only linear constraints and second-order cones, such as "
            "norms and squares, can be held"
        )
    is_linear = isinstance(constraint, _PLAIN) and all(a.is_affine() for a in constraint.args)
    if is_linear and [v.id for v in constraint.variables()] == [z.id] and len(place) > z.size:
        (matrix, most, equal), place = _by_gradient(constraint, z, label), columns.of(z)
    place[place < 0] = columns.fresh(int((place < 0).sum()))
    matrix = sp.csr_array(
        (matrix.data, place[matrix.indices], matrix.indptr), (len(most), columns.count)
    )
    linear = len(most) - sum(cones)
    is_finite = (most > -np.inf).all() and np.isfinite(np.delete(most, range(equal, linear))).all()
    if not (is_finite and np.isfinite(matrix.data).all()):
        raise StudyError(f"{label} holds a number that is not finite")

    # Rows of zeros give every cone at least two arguments, so that all can be treated alike.
    matrix = sp.vstack([matrix, -matrix[:equal], sp.csr_array((1, columns.count))], format="csr")
    order, arguments = [*range(linear), *range(len(most), len(most) + equal)], []
    for size, end in zip(cones, linear + np.cumsum(cones), strict=True):
        order += [*range(end - size, end), *[-1] * (3 - size)]
        arguments += [max(size - 1, 2), *[ARGUMENT] * max(size - 1, 2)]
    most = np.concatenate([most, -most[:equal], [0.0]])
    return Canonical(matrix[order], most[order], np.array([LINEAR] * (linear + equal) + arguments))


def solve_with_slack(
    room: cp.Expression, arguments: np.ndarray, part: np.ndarray, gain: Any = 0.0, **settings: float
) -> np.ndarray | None:
    """How far each part misses its rows, at the most of `gain` less those amounts.

    `room` is s of `Conic`. The result is None unless Clarabel is sure of it.
    """
    missed = cp.Variable(part.max() + 1, nonneg=True)
    room = room + cp.multiply(arguments != ARGUMENT, missed[part])
    constraints = []
    for size in np.unique(arguments[arguments != ARGUMENT]):
        heads = np.flatnonzero(arguments == size)
        if size == LINEAR:
            constraints.append(room[heads] >= 0)
        else:
            rest = room[(heads[:, None] + 1 + np.arange(size)).ravel()]
            constraints.append(cp.SOC(room[heads], cp.reshape(rest, (len(heads), size), "C"), 1))
    problem = cp.Problem(cp.Minimize(cp.sum(missed - gain)), constraints)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(cp.CLARABEL, canon_backend="SCIPY", **settings)
        except (cp.SolverError, ValueError):
            return None
    return missed.value if problem.status == cp.OPTIMAL else None


def _require_usable(constraint: Any, z: cp.Variable, label: str) -> None:
    if not isinstance(constraint, cp.Constraint):
        raise StudyError(f"{label} is {type(constraint).__name__}, not a CVXPY constraint")
    if not constraint.is_dcp():
        raise StudyError(
            f"{label} is not convex by CVXPY's rules; write convex <= concave, or an equation "
            "between linear expressions"
        )
    if not constraint.variables():
        raise StudyError(f"{label} has no variable; it must use online, power_mw or features")
    for variable in constraint.variables():
        given = {k for k, v in variable.attributes.items() if v is not None and v is not False}
        if other := sorted(given - _BOUNDS):
            raise StudyError(
                f"{label} has a variable that is {other[0]}; a variable of your own must be "
                "real and continuous, and may have a sign or bounds"
            )
        # Two functions could share such a variable, and each would be given its own copy.
        if variable.id < z.id:
            raise StudyError(f"{label} has a variable from outside the function; make it inside")


def _by_gradient(constraint: Any, z: Any, label: str) -> tuple[sp.csr_array, np.ndarray, int]:
    """CVXPY writes a few linear atoms, such as `cumsum`, with variables of its own."""
    side = cp.vec(constraint.expr, "F")
    side = -side if isinstance(constraint, _KINDS.NonNeg) else side
    z.value = np.zeros(z.size)
    slopes, most = side.grad[z], -np.ravel(side.value)
    z.value = np.random.default_rng(0).random(z.size)
    matrix = sp.csr_array(slopes.T)
    if not np.allclose(matrix @ z.value - most, side.value):
        raise StudyError(f"{label} cannot be written as rows; use sums and products with constants")
    return matrix, most, len(most) * isinstance(constraint, _KINDS.Equality | _KINDS.Zero)
