"""Newton's method for the power flow, with one shared slack and limits on reactive power."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxdrsc.powerflow.grid import AcGrid

_MISMATCH_PU, _SWITCH_PU = 1e-9, 1e-7
_ITERATIONS, _SWITCHING_ROUNDS, _RETURNS = 25, 40, 3
_LONGEST_STEP_RAD, _LONGEST_STEP_PU, _HALVINGS = 0.8, 0.2, 4
# Below this, a solution lies on the lower branch of the nose curve, where no grid runs.
_COLLAPSED_PU = 0.4


class Injections(NamedTuple):
    """By node, in per unit: it injects `fixed` + slack·`direction` + jq, for one real slack.

    q lies in its range, and holds the voltage at `v_set` unless it is at an end of that.
    """

    fixed: np.ndarray
    direction: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    v_set: np.ndarray


class Solved(NamedTuple):
    voltage: np.ndarray
    slack: float
    q: np.ndarray


def solve_flow(grid: AcGrid, given: Injections) -> Solved | None:
    """None proves nothing: a flow may exist that this did not find."""
    has_range = given.q_max > given.q_min
    slack = -given.fixed.real.sum() / (given.direction.real.sum() or np.inf)
    angles = grid.dc_angles((given.fixed + slack * given.direction).real)
    level = given.v_set[has_range].mean() if has_range.any() else 1.0
    voltage = np.where(has_range, given.v_set, level) * np.exp(1j * angles)
    # A node holds its voltage at 0, and is at the bottom or the top of its range at -1 or 1.
    side, returns = np.where(has_range, 0, 1), np.zeros(grid.size, dtype=int)
    last: tuple[np.ndarray, np.ndarray] | None = None
    for _ in range(_SWITCHING_ROUNDS):
        holds = side == 0
        fixed = given.fixed + 1j * np.select([side > 0, side < 0], [given.q_max, given.q_min])
        start = np.where(holds, given.v_set / np.abs(voltage), 1.0) * voltage
        if (step := _newton(grid, fixed, given.direction, holds, start, slack)) is None:
            if last is None or (changed := np.flatnonzero(last[0] != side)).size < 2:
                return None
            # Too many nodes may have let go at once, so the less strained half goes back.
            milder = changed[np.argsort(last[1][changed])[: len(changed) // 2]]
            side[milder] = last[0][milder]
            continue
        voltage, slack = step
        q = (grid.injections(voltage) - given.fixed - slack * given.direction).imag
        beyond = np.maximum(q - given.q_max, given.q_min - q) * holds
        recovers = has_range & (side * (np.abs(voltage) - given.v_set) > _SWITCH_PU)
        recovers &= returns < _RETURNS
        if not (recovers.any() or (beyond > _SWITCH_PU).any()):
            return Solved(voltage, slack, q)
        last, returns = (side.copy(), beyond), returns + recovers
        side = np.where(beyond > _SWITCH_PU, np.where(q > given.q_max, 1, -1), side * ~recovers)
    return None


def _newton(
    grid: AcGrid,
    fixed: np.ndarray,
    direction: np.ndarray,
    holds: np.ndarray,
    voltage: np.ndarray,
    slack: float,
) -> tuple[np.ndarray, float] | None:
    """The slack takes the place of node 0's angle among the unknowns."""

    def mismatch(voltage: np.ndarray, slack: float) -> np.ndarray:
        excess = grid.injections(voltage) - fixed - slack * direction
        return np.append(excess.real, excess.imag * ~holds)

    # Round-off grows with the admittances, which a very short line makes large.
    precision = _MISMATCH_PU + 1e-14 * np.tile(np.abs(grid.admittance.diagonal()), 2)
    residual = mismatch(voltage, slack)
    for _ in range(_ITERATIONS):
        if (np.abs(residual) < precision).all():
            return (voltage, slack) if np.abs(voltage).min() > _COLLAPSED_PU else None
        try:
            step = -splu(_jacobian(grid, voltage, direction, holds)).solve(residual)
        except RuntimeError:
            return None
        more, step[0] = step[0], 0.0
        turn, rise = np.split(step, 2)
        swing = np.abs(turn[grid.ends.near] - turn[grid.ends.far]).max(initial=0)
        length = 1 / max(1, swing / _LONGEST_STEP_RAD, np.abs(rise).max() / _LONGEST_STEP_PU)
        for _ in range(_HALVINGS):
            trial = voltage * (1 + length * rise) * np.exp(1j * length * turn)
            after = mismatch(trial, slack + length * more)
            if after @ after < residual @ residual:
                break
            length /= 2
        else:
            return None
        voltage, slack, residual = trial, slack + length * more, after
    return None


def _jacobian(
    grid: AcGrid, voltage: np.ndarray, direction: np.ndarray, holds: np.ndarray
) -> sp.csc_array:
    """Of P and Q, in the angles and the logarithms of the voltages."""
    y, size, nodes = grid.admittance, grid.size, np.arange(grid.size)
    row = np.repeat(nodes, np.diff(y.indptr))
    terms, own = voltage[row] * np.conj(y.data * voltage[y.indices]), grid.injections(voltage)
    row, column, sharing = np.append(row, nodes), np.append(y.indices, nodes), direction != 0
    rows = np.concatenate([row, row, nodes[sharing]])
    columns = np.concatenate([column, column + size, 0 * nodes[sharing]])
    by_angle = 1j * np.append(-terms, own) * (column != 0)
    slopes = np.concatenate([by_angle, terms, own, -direction[sharing]])
    free, held = ~holds[rows], nodes[holds] + size
    values = np.concatenate([slopes.real, slopes.imag[free], np.ones(len(held))])
    places = (
        np.concatenate([rows, rows[free] + size, held]),
        np.concatenate([columns, columns[free], held]),
    )
    return sp.csc_array((values, places), shape=(2 * size, 2 * size))
