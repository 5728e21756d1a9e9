"""A linear program whose decisions feed the AC grids of several states, solved by Ipopt.

The problem is not convex. A solution is a local optimum, and a failure proves nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.equations import Equations
from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.runtime.usage import counted

# Limits are narrowed by this fraction, so that another tool's round-off stays inside them.
_MARGIN = 2e-6
_SOLVED = (0, 1)
# The voltage behind a control is held by its ratio, and these bounds only keep it in range.
_INNER_PU = (0.1, 5.0)
_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "max_iter": 400,
    "tol": 1e-7,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "mu_strategy": "adaptive",
    "nlp_scaling_method": "none",
}
_WARM: dict[str, Any] = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-4,
    "warm_start_slack_bound_push": 1e-4,
    "warm_start_mult_bound_push": 1e-4,
}


@dataclass(frozen=True, eq=False)
class Dispatchable:
    """Minimise cost·z, with least ≤ matrix·z + on_voltage·|V| ≤ most and z within its bounds.

    Node i in state t injects row t·nodes + i of `fixed` + `effect`·z, in per unit. Each row of
    `rated` is a state and a branch end whose rating holds, or is passed at that state's
    `overload_cost` per unit.
    """

    cost: np.ndarray
    matrix: sp.csr_array
    least: np.ndarray
    most: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fixed: np.ndarray
    effect: sp.csr_array
    rated: np.ndarray
    overload_cost: np.ndarray
    on_voltage: sp.csr_array

    def values(self, z: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        return self.matrix @ z + self.on_voltage @ np.abs(voltage).ravel()


class AcOptimum(NamedTuple):
    """`voltage` and `price` are states by nodes. `price` is the cost of more P + j that of more Q.

    `row_price` is the cost of raising each row's least. `overload` belongs to the rows of `rated`.
    """

    z: np.ndarray
    voltage: np.ndarray
    price: np.ndarray
    row_price: np.ndarray
    overload: np.ndarray
    multipliers: tuple[np.ndarray, ...] = ()


def solve_optimal(
    grids: Sequence[AcGrid],
    problem: Dispatchable,
    z: np.ndarray,
    voltage: np.ndarray,
    seconds_left: Callable[[], float],
    earlier: AcOptimum | None = None,
) -> AcOptimum | None:
    """From this guess. `earlier` solved the same problem with fewer rows at the ends of `matrix`
    and `rated`, and lends its multipliers."""
    import ipyopt

    nlp, grid = _Functions(grids, problem), grids[0]
    size, first, extra = nlp.equations.size, nlp.equations.voltages, len(problem.rated)
    inner = np.outer(_INNER_PU, np.ones(len(grid.controls)))
    low, high = np.hstack([np.hstack([one.voltage_limits, inner]) for one in grids])
    margin = np.minimum(_MARGIN, (high - low) / 2)
    reference = grid.network.references[grid.network.node_island]
    turn = np.tile(np.where(reference == np.arange(grid.size), 0.0, np.inf), len(grids))
    lower = np.concatenate([-turn, low + margin, problem.lower, np.zeros(extra)])
    upper = np.concatenate([turn, high - margin, problem.upper, np.full(extra, np.inf)])
    least = np.concatenate([np.zeros(2 * size), problem.least, np.full(extra, -np.inf)])
    most = np.concatenate([np.zeros(2 * size), problem.most, np.zeros(extra)])
    angles = np.angle(voltage[:, : grid.size] / voltage[:, reference])
    start = np.concatenate([angles.ravel(), np.abs(voltage).ravel(), z, np.zeros(extra)])
    duals, below, above = np.zeros(len(least)), np.zeros(len(lower)), np.zeros(len(lower))
    if earlier:
        of_rows, of_ratings, *of_bounds = earlier.multipliers
        duals[: len(of_rows)] = of_rows
        duals[len(least) - extra :][: len(of_ratings)] = of_ratings
        below[first:] = nlp.cost[first:]
        below[: len(of_bounds[0])], above[: len(of_bounds[1])] = of_bounds
    solver = ipyopt.Problem(
        *(len(lower), lower, upper, len(least), least, most),
        *(nlp.jacobian.places, nlp.hessian.places),
        *(nlp.objective, nlp.gradient, nlp.constraints, nlp.slopes, nlp.curvature),
        intermediate_callback=lambda *_: seconds_left() > 0,
        ipopt_options=_OPTIONS | (_WARM if earlier else {}),
    )
    with counted("ipopt"):
        x, _, status = solver.solve(start, mult_g=duals, mult_x_L=below, mult_x_U=above)
    if status not in _SOLVED:
        return None
    angles, magnitudes, z, overload = np.split(x, [size, first, first + len(z)])
    of_rows, of_ratings = np.split(duals, [len(least) - extra])
    return AcOptimum(
        z,
        magnitudes.reshape(voltage.shape)
        * np.exp(1j * angles.reshape(len(grids), -1))[:, grid.host],
        (duals[:size] + 1j * duals[size : 2 * size]).reshape(len(grids), -1),
        -of_rows[2 * size :],
        overload,
        (of_rows, of_ratings, below, above),
    )


class _Pattern:
    """A sparse matrix whose entries come in one fixed order, with repeats that add up."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        width = int(columns.max()) + 1
        distinct, self._target = np.unique(
            rows.astype(np.int64) * width + columns, return_inverse=True
        )
        self.places = np.divmod(distinct, width)

    def summed(self, *entries: np.ndarray) -> np.ndarray:
        return np.bincount(self._target, np.concatenate(entries))


