"""Moments of φ, which holds 1/x for each reactance and each converter's factor.

The coefficients of a mode's margin are linear in φ. So one set of these moments gives the tangents
to the cones of all modes, just as fitting each one and propagating its moments would.
"""

import numpy as np

from jaxdrsc.stability.worst_point.moment_ellipsoid import LinearMoments
from jaxdrsc.study.model import Study
from jaxdrsc.uncertainty.sampling import sobol_points
from jaxdrsc.uncertainty.statistics import sample_moments


def linear_moments(study: Study, method: str | None) -> LinearMoments:
    """`method` is a value of `uncertainty.propagation`, or None for φ at the mean alone."""
    uncertainty = study.uncertainty
    mean, is_factor = uncertainty.mean, np.arange(len(uncertainty.mean)) >= uncertainty.reactances
    if method is None:
        return LinearMoments(np.where(is_factor, mean, 1 / mean), 0 * uncertainty.factor)
    if method == "taylor":
        centre = np.where(is_factor, mean, 1 / mean + uncertainty.std**2 / mean**3)
        slope = np.where(is_factor, 1.0, -1 / mean**2)
        return LinearMoments(centre, slope[:, None] * uncertainty.factor)
    chunks = (np.where(is_factor, p, 1 / p) for p in sobol_points(study))
    sampled = sample_moments(uncertainty.names, method, chunks)
    missing = len(mean) - sampled.factor.shape[1]
    return LinearMoments(sampled.mean, np.pad(sampled.factor, ((0, 0), (0, missing))))
