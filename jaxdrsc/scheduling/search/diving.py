"""Commitments from a relaxation, by fixing its statuses a few at a time."""

import numpy as np

from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.relaxation import Relaxation, Relaxed
from jaxdrsc.study.units import column

_FIXED_A_STEP = 0.2
# One unit too many costs a little, and one too few sheds demand, so the dive leans upwards.
_UPWARDS = 3
_WHOLE, _PRECISION = 1e-6, 2e-3
_LAST_ROUNDS = 4
# A step that raises the cost by this fraction has most likely shed demand.
_LEAP = 0.02
_MOST_LEFT_OUT, _LEAST_GAIN, _NEARLY_ON = 6, 3e-4, 0.9


def dive(search: Search, relaxation: Relaxation, seconds: float) -> None:
    """Offer the commitment reached. Once `seconds` are gone, everything is rounded up.

    A MIP solver's own heuristics do not see the cuts that are still missing. This one does.
    """
    free = np.full(len(relaxation.is_status), np.nan)
    if (x := _descend(search, relaxation, free, seconds).x) is not None:
        if search.seconds_left() > 0:
            search.offer(x[:, search.window.layout.switches])
        elif search.incumbent is None:
            search.offer(np.ceil(x[:, search.window.layout.switches] - _WHOLE))
    relaxation.hold(free)


def dive_without_units(search: Search, relaxed: np.ndarray) -> None:
    """Leaning upwards can start a whole machine for a small part of it in the `relaxed` statuses.

    So each such machine is left out in turn, in an LP that holds all statuses beyond dispute.
    No machine as large may start in its place.
    """
    if search.is_over() or not search.incumbent or search.problem.is_large:
        return
    problem, layout, x, cost = search.problem, search.window.layout, search.incumbent.x, search.cost
    online, modes = x[:, layout["online"]], np.nan * x[:, layout["charging"]]
    is_free = (np.abs(online - relaxed) > _WHOLE) | (np.ptp(relaxed, axis=0) > _WHOLE)
    fixed = np.hstack([np.where(is_free, np.nan, online), modes])
    small = Relaxation(problem, problem.restricted(problem.program, fixed))
    size = column(layout.study.sources, "p_max_mw") + 1
    untried = size > 0
    for _ in range(_MOST_LEFT_OUT):
        excess = (x[:, layout["online"]] - relaxed).clip(0).sum(axis=0) * size * untried
        if excess.max() < _WHOLE or search.is_over() or cost - search.bound < search.goal * cost:
            break
        untried[unit := excess.argmax()] = False
        is_out = (size >= size[unit]) & (x[:, layout["online"]] < 0.5) & (relaxed < 0.5)
        is_out[:, unit] = relaxed[:, unit] < _NEARLY_ON
        held = np.where(layout.row(online=is_out)[small.places], 0.0, np.nan)
        cutoff = cost - _LEAST_GAIN * abs(cost)
        found = _descend(search, small, held, search.seconds_left(), cutoff)
        if found.x is not None and found.bound < cutoff and search.seconds_left() > 0:
            cost, x = found.bound, found.x
    search.offer(x[:, layout.switches])


def _descend(
    search: Search, relaxation: Relaxation, held: np.ndarray, seconds: float, cutoff: float = np.inf
) -> Relaxed:
    """From the statuses that are `held`. The last LP's are whole, unless time ran out or it
    reached the `cutoff`."""
    layout, hurry_at = search.window.layout, search.seconds_left() - seconds
    slow = np.isin(relaxation.places[1], layout["online"][layout.slow])
    # A large grid's cuts close in slowly, and it gets no last rounds.
    step_rounds = 2 if search.problem.is_large else 1
    held, chosen, found, rounds = held.copy(), np.zeros(0, dtype=int), Relaxed(np.inf), step_rounds
    while search.seconds_left() > 0:
        relaxation.hold(held)
        before, found = (
            found.bound,
            relaxation.solve(rounds, _PRECISION, search.seconds_left, cutoff),
        )
        stopped = chosen[held[chosen] == 0]
        if len(stopped) and found.bound - before > _LEAP * abs(before):
            held[stopped[:-1]], held[stopped[-1]], chosen = np.nan, 1.0, stopped[-1:]
            found = found._replace(bound=before)
            continue
        if found.x is None and len(chosen):
            # Step back, and send the first of the last choices the other way.
            held[chosen[0]], held[chosen[1:]], chosen = 1 - held[chosen[0]], np.nan, chosen[:0]
            continue
        if found.x is None or found.bound >= cutoff:
            break
        values = relaxation.integers(found.x)
        is_open = (np.abs(values - values.round()) > _WHOLE) & relaxation.is_status
        if not is_open.any():
            if found.converged or rounds > 1:
                break
            rounds = _LAST_ROUNDS
        elif search.seconds_left() < hurry_at:
            chosen = np.flatnonzero(is_open)
            held[(values > _WHOLE) & relaxation.is_status] = 1.0
        else:
            first = np.flatnonzero(is_open & slow if (is_open & slow).any() else is_open)
            nearest = first[np.argsort(np.minimum(_UPWARDS * values[first], 1 - values[first]))]
            chosen, rounds = nearest[: int(np.ceil(_FIXED_A_STEP * len(first)))], step_rounds
            held[chosen] = _UPWARDS * values[chosen] > 1 - values[chosen]
    return found
