"""The certificate of `certificate.py` for many outages at once, with one tangent point for all."""

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from jaxdrsc.stability.outages.rank_one import Family
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid

_CHUNK_FLOATS, _SINGULAR = 2_000_000, 1e-9


def reach_after(
    ellipsoid: Ellipsoid,
    family: Family,
    online: np.ndarray,
    power_mw: np.ndarray,
    radius: float,
    limit: float,
) -> np.ndarray:
    """`limit` is proven where this is at most 1. The tangents lie halfway to the corner."""
    uncertainty, status = ellipsoid.uncertainty, ellipsoid.statuses(online)
    tangent, on = uncertainty.mean + radius * uncertainty.std / 2, np.flatnonzero(status > 0)
    susceptance = status * (2 - uncertainty.mean / tangent) / tangent
    matrix, sites = ellipsoid.admittance(susceptance[None])[0], np.arange(-ellipsoid.sites, 0)
    matrix[sites, sites] -= limit * power_mw.clip(0) @ ellipsoid.siting
    reach = np.full(len(family.places), np.inf)
    try:
        root = cholesky(matrix, lower=True, check_finite=False)
    except LinAlgError:
        return reach
    columns = ellipsoid.incidence[:, on] * np.sqrt(status[on]) / tangent[on]
    f, h = (solve_triangular(root, part, lower=True) for part in (columns, family.directions))
    size = family.sizes(susceptance)
    remains = 1 - size * (h**2).sum(axis=0)
    # R from a QR decomposition stands for the factor, and is no wider than it is tall.
    factor = radius * np.linalg.qr(uncertainty.factor[on].T).R
    open_ = np.flatnonzero((remains > _SINGULAR) & family.is_grounded(status))
    for some in np.array_split(open_, 1 + len(open_) * len(on) ** 2 // _CHUNK_FLOATS):
        g, left = h[:, some].T @ f, on != family.parameter[some, None]
        gram = f.T @ f + (size[some] / remains[some])[:, None, None] * g[:, :, None] * g[:, None]
        gram = gram**2 * left[:, :, None] * left[:, None]
        reach[some] = np.linalg.eigvalsh(factor @ gram @ factor.T).max(axis=1, initial=0.0)
    return np.sqrt(reach)
