"""A user's constraints, along each scenario of a window."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.own_cones import OwnCones
from jaxdrsc.study.model import Study
from jaxdrsc.study.own.rows import ARGUMENT, LINEAR, Rows, for_each_node
from jaxdrsc.study.tree import Tree
from jaxdrsc.study.units import column

# Earlier windows met a row only to the solver's tolerance, which must not make it impossible now.
_ROUND_OFF_PER_HOUR = 2e-7


class OwnModel:
    """`past` holds the hours that have been run. Hours after the window count at their most
    favourable, so a rolling run keeps a constraint possible until its last hour comes into view.

    The `constraints` leave out the `cones`. Own variables come after `x` in the program.
    """

    def __init__(self, layout: Layout, tree: Tree, x: cp.Expression, past: np.ndarray) -> None:
        self._layout, self._tree, self._x, self._past = layout, tree, x, past
        self._end = min(int(tree.hour[-1]) + 1, layout.study.hours)
        self.constraints: list[cp.Constraint] = []
        self._cone_rows: list[cp.Expression] = []
        self._cone_shapes = [np.zeros((2, 0), dtype=int)]
        for rows in layout.study.own_rows.values():
            self._add_linear(rows)
            if rows.conic:
                self._add_conic(rows)
        self.cones = OwnCones(layout, *np.hstack(self._cone_shapes))
        self.constraints += self.cones.constraints(x, self._cone_rows)

    def _add_linear(self, rows: Rows) -> None:
        row, weights = rows.along(self._tree.hour, self._tree.parent)
        if not len(row):
            return
        matrix, past = rows.matrix[row], self._past[:, : rows.width].ravel()
        before, after = matrix[:, : past.size], matrix[:, self._end * rows.width :]
        least, most = self._future(rows)
        known = before @ past + after.maximum(0) @ least + after.minimum(0) @ most
        slack = _ROUND_OFF_PER_HOUR * self._tree.hour[0] * (np.diff(before.indptr) > 0)
        left, constant = self._in_window(rows, weights)
        self.constraints.append(left <= rows.most[row] - (known + constant) + slack)

    def _add_conic(self, rows: Rows) -> None:
        """The hours after the window are further variables, which are free within their range."""
        conic, (row, node, weights) = rows.conic, rows.conic_along(*self._tree.arrays[:2])
        assert conic is not None
        if not len(row):
            return
        matrix, past = conic.matrix[row], self._past[:, : rows.width].ravel()
        left, constant = self._in_window(rows, weights)
        room = conic.most[row] - matrix[:, : past.size] @ past - constant - left
        after = matrix[:, self._end * rows.width :]
        own, origin = for_each_node(sp.hstack([after, conic.own[row]]), node)
        if len(origin):
            variables = cp.Variable(len(origin))
            room -= own @ variables
            if len(later := np.flatnonzero(origin < after.shape[1])):
                least, most = (bound[origin[later]] for bound in self._future(rows))
                self.constraints += [variables[later] >= least, variables[later] <= most]
        arguments = conic.arguments[row]
        hours_run = (self._tree.hour[0] - conic.first[row]).clip(0)
        slack = _ROUND_OFF_PER_HOUR * hours_run * (arguments != ARGUMENT)
        room = cp.multiply(1 + slack, room) + slack
        if (is_linear := arguments == LINEAR).any():
            self.constraints.append(room[is_linear] >= 0)
        if not is_linear.all():
            self._cone_rows.append(room[~is_linear])
            self._cone_shapes.append(np.array([node, arguments])[:, ~is_linear])

    def _in_window(self, rows: Rows, weights: sp.csr_array) -> tuple[cp.Expression, np.ndarray]:
        """weights·z, as its terms in the decisions and its constant."""
        layout, nodes = self._layout, len(self._tree)
        transform, constant = (part[..., : rows.width] for part in _of_units(layout))
        unscaled = _without_margins(layout, self._tree.hour)[:, : rows.width].ravel()
        matrix = weights @ sp.diags_array(unscaled) @ sp.kron(sp.eye_array(nodes), transform.T)
        return matrix @ cp.vec(self._x[1:], "C"), weights @ np.tile(constant, nodes)

    def _future(self, rows: Rows) -> list[np.ndarray]:
        return [bound[self._end :, : rows.width].ravel() for bound in _range(self._layout.study)]


def with_hours_run(layout: Layout, past: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`past` with a row of z for each of these further hours, if the study has any use for it."""
    if not layout.study.own_rows:
        return past
    transform, constant = _of_units(layout)
    z = (x @ transform + constant) * _without_margins(layout, len(past) + np.arange(len(x)))
    return np.vstack([past.reshape(-1, z.shape[1]), z])


def _of_units(layout: Layout) -> tuple[sp.csr_array, np.ndarray]:
    """z = x @ transform + constant. Only a source has a status, and the others are online."""
    is_source, capacity_mw = layout.study.is_source, layout.study.needs.capacity_mw.sum(axis=1)
    places = layout["online"], np.flatnonzero(is_source)
    statuses = sp.csr_array((np.ones(is_source.sum()), places), layout.output.shape)
    blocks = len(capacity_mw)
    needs = sp.csr_array((capacity_mw, (layout["need"], np.arange(blocks))), (layout.width, blocks))
    constant = np.append(~is_source, np.zeros(len(is_source) + blocks))
    return sp.hstack([statuses, layout.output, needs], format="csr"), constant


def _without_margins(layout: Layout, hours: np.ndarray) -> np.ndarray:
    """Factors on z in these hours. The scheduler's needs have margins, and features have none."""
    study = layout.study
    factors = np.ones((len(hours), 2 * len(study.units) + len(study.needs.blocks)))
    if study.need_margins is not None:
        factors[:, 2 * len(study.units) :] /= study.need_margins[hours, None]
    return factors


def _range(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of each hour's z."""
    available = study.profiles.availability(study.units)[: study.hours]
    charge = column(study.units, "charge_mw")
    always, most_mw = np.ones(available.shape), available * column(study.units, "p_max_mw")
    always[:, np.flatnonzero(study.is_source)[list(study.switchable)]] = 0.0
    needs = np.tile(study.wind_terms.most * study.needs.capacity_mw.sum(axis=1), (len(always), 1))
    return (
        np.hstack([always, -available * charge, 0 * needs]),
        np.hstack([np.ones(available.shape), most_mw, needs]),
    )
