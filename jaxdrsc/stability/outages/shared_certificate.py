"""The certificate of `certificate.py` for many outages at once, with one tangent point for all.

A limit can fail only where X = Σ (p − μ)_i f_i f_iᵀ has an eigenvalue above 1, and so ‖X‖² > 1.
The largest ‖X‖² in the ellipsoid gives the proof. By Markov's inequality, its mean bounds the
chance of failure under every distribution.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from jaxdrsc.stability.outages.rank_one import Family
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.points import Points

_CHUNK_FLOATS, _SINGULAR = 2_000_000, 1e-9


class SharedRisk:
    """One point after each outage of a family. The tangents lie `offset` deviations out.

    With an outage, f_iᵀf_j becomes A_ij + g_i·g_j, and the element that trips is left out.
    """

    def __init__(self, ellipsoid: Ellipsoid, family: Family, point: Points, offset: float) -> None:
        status = ellipsoid.statuses(point.online * family.sources)
        equivalent_mw = family.limit * ellipsoid.requirement.equivalent_mw(point) * family.farms
        elements = ellipsoid.elements(status, equivalent_mw, ellipsoid.corner(offset))
        self.mean_square = np.full(len(family.places), np.inf)
        try:
            root = cholesky(elements.matrix, lower=True, check_finite=False)
        except LinAlgError:
            return
        f, h = (
            solve_triangular(root, part, lower=True, check_finite=False)
            for part in (elements.columns, family.directions)
        )
        size = family.sizes(elements.susceptance)
        remains = 1 - size * (h**2).sum(axis=0)
        is_regular = (remains > _SINGULAR) & family.is_grounded(status)
        self._gram, self._g = f.T @ f, h.T @ f
        self._alpha = is_regular * size / np.where(is_regular, remains, 1.0)
        self._left = elements.owner != family.parameter[:, None]
        self._factor = ellipsoid.uncertainty.factor[elements.owner]
        self._compact = ellipsoid.backend.compact
        self.mean_square[is_regular] = self._mean_squares()[is_regular]

    def _mean_squares(self) -> np.ndarray:
        """Σ (A_ij + α·g_i·g_j)²·Σ_ij over the elements that are left, term by term."""
        factor = self._compact(self._factor)
        covariance, left = factor @ factor.T, self._left.astype(float)
        g, gram = self._g * left, self._gram

        def form(rows: np.ndarray, matrix: np.ndarray | sp.sparray) -> np.ndarray:
            return ((rows @ matrix) * rows).sum(axis=1)

        mixed, square = form(g, gram * covariance), form(g**2, covariance)
        return form(left, gram**2 * covariance) + self._alpha * (2 * mixed + self._alpha * square)

    def is_within(self, radius: float) -> np.ndarray:
        """Where ‖X‖² ≤ 1 in the whole ellipsoid. The mean is a trace, and bounds the eigenvalue."""
        largest = self.mean_square.copy()
        doubtful = np.flatnonzero((radius**2 * largest > 1) & np.isfinite(largest))
        if len(doubtful):
            # R from a QR decomposition stands for the factor, and is no wider than it is tall.
            factor = np.linalg.qr(self._factor.T).R
            chunks = 1 + len(doubtful) * self._gram.size // _CHUNK_FLOATS
            for some in np.array_split(doubtful, chunks):
                g, left = self._g[some], self._left[some]
                gram = self._gram + self._alpha[some, None, None] * g[:, :, None] * g[:, None]
                gram = gram**2 * left[:, :, None] * left[:, None]
                largest[some] = np.linalg.eigvalsh(factor @ gram @ factor.T).max(axis=1, initial=0)
        return radius**2 * largest <= 1
