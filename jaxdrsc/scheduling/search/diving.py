"""A first commitment, by fixing the relaxation's statuses a few at a time."""

import numpy as np

from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.relaxation import Relaxation

_FIXED_A_STEP = 0.2
# One unit too many costs a little, and one too few sheds demand, so the dive leans upwards.
_UPWARDS = 3
_WHOLE, _PRECISION = 1e-6, 2e-3


def dive(search: Search, relaxation: Relaxation, seconds: float) -> None:
    """Offer the commitment reached. Once `seconds` are gone, everything is rounded up.

    A MIP solver's own heuristics do not see the cuts that are still missing. This one does.
    """
    layout, hurry_at = search.window.layout, search.seconds_left() - seconds
    slow = np.isin(relaxation.places[1], layout["online"][layout.slow])
    held, chosen = np.full(len(slow), np.nan), np.zeros(0, dtype=int)
    x = None
    while search.seconds_left() > 0:
        relaxation.hold(held)
        if (x := relaxation.solve(2, _PRECISION, search.seconds_left).x) is None:
            if not len(chosen):
                break
            # Step back, and send the first of the last choices the other way.
            held[chosen[0]], held[chosen[1:]], chosen = 1 - held[chosen[0]], np.nan, chosen[:0]
            continue
        values = relaxation.integers(x)
        is_open = np.abs(values - values.round()) > _WHOLE
        is_open &= relaxation.is_status
        if not is_open.any():
            search.offer(x[:, layout.switches])
            break
        if search.seconds_left() < hurry_at:
            chosen = np.flatnonzero(is_open)
            held[(values > _WHOLE) & relaxation.is_status] = 1.0
            continue
        first = np.flatnonzero(is_open & slow if (is_open & slow).any() else is_open)
        nearest = first[np.argsort(np.minimum(_UPWARDS * values[first], 1 - values[first]))]
        chosen = nearest[: int(np.ceil(_FIXED_A_STEP * len(first)))]
        held[chosen] = _UPWARDS * values[chosen] > 1 - values[chosen]
    else:
        if x is not None and search.incumbent is None:
            search.offer(np.ceil(x[:, layout.switches] - _WHOLE))
    relaxation.hold(np.full(len(held), np.nan))
