"""p_min·u ≤ power ≤ p_max·profile·u."""

import cvxpy as cp

from jaxdrsc.scheduling.model.decisions import Decisions


def output_limits(d: Decisions) -> list[cp.Constraint]:
    online, power = d.now("online"), d.now("power")
    return [
        power >= cp.multiply(d.of_sources("p_min_mw"), online),
        power <= cp.multiply(d.most("power"), online),
    ]
