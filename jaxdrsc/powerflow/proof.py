"""Proof that no power flow exists: even a convex relaxation of the AC equations has no point.

It is Jabr's cone, over |V|² at each node and V·conj(V′) for each pair that a branch joins.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.grid import AcGrid


class Freedom(NamedTuple):
    """The nodes inject `fixed` + `effect`·y, in per unit, for any y within finite bounds."""

    fixed: np.ndarray
    effect: sp.sparray
    lower: np.ndarray
    upper: np.ndarray


def proves_no_flow(
    grid: AcGrid,
    freedom: Freedom,
    voltages: tuple[np.ndarray, np.ndarray],
    is_rated: bool,
    seconds: float,
) -> bool:
    """Whether no flow has its voltages within these bounds. False proves nothing."""
    import clarabel

    near, far, own, across = grid.ends
    size, low, high = grid.size, *voltages
    pairs, pair = np.unique(
        np.minimum(near, far) * size + np.maximum(near, far), return_inverse=True
    )
    first, second = np.divmod(pairs, size)
    count, width = len(pairs), size + 2 * len(pairs) + len(freedom.lower)
    pick = sp.eye_array(width, format="csr")
    squares, real, imaginary = pick[:size], pick[size : size + count], pick[size + count :][:count]
    product = real[pair] + sp.diags_array(1j * np.sign(far - near)) @ imaginary[pair]
    flows = sp.diags_array(own.conj()) @ squares[near] + sp.diags_array(across.conj()) @ product
    balance = squares[near][:, :size].T @ flows + sp.diags_array(grid.shunt.conj()) @ squares
    balance = balance - freedom.effect @ pick[size + 2 * count :]
    most_product = np.tile(high[first] * high[second], 2)
    lower = np.concatenate([low**2, -most_product, freedom.lower])
    upper = np.concatenate([high**2, most_product, freedom.upper])

    # Clarabel's form is sides − matrix·x in the cones.
    total, difference = ((squares[first] + sign * squares[second]) / 2 for sign in (1, -1))
    rating = np.tile(grid.rating_mva, 2) / grid.network.base_mva
    rated = np.flatnonzero(np.isfinite(rating) & is_rated)
    limited = sp.csr_array(flows)[rated]
    blocks = [balance.real, balance.imag, pick, -pick]
    blocks += [_interleaved(total, difference, real, imaginary)]
    blocks += [_interleaved(0 * limited.real, limited.real, limited.imag)]
    matrix = sp.csc_matrix(sp.vstack(blocks))
    linear = np.concatenate([freedom.fixed.real, freedom.fixed.imag, upper, -lower])
    ratings = np.outer(rating[rated], [1, 0, 0]).ravel()
    sides = np.concatenate([linear, np.zeros(4 * count), ratings])
    cones = [clarabel.ZeroConeT(2 * size), clarabel.NonnegativeConeT(2 * width)]
    cones += [clarabel.SecondOrderConeT(4)] * count + [clarabel.SecondOrderConeT(3)] * len(rated)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, seconds, 1
    no_cost = sp.csc_matrix((width, width)), np.zeros(width)
    ray = np.array(clarabel.DefaultSolver(*no_cost, matrix, sides, cones, settings).solve().z)
    return _is_certificate(ray, matrix, sides, (2 * size, count), lower, upper)


def _interleaved(*parts: sp.sparray) -> sp.csr_array:
    """The rows of one cone after another, negated."""
    order = np.arange(len(parts) * parts[0].shape[0]).reshape(len(parts), -1).T.ravel()
    return -sp.vstack(parts, format="csr")[order]


def _is_certificate(
    ray: np.ndarray,
    matrix: sp.csc_matrix,
    sides: np.ndarray,
    counts: tuple[int, int],
    lower: np.ndarray,
    upper: np.ndarray,
) -> bool:
    """Farkas's lemma, checked here so that the proof rests on no tolerance of the solver.

    For a ray in the dual cones, every feasible x has ray·(sides − matrix·x) ≥ 0.
    """
    equations, pairs = counts
    _, bounds, products, ratings = np.split(ray, np.cumsum([equations, 2 * len(lower), 4 * pairs]))
    bounds[:] = 0.0
    for cones in (products.reshape(-1, 4), ratings.reshape(-1, 3)):
        cones[:, 0] = np.maximum(cones[:, 0], np.linalg.norm(cones[:, 1:], axis=1))
    slopes = ray @ matrix
    highest = ray @ sides - np.minimum(slopes * lower, slopes * upper).sum()
    terms = np.abs(ray) @ (np.abs(sides) + abs(matrix) @ np.maximum(-lower, upper))
    return bool(highest < -1e-12 * terms)
