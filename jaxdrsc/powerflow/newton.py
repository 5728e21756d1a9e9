"""Newton's method for the power flow, with one shared slack and limits on reactive power."""

from typing import NamedTuple

import numpy as np

from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.powerflow.jacobian import Jacobian

_MISMATCH_PU, _SWITCH_PU = 1e-9, 1e-7
_ITERATIONS, _SWITCHING_ROUNDS, _RETURNS = 25, 40, 3
_LONGEST_STEP_RAD, _LONGEST_STEP_PU, _HALVINGS = 0.8, 0.2, 4
# Below this, a solution lies on the lower branch of the nose curve, where no grid runs.
_COLLAPSED_PU = 0.4
# A Jacobian is used again for as long as each step leaves at most this share of the mismatch.
_REUSED = 0.1
# A start with units at their limits can end on a lower branch, so it is trusted only this far.
_NEAR_PU = 0.03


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
    """A node with a `side` of 0 holds its voltage. At -1 or 1 it is at an end of its range."""

    voltage: np.ndarray
    slack: float
    q: np.ndarray
    side: np.ndarray


def solve_flow(grid: AcGrid, given: Injections, near: Solved | None = None) -> Solved | None:
    """It starts from the flow that is `near`, and failing that from the DC angles.

    None proves nothing: a flow may exist that this did not find.
    """
    has_range, jacobian = given.q_max > given.q_min, Jacobian(grid, given.direction)
    slack = -given.fixed.real.sum() / (given.direction.real.sum() or np.inf)
    if near is not None:
        side = np.where(has_range, near.side, 1)
        solved = _switched(jacobian, given, near.voltage, slack, side)
        if solved and np.abs(np.abs(solved.voltage) - np.abs(near.voltage)).max() < _NEAR_PU:
            return solved
    angles = grid.dc_angles((given.fixed + slack * given.direction).real)
    level = given.v_set[has_range].mean() if has_range.any() else 1.0
    voltage = np.where(has_range, given.v_set, level) * np.exp(1j * angles)
    return _switched(jacobian, given, voltage, slack, np.where(has_range, 0, 1))


def _switched(
    jacobian: Jacobian, given: Injections, voltage: np.ndarray, slack: float, side: np.ndarray
) -> Solved | None:
    """Solve, and change the sides of the nodes, until they all agree with the flow."""
    grid, has_range = jacobian.grid, given.q_max > given.q_min
    returns = np.zeros(grid.size, dtype=int)
    last: tuple[np.ndarray, np.ndarray] | None = None
    for _ in range(_SWITCHING_ROUNDS):
        holds = side == 0
        fixed = given.fixed + 1j * np.select([side > 0, side < 0], [given.q_max, given.q_min])
        start = np.where(holds, given.v_set / np.abs(voltage), 1.0) * voltage
        if (step := _newton(jacobian, fixed, given.direction, holds, start, slack)) is None:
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
            return Solved(voltage, slack, q, side)
        last, returns = (side.copy(), beyond), returns + recovers
        side = np.where(beyond > _SWITCH_PU, np.where(q > given.q_max, 1, -1), side * ~recovers)
    return None


def _newton(
    jacobian: Jacobian,
    fixed: np.ndarray,
    direction: np.ndarray,
    holds: np.ndarray,
    voltage: np.ndarray,
    slack: float,
) -> tuple[np.ndarray, float] | None:
    grid = jacobian.grid

    def mismatch(voltage: np.ndarray, slack: float) -> np.ndarray:
        excess = grid.injections(voltage) - fixed - slack * direction
        return np.append(excess.real, excess.imag * ~holds)

    # Round-off grows with the admittances, which a very short line makes large.
    precision = _MISMATCH_PU + 1e-14 * np.tile(np.abs(grid.admittance.diagonal()), 2)
    residual = mismatch(voltage, slack)

    def stepped(step: np.ndarray, halvings: int, share: float) -> tuple | None:
        """The state after as much of the step as leaves less than this share of the mismatch."""
        more, step[0] = step[0], 0.0
        turn, rise = step.reshape(2, -1)
        swing = np.abs(turn[grid.ends.near] - turn[grid.ends.far]).max(initial=0)
        length = 1 / max(1, swing / _LONGEST_STEP_RAD, np.abs(rise).max() / _LONGEST_STEP_PU)
        for _ in range(halvings):
            trial = voltage * (1 + length * rise) * np.exp(1j * length * turn)
            after = mismatch(trial, slack + length * more)
            if after @ after < share**2 * (residual @ residual):
                return trial, slack + length * more, after
            length /= 2
        return None

    def is_solved() -> bool:
        return bool((np.abs(residual) < precision).all())

    for _ in range(_ITERATIONS):
        if is_solved():
            return (voltage, slack) if np.abs(voltage).min() > _COLLAPSED_PU else None
        try:
            solve = jacobian.solver(voltage, holds)
        except RuntimeError:
            return None
        before, state = residual, stepped(-solve(residual), _HALVINGS, 1.0)
        if state is None:
            return None
        is_quick = state[2] @ state[2] < _REUSED**2 * (before @ before)
        while state:
            voltage, slack, residual = state
            state = stepped(-solve(residual), 1, _REUSED) if is_quick and not is_solved() else None
    return None
