"""Hull cuts, for one group: the concave envelope of the most wind that whole statuses allow.

A machine that is a fifth online gives the relaxation far more than a fifth of its worth, since
strength saturates. Listing the commitments of the few machines that matter removes that.
"""

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.cuts import Cuts, stability_cuts
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.relaxation import Relaxation, Relaxed
from jaxdrsc.scheduling.search.solvers.highs import WarmLp
from jaxdrsc.study.units import column

_MOST_LISTED, _MOST_FLOPS = 10, 1e10
_ROUNDS, _PRECISION = 10, 3e-4


def tighten_by_hull(search: Search, relaxation: Relaxation, root: Relaxed) -> Relaxed:
    layout = search.window.layout
    if root.x is None or len(layout["need"]) != 1 or search.model.stability.need_tangents is None:
        return root
    hull = Hull(search, root.x)
    for _ in range(_ROUNDS):
        cuts = hull.cuts(root.x)
        if search.is_over() or not (broken := cuts.shortfall(root.x) > _PRECISION).any():
            break
        relaxation.add(cuts.where(broken))
        tighter = relaxation.solve(3, _PRECISION, search.seconds_left)
        if tighter.x is None:
            return root._replace(bound=max(root.bound, tighter.bound))
        root = tighter
    return root


class Hull:
    """w ≤ most[S] + slopes·(u − S) for each commitment S of the `listed` sources.

    The others stand at their usual status, with the slope that is valid for every S.
    """

    def __init__(self, search: Search, x: np.ndarray) -> None:
        self.layout, tangents = search.window.layout, search.model.stability.need_tangents
        assert tangents is not None
        study, online = self.layout.study, x[:, self.layout["online"]]
        doubt = (online * (1 - online)).sum(axis=0) / column(study.sources, "x_pu")
        affordable = int(np.log2(max(_MOST_FLOPS / len(study.units) ** 3 / 8, 1)))
        self.listed = np.argsort(-doubt)[: min(_MOST_LISTED, affordable, int((doubt > 1e-6).sum()))]
        usual = np.median(online, axis=0).round()
        self.bits = (np.arange(2 ** len(self.listed))[:, None] >> np.arange(len(self.listed))) & 1
        commitments = np.tile(usual, (len(self.bits), 1))
        commitments[:, self.listed] = self.bits
        most, slopes = tangents(commitments)
        self.slopes = np.where(usual > 0, slopes.min(axis=0), slopes.max(axis=0))
        self.slopes[self.listed] = 0.0
        self.most = most - self.slopes @ usual

        # The envelope at u is the best mixture of commitments that averages to u.
        rows = sp.csr_array(np.vstack([self.bits.T, np.ones(len(most))]))
        sides, shares = np.zeros(rows.shape[0]), np.zeros(len(most))
        self.lp = WarmLp(Program(-self.most, rows, sides, sides, shares, shares + 2, np.zeros(0)))

    def cuts(self, x: np.ndarray) -> Cuts:
        online, need = x[:, self.layout["online"]], x[:, self.layout["need"]]
        slopes = np.tile(self.slopes, (len(x), 1))
        for node, statuses in enumerate(online[:, self.listed].clip(0, 1)):
            sides = np.append(statuses, 1.0)
            self.lp.set_sides(np.arange(len(sides)), sides, sides)
            if self.lp.solve(np.inf).solutions:
                slopes[node, self.listed] = -self.lp.multipliers()[:-1]
        # The constant comes from the list itself, so the cut is valid whatever the LP returned.
        constant = (self.most - slopes[:, self.listed] @ self.bits.T).max(axis=1)
        size = need.clip(1e-2)
        weights = self.layout.row(online=slopes, need=[-1.0]) / size
        return stability_cuts(np.arange(len(x)), weights, -constant / size[:, 0])
