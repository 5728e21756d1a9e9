"""The most probability that given points can carry, within known first and second moments."""

import numpy as np

_STEPS = 60
_GAP = 1e-8
# Round-off may stop the method early. With a wider gap than this, the weights could hide a verdict.
_WIDEST_GAP = 1e-5


def heaviest_weights(vectors: np.ndarray) -> np.ndarray:
    """Maximise Σ q_j subject to q ≥ 0 and Σ q_j a_j a_jᵀ ⪯ I, for the rows a_j of `vectors`.

    This is a primal-dual interior-point method. A general solver would work on the matrix's
    entries, where a step here solves for the weights alone. The result is always feasible, and
    `LinAlgError` is raised if it is not also optimal.
    """
    sizes = (vectors**2).sum(axis=1)
    left, singular, _ = np.linalg.svd(vectors / np.sqrt(sizes)[:, None], full_matrices=False)
    rows, worth = left * singular, sizes.min() / sizes
    count, identity = len(rows), np.eye(rows.shape[1])
    weights, dual = np.full(count, 0.5 / singular[0] ** 2), 2 * identity
    surplus, centring = 2 - worth, 0.3
    for _ in range(_STEPS):
        room = identity - (rows.T * weights) @ rows
        gap = (room * dual).sum() + weights @ surplus
        if gap < _GAP:
            break
        target = centring * gap / (count + len(identity))
        try:
            room_root, dual_root = np.linalg.inv(np.linalg.cholesky([room, dual]))
            inverse = room_root.T @ room_root
            kernel = rows @ inverse @ rows.T
            system = kernel * (rows @ dual @ rows.T) + np.diag(surplus / weights)
            move = np.linalg.solve(system, worth - target * (kernel.diagonal() - 1 / weights))
        except np.linalg.LinAlgError:  # round-off has the last word, this near the optimum
            break
        used = (rows.T * move) @ rows
        push = inverse @ used @ dual
        dual_move = target * inverse - dual + (push + push.T) / 2
        surplus_move = target / weights - surplus * (1 + move / weights)
        forward = _step(room_root @ -used @ room_root.T, move / weights)
        backward = _step(dual_root @ dual_move @ dual_root.T, surplus_move / surplus)
        weights = weights + forward * move
        dual, surplus = dual + backward * dual_move, surplus + backward * surplus_move
        centring = max(1 - min(forward, backward), 0.05)
    if not gap < _WIDEST_GAP * max(worth @ weights, 1.0):
        raise np.linalg.LinAlgError(f"the weights of the failures stopped at a gap of {gap:.2g}")
    weights = np.where(weights * worth > _GAP, weights, 0.0)
    return weights / sizes / np.linalg.eigvalsh((rows.T * weights) @ rows)[-1]


def _step(matrix_change: np.ndarray, vector_change: np.ndarray) -> float:
    """The longest step, up to 1, that keeps I and a vector of ones well inside their cones."""
    fall = -min(np.linalg.eigvalsh(matrix_change)[0], vector_change.min())
    return 0.95 / max(fall, 0.95)
