"""Which outages an AC dispatch must hold in its program: those after which its flow fails."""

from collections.abc import Callable, Iterable

import numpy as np

from jaxdrsc.powerflow.hours import TOLERANCE_MVA, TOLERANCE_PU, Flow, Flows
from jaxdrsc.scheduling.ac.program import State
from jaxdrsc.study.outages import Outage

# A period gains so many outages at a time, since one cure often serves many.
_WORST = 3
# A flow fails once it has used this share of the audit's tolerances.
_SHARE = 0.3
# A node with a narrower range of Mvar than this holds no voltage worth keeping.
_NO_RANGE_MVAR = 1e-2


def failing_states(
    flows: Flows,
    period: int,
    watched: dict[Outage, set[int]],
    seconds_left: Callable[[], float],
) -> list[tuple[State, np.ndarray]] | None:
    """The worst few, each with voltages to start from. None if that could not be found out.

    The outages that have failed before are `watched`, and the rest wait until those pass. Each has
    the periods in which a dispatch held it, and there it is held again as soon as it fails.
    """
    if (before := flows.intact(period)) is None:
        return None
    listed = flows.outages_in(period)
    for is_watched in (True, False):
        found = {}
        for outage in (outage for outage in listed if (outage in watched) == is_watched):
            if seconds_left() <= 0:
                return None
            flow = flows.after(period, outage, before)
            if (excess := _excess(flows, flow)) > _SHARE:
                found[outage] = excess, flow
        if found:
            for rank, outage in enumerate(sorted(found, key=lambda outage: -found[outage][0])):
                watched.setdefault(outage, set()).update([period] * (rank < _WORST))
            held = (outage for outage in found if period in watched[outage])
            return [_state(flows, period, one, before, found[one][1]) for one in held]
    return []


def _excess(flows: Flows, flow: Flow | None) -> float:
    """In multiples of the audit's tolerances."""
    if flow is None:
        return np.inf
    overload = flow.overload_mva.max(initial=0) * flows.study.settings.schedule.line_limits
    return max(flow.beyond_pu.max() / TOLERANCE_PU, overload / TOLERANCE_MVA)


def _state(
    flows: Flows, period: int, outage: Outage, before: Flow, after: Flow | None
) -> tuple[State, np.ndarray]:
    """Without a flow after it, every node is first asked to hold its voltage."""
    sites, stays = flows.sites, flows.sites.staying(outage)
    grid, takes_up = sites.after(outage, sites.switched), flows.takes_up(period, stays)
    serves = sites.serves(takes_up, flows.load_shares[period] * grid.is_live)
    low, high = (side[period] * stays for side in flows.mvar_ranges)
    holds = (high - low) @ sites.gather > _NO_RANGE_MVAR
    side = np.where(holds, after.solved.side if after else 0, np.nan)
    assert flows.record.settings is not None
    ratios, voltage = grid.ratios(flows.record.settings[period]), (after or before).voltage_pu
    sag = np.abs(voltage / before.voltage_pu)[grid.host[grid.size :]]
    state = State(period, grid, outage, takes_up @ sites.gather + serves, side, ratios, sag)
    return state, grid.extended(voltage, ratios)


def with_other_sides(
    states: Iterable[State],
    voltage: np.ndarray,
    mvar: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> list[State]:
    """A node that holds its voltage with all its Mvar may let it go, and one that has let it go
    and is still at its set point may hold it. The arrays have a row for each state."""
    changed = []
    for row, state in enumerate(states):
        if len(side := state.side):
            size = np.abs(voltage[[row, state.period], : len(side)])
            is_high, is_low = mvar[row] > high[row] - 1e-3, mvar[row] < low[row] + 1e-3
            returns = (np.abs(side) == 1) & (np.abs(size[0] - size[1]) < 1e-6)
            side = np.select(
                [(side == 0) & is_high, (side == 0) & is_low, returns], [1, -1, 0], side
            )
        changed.append(state._replace(side=side))
    return changed
