"""A user's constraints, along each scenario of a window."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.study.model import Study
from jaxdrsc.study.tree import Tree
from jaxdrsc.study.units import column

# Earlier windows met a row only to the solver's tolerance, which must not make it impossible now.
_ROUND_OFF_PER_HOUR = 2e-7


def own_constraints(
    layout: Layout, tree: Tree, x: cp.Expression, past: np.ndarray
) -> list[cp.Constraint]:
    """`past` holds the hours that have been run. Hours after the window count at their most
    favourable, so a rolling run keeps a row possible until its last hour comes into view."""
    study, constraints = layout.study, []
    for rows in study.own_rows.values():
        row, weights = rows.along(tree.hour, tree.parent)
        if not len(row):
            continue
        matrix, end = rows.matrix[row], min(int(tree.hour[-1]) + 1, study.hours)
        before, after = matrix[:, : past.size], matrix[:, end * rows.width :]
        least, most = (bound[end:].ravel() for bound in _range(study))
        known = before @ past + after.maximum(0) @ least + after.minimum(0) @ most
        slack = _ROUND_OFF_PER_HOUR * tree.hour[0] * (np.diff(before.indptr) > 0)
        transform, constant = _of_units(layout)
        left = (weights @ sp.kron(sp.eye_array(len(tree)), transform.T)) @ cp.vec(x[1:], "C")
        known += weights @ np.tile(constant, len(tree))
        constraints.append(left <= rows.most[row] - known + slack)
    return constraints


def by_unit(layout: Layout, x: np.ndarray) -> np.ndarray:
    """Each row's statuses and then its outputs, for all units."""
    transform, constant = _of_units(layout)
    return x @ transform + constant


def _of_units(layout: Layout) -> tuple[sp.csr_array, np.ndarray]:
    """Only a source has a status. The other units are always online."""
    is_source = layout.study.is_source
    places = layout["online"], np.flatnonzero(is_source)
    statuses = sp.csr_array((np.ones(is_source.sum()), places), layout.output.shape)
    constant = np.append(~is_source, np.zeros(len(is_source)))
    return sp.hstack([statuses, layout.output], format="csr"), constant


def _range(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of each hour's statuses and outputs."""
    available = study.profiles.availability(study.units)[: study.hours]
    charge = np.nan_to_num(
        column(study.units, "charge_mw") * (column(study.units, "energy_mwh") > 0)
    )
    always = np.ones(available.shape)
    always[:, np.flatnonzero(study.is_source)[list(study.switchable)]] = 0.0
    return (
        np.hstack([always, -available * charge]),
        np.hstack([np.ones(available.shape), available * column(study.units, "p_max_mw")]),
    )
