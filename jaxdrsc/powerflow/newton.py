"""Newton's method for the power flow, with a shared slack in each island and limits on Mvar."""

from typing import NamedTuple

import numpy as np

from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.powerflow.jacobian import Jacobian

_MISMATCH_PU = 1e-9
# A node changes its side only beyond this error, so that round-off cannot make it swing.
_SWITCH_PU = 1e-7
_ITERATIONS = 25
# The search gives up after this many choices of sides, or this many without a solution. A flow on
# 10,000 buses takes about six choices, so more would only prolong the hours that have none.
_MOST_TRIALS = 20
_MOST_FAILURES = 8
# A longer step of Newton's method leaves the region where its linear model holds.
_LONGEST_STEP_RAD = 0.8
_LONGEST_STEP_PU = 0.2
_HALVINGS = 4
# Below this, a solution lies on the lower branch of the nose curve, where no grid runs.
_COLLAPSED_PU = 0.4
# A Jacobian is used again for as long as each step leaves at most this share of the mismatch.
_REUSED = 0.1
# A start with units at their limits can end on a lower branch, so it is trusted only this far.
_NEAR_PU = 0.03


class Injections(NamedTuple):
    """In per unit, a node injects `fixed` + slack·`direction` + jq, for its island's real slack.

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
    slack: np.ndarray
    q: np.ndarray
    side: np.ndarray


def solve_flow(grid: AcGrid, given: Injections, near: Solved | None = None) -> Solved | None:
    """A flow in which every node holds its set point, or has spent its Mvar in trying to.

    It starts from the flow that is `near`, and failing that from the DC angles.
    None proves nothing: a flow may exist that this did not find.
    """
    has_range, jacobian = given.q_max > given.q_min, Jacobian(grid, given.direction)
    island = grid.network.node_island
    surplus, shares = (np.bincount(island, part.real) for part in (given.fixed, given.direction))
    slack = -surplus / np.where(shares == 0, np.inf, shares)
    if near is not None:
        side = np.where(has_range, near.side, 1)
        solved = _switched(jacobian, given, near.voltage, slack, side)
        if solved and np.abs(np.abs(solved.voltage) - np.abs(near.voltage)).max() < _NEAR_PU:
            return solved
    angles = grid.dc_angles((given.fixed + slack[island] * given.direction).real)
    level = given.v_set[has_range].mean() if has_range.any() else 1.0
    voltage = np.where(has_range, given.v_set, level) * np.exp(1j * angles)
    return _switched(jacobian, given, voltage, slack, np.where(has_range, 0, 1))


def _switched(
    jacobian: Jacobian, given: Injections, voltage: np.ndarray, slack: np.ndarray, side: np.ndarray
) -> Solved | None:
    """Search, depth first, for sides of the nodes that all agree with the flow that they give.

    Switching every wrong node at once is quick, but it can overshoot or go round in a circle.
    So no choice is tried twice, and a dead end leads back to a smaller change.
    """
    waiting, tried, failures = [(side, voltage, slack)], set[bytes](), 0
    while waiting and len(tried) < _MOST_TRIALS and failures < _MOST_FAILURES:
        side, voltage, slack = waiting.pop()
        if side.tobytes() in tried:
            continue
        tried.add(side.tobytes())
        if (solved := _with_sides(jacobian, given, voltage, slack, side)) is None:
            failures += 1
        elif changes := _better_sides(given, solved):
            waiting += [(sides, solved.voltage, solved.slack) for sides in reversed(changes)]
        else:
            return solved
    return None


def _with_sides(
    jacobian: Jacobian, given: Injections, voltage: np.ndarray, slack: np.ndarray, side: np.ndarray
) -> Solved | None:
    holds = side == 0
    fixed = given.fixed + 1j * np.select([side > 0, side < 0], [given.q_max, given.q_min])
    start = np.where(holds, given.v_set / np.abs(voltage), 1.0) * voltage
    if (state := _newton(jacobian, fixed, given.direction, holds, start, slack)) is None:
        return None
    voltage, slack = state
    shared = slack[jacobian.grid.network.node_island] * given.direction
    q = (jacobian.grid.injections(voltage) - given.fixed - shared).imag
    return Solved(voltage, slack, q, side)


def _better_sides(given: Injections, solved: Solved) -> list[np.ndarray]:
    """The sides to try next, in order. There are none if the flow agrees with its own sides.

    A node is wrong if it holds its voltage with Mvar that it lacks, or if it is at its most Mvar
    above its set point, or at its least below it. All wrong nodes switch first, then the worse
    half of them, and so on down to single nodes.
    """
    voltage, _, q, side = solved
    lacking = np.maximum(q - given.q_max, given.q_min - q)
    overshoot = side * (np.abs(voltage) - given.v_set) * (given.q_max > given.q_min)
    error = np.where(side == 0, lacking, overshoot)
    switched = np.where(side == 0, np.where(q > given.q_max, 1, -1), 0)
    wrong = np.argsort(-error)[: (error > _SWITCH_PU).sum()]
    groups = [wrong[: len(wrong) // 2**halvings] for halvings in range(len(wrong).bit_length())]
    groups += list(wrong[1:_MOST_FAILURES, None])
    choices = [side.copy() for _ in groups]
    for choice, group in zip(choices, groups, strict=True):
        choice[group] = switched[group]
    return choices


def _newton(
    jacobian: Jacobian,
    fixed: np.ndarray,
    direction: np.ndarray,
    holds: np.ndarray,
    voltage: np.ndarray,
    slack: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    grid = jacobian.grid
    island, references = grid.network.node_island, grid.network.references

    def mismatch(voltage: np.ndarray, slack: np.ndarray) -> np.ndarray:
        excess = grid.injections(voltage) - fixed - slack[island] * direction
        return np.append(excess.real, excess.imag * ~holds)

    # Round-off grows with the admittances, which a very short line makes large.
    precision = _MISMATCH_PU + 1e-14 * np.tile(np.abs(grid.admittance.diagonal()), 2)
    residual = mismatch(voltage, slack)

    def stepped(step: np.ndarray, halvings: int, share: float) -> tuple | None:
        """The state after as much of the step as leaves less than this share of the mismatch."""
        more, step[references] = step[references], 0.0  # The slacks stand in place of these angles.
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