class _Functions:
    """What Ipopt calls. The variables are angles, magnitudes, z and overloads, and the constraints
    are the balances of P and of Q, the linear rows and the ratings."""

    def __init__(self, grids: Sequence[AcGrid], problem: Dispatchable) -> None:
        self.equations = equations = Equations(grids)
        size, (state, end) = equations.size, problem.rated.T
        self._rated, extra = state * equations.per_grid + end, len(end)
        ratings_mva = np.tile([grid.rating_mva for grid in grids], 2)
        self._rating = ratings_mva[state, end] / grids[0].network.base_mva * (1 - _MARGIN)
        self.cost = np.concatenate(
            [np.zeros(equations.voltages), problem.cost, problem.overload_cost[state]]
        )
        on_z = sp.vstack([-problem.effect.real, -problem.effect.imag, problem.matrix])
        on_voltage = sp.block_diag([sp.csr_array((2 * size, size)), problem.on_voltage])
        blocks = [sp.hstack([on_voltage, on_z]), -sp.eye_array(extra)]
        self._linear = linear = sp.block_diag(blocks, format="coo")
        linear.eliminate_zeros()
        self._fixed, self._first_rating = problem.fixed, on_z.shape[0]
        near, variables = np.tile(equations.balance, 4), equations.variables
        ratings = np.tile(self._first_rating + np.arange(extra), 4)
        self.jacobian = _Pattern(
            np.concatenate([near, near + size, ratings, linear.row]),
            np.concatenate([*variables, *variables, *variables[:, self._rated], linear.col]),
        )
        self.hessian = _Pattern(np.maximum(*equations.pairs), np.minimum(*equations.pairs))

    def objective(self, x: np.ndarray) -> float:
        return float(self.cost @ x)

    def gradient(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = self.cost

    def constraints(self, x: np.ndarray, out: np.ndarray) -> None:
        power, near, size = self.equations.power(x), self.equations.balance, self.equations.size
        out[:] = self._linear @ x
        out[:size] += np.bincount(near, power.real, size) - self._fixed.real
        out[size : 2 * size] += np.bincount(near, power.imag, size) - self._fixed.imag
        out[self._first_rating :] += (
            np.abs(power[self._rated]) ** 2 / self._rating - self._rating
        ) / 2

    def slopes(self, x: np.ndarray, out: np.ndarray) -> None:
        slopes, power = self.equations.slopes(x), self.equations.power(x)[self._rated]
        of_ratings = (slopes[:, self._rated] * power.conj()).real / self._rating
        out[:] = self.jacobian.summed(*slopes.real, *slopes.imag, *of_ratings, self._linear.data)

    def curvature(self, x: np.ndarray, duals: np.ndarray, _: float, out: np.ndarray) -> None:
        near = self.equations.balance
        square = np.zeros(len(near))
        square[self._rated] = duals[self._first_rating :] / self._rating
        linear = duals[near] + 1j * duals[near + self.equations.size]
        out[:] = self.hessian.summed(self.equations.curvature(x, linear, square))
