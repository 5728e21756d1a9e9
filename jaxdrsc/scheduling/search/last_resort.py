"""A safe schedule at any cost, for a search that ran out of time without one."""

import numpy as np

from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.study.units import column


def cautious_commitment(window: Window) -> np.ndarray:
    """As much capacity throughout as the lowest demand can take at its least output.

    It is strong and seldom switches, so some dispatch of it is likely to exist.
    """
    layout, sources = window.layout, window.layout.study.sources
    lower, upper = (bound[1:] for bound in window.bounds)
    forced, allowed = lower[:, layout["online"]], upper[:, layout["online"]]
    least_mw = column(sources, "p_min_mw")
    islands = layout.study.in_island
    besides_mw = (lower * (1 - layout.row(power=[1.0]))) @ layout.output @ islands
    islands = islands[layout.study.is_source]
    room_mw = window.demand_mw - besides_mw - (forced * least_mw) @ islands
    online = forced.copy()
    for i in np.argsort(least_mw / column(sources, "p_max_mw").clip(1e-9), kind="stable"):
        added = (allowed[:, i] - forced[:, i]) * (window.capacity_mw[:, i] >= least_mw[i])
        if ((taken_mw := np.outer(added * least_mw[i], islands[i])) <= room_mw.clip(0)).all():
            online[:, i] += added
            room_mw -= taken_mw
    return np.hstack([online, lower[:, layout["charging"]]])
