"""From many cuts, a few that do the work of all."""

import numpy as np

from jaxdrsc.scheduling.model.inequalities import Inequalities

# A point that is far outside needs to be turned away firmly, but not by its very own cut.
_FAR_OUTSIDE = 1.1


def selected(candidates: Inequalities, margin: float) -> Inequalities:
    """Each is tightened by `margin`. Together they are then as strict, at each candidate's own
    point, as that candidate was. They are chosen greedily, the most useful first."""
    tightened = candidates._replace(plants=candidates.plants * (1 + margin))
    loading = tightened.loading(candidates.at_online, candidates.at_mw)
    wanted = np.minimum(loading.diagonal() / (1 + margin), _FAR_OUTSIDE)
    covers, chosen = loading >= wanted[:, None] * (1 - 1e-12), []
    np.fill_diagonal(covers, True)  # also where a loading is NaN, so that the loop ends
    while len(covers):
        chosen.append(best := int(covers.sum(axis=0).argmax()))
        covers = covers[~covers[:, best]]
    return tightened.where(np.array(chosen, dtype=int))
