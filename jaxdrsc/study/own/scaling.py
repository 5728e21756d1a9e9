"""Units for a user's rows, variables and cones, in which the solvers' tolerances mean something."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from jaxdrsc.study.own.rows import ARGUMENT, LINEAR

# A row is never scaled so that a weight exceeds this, which the solvers could not resolve.
_WIDEST_RANGE = 1e9
# Own variables and cones are scaled to about this size, which is that of an output in MW.
_TYPICAL = 128.0
# A term this much lighter than the heaviest of its kind in a row says nothing about sizes.
_NEGLIGIBLE = 1e-6
# A term in statuses may be a big M, so it counts this little in the choice of sizes.
_OF_STATUSES = 0.1


def row_sizes(matrix: sp.csr_array, is_status: np.ndarray) -> np.ndarray:
    """Tolerances are per MW, or else per the lightest status, so that a big M widens none."""
    entries = matrix.tocoo()
    weight = np.abs(entries.data)
    largest, per_mw = np.zeros((2, matrix.shape[0]))
    lightest = np.full(matrix.shape[0], np.inf)
    np.maximum.at(largest, entries.row, weight)
    np.maximum.at(per_mw, entries.row, weight * ~is_status[entries.col])
    np.minimum.at(lightest, entries.row[weight > 0], weight[weight > 0])
    size = np.maximum(np.where(per_mw > 0, per_mw, lightest), largest / _WIDEST_RANGE)
    return np.where(largest > 0, size, 1.0)


def balanced(
    matrix: sp.csr_array, most: np.ndarray, arguments: np.ndarray, is_status: np.ndarray
) -> tuple[sp.csr_array, np.ndarray]:
    """The same constraints, in other units. The columns beyond `is_status` are own variables.

    CVXPY writes ‖y‖² ≤ a·b as the cone a + b ≥ ‖(a − b, 2y)‖. With a = 1 and b in MW² its two
    sides agree in all but their last digits, so a is multiplied and b divided until they are alike.
    """
    known, rows = len(is_status), len(most)
    whole = sp.hstack([matrix, sp.csr_array(most[:, None])], format="csr")
    heads = np.flatnonzero(arguments > 0)
    squares = heads[abs(abs(whole[heads]) - abs(whole[heads + 1])).sum(axis=1) == 0]
    # This turns a + b and a − b into 2a and 2b, and half of it turns them back.
    turn = sp.eye_array(rows, format="lil")
    turn[squares, squares + 1] = turn[squares + 1, squares] = 1.0
    turn[squares + 1, squares + 1] = -1.0
    side = np.zeros(rows)
    side[squares], side[squares + 1] = 1.0, -1.0
    whole = sp.csr_array(turn.tocsr() @ whole)

    cone = np.cumsum(arguments != ARGUMENT) - 1
    typical = np.concatenate([np.where(is_status, 1.0, _TYPICAL), [1.0]])
    given = abs(whole[:, np.append(np.arange(known), whole.shape[1] - 1)]) @ typical
    terms = sp.hstack([whole[:, known:-1], sp.csr_array(given[:, None])], format="csr")
    has_status = abs(whole[:, :known]) @ is_status > 0
    variables, sizes, ratios = _sizes(terms, has_status, arguments != ARGUMENT, side)
    by_row = _TYPICAL / sizes[cone] / ratios[cone] ** side / (1 + np.abs(side))
    by_column = np.concatenate([np.ones(known), variables / _TYPICAL, [1.0]])
    whole = sp.csr_array(turn.tocsr() @ sp.diags_array(by_row) @ whole @ sp.diags_array(by_column))
    is_status = np.append(is_status, np.zeros(len(variables), dtype=bool))
    size = np.where(arguments == LINEAR, row_sizes(whole[:, :-1], is_status), 1.0)
    whole = sp.csr_array(sp.diags_array(1 / size) @ whole)
    return whole[:, :-1], whole[:, [-1]].toarray().ravel()


def _sizes(
    terms: sp.csr_array, has_status: np.ndarray, is_head: np.ndarray, side: np.ndarray
) -> list[np.ndarray]:
    """Powers of 2 for each variable, each row or cone, and each ratio √(a/b) of a square.

    They make the terms of a row as alike as can be, by least squares on their logarithms, as in
    Curtis and Reid's scaling. The last column of `terms` is the size of all that is known.
    The arguments of a cone count as one row.
    """
    starts = is_head | (side != 0) | np.roll(is_head | (side != 0), 1)
    group, cone = np.cumsum(starts) - 1, (np.cumsum(is_head) - 1)[starts]
    variables, cones = terms.shape[1] - 1, cone[-1] + 1
    gather = sp.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    entries = (gather @ terms.power(2)).sqrt().tocoo()
    is_own, heaviest = entries.col < variables, np.zeros(len(cone))
    np.maximum.at(heaviest, entries.row, entries.data * is_own)
    counts = entries.data > _NEGLIGIBLE * heaviest[entries.row] * is_own
    row, column, size = entries.row[counts], entries.col[counts], entries.data[counts]
    weight = np.where((gather @ has_status > 0)[row] & (column == variables), _OF_STATUSES, 1.0)
    of_variables = sp.eye_array(variables + 1, format="csr")[column][:, :-1]
    of_cones = sp.eye_array(cones, format="csr")[cone[row]]
    system = sp.hstack([-of_variables, of_cones, sp.diags_array(side[starts][row]) @ of_cones])
    system = sp.diags_array(weight) @ system
    exponents = lsqr(system, weight * np.log2(size), atol=1e-12, btol=1e-12)[0]
    # The shift keeps a tie, which round numbers often give, from depending on round-off.
    return np.split(2.0 ** np.round(exponents + 0.01), [variables, variables + cones])
