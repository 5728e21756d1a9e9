"""Start costs by hours off, as Knueven, Ostrowski and Watson's matching of stops with starts."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.decisions import Decisions


def warm_start_costs(d: Decisions) -> list[cp.Constraint]:
    """A start takes at most one saving, and in any one scenario a stop gives at most one."""
    source, off_h, _ = d.layout.warm_starts
    if not len(source):
        return []
    units, owner = np.unique(source, return_inverse=True)
    of_unit = sp.csr_array((np.ones(len(owner)), (np.arange(len(owner)), owner)))
    warm, constraints = d.now("warm"), []
    flat, stops = cp.vec(warm, order="C"), d.event("stop", units)
    for path in d.tree.paths:
        # Row 0 stands for the stop before the window, and row k + 1 for one at the path's node k.
        step, kind = np.indices((len(path), len(owner))).reshape(2, -1)
        stop = np.where(off_h[kind] < 0, 0, step - off_h[kind] + 1)
        real = (off_h[kind] < 0) | (stop > 0)
        places = (stop * len(units) + owner[kind])[real], (path[step] * len(owner) + kind)[real]
        matched = sp.csr_array(
            (np.ones(real.sum()), places), ((len(path) + 1) * len(units), flat.size)
        )
        constraints.append(
            matched @ flat <= cp.hstack([np.ones(len(units)), cp.vec(stops[path], order="C")])
        )
    return [warm @ of_unit <= d.event("start", units), *constraints]
