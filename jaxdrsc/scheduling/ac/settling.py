"""An AC dispatch with its shunts and taps on their steps, and its flows held after outages."""

from collections.abc import Callable

import numpy as np

from jaxdrsc.powerflow.hours import Flows
from jaxdrsc.scheduling.ac.outages import failing_states, with_other_sides
from jaxdrsc.scheduling.ac.program import State
from jaxdrsc.scheduling.ac.relaxation import AcRelaxation
from jaxdrsc.scheduling.ac.steps import best_step, rounded, stages
from jaxdrsc.scheduling.search.dispatch import Dispatch, dispatch
from jaxdrsc.study.outages import Outage

_MOST_SOLVES = 40
# Repairs go on while so many of them leave at most this share of what was missed.
_PATIENCE, _PROGRESS = 2, 0.8


class Settling:
    """A dispatch first has smooth controls and no outage. It then gains the outages that fail, and
    has its controls held at their steps, until a solution needs neither."""

    def __init__(
        self,
        relaxation: AcRelaxation,
        commitment: np.ndarray,
        watched: dict[Outage, set[int]],
        seconds_left: Callable[[], float],
    ) -> None:
        self._relaxation, self._commitment = relaxation, commitment
        self._watched, self._seconds_left = watched, seconds_left
        self._stages = list(stages(relaxation.grid))
        self._tried: list[set[bytes]] = [set() for _ in commitment]
        self._secure: dict[int, np.ndarray] = {}

    def __call__(self) -> Dispatch | None:
        relaxation, missed = self._relaxation, [np.inf] * _PATIENCE
        given = relaxation.problem, self._commitment, self._seconds_left, relaxation.first_clearance
        for _ in range(_MOST_SOLVES):
            if (run := dispatch(*given, relaxation=relaxation)) is None:
                missed.append(
                    relaxation.violations.total.sum() if relaxation.violations else np.inf
                )
                if missed[-1] >= _PROGRESS * missed[-1 - _PATIENCE] or not self._repaired():
                    return None
                continue
            missed = [np.inf] * _PATIENCE
            if (is_secure := self._is_secure(run)) is None:
                return None
            if is_secure and not self._held_more():
                return run
        return None

    def _held_more(self) -> bool:
        """After an outage only a control that is held keeps its setting exactly, so last of all the
        smooth ones are held too."""
        relaxation, grid = self._relaxation, self._relaxation.grid
        is_free = np.isnan(relaxation.held)
        if self._stages:
            chosen = self._stages.pop(0)[None]
        else:
            chosen = np.isin(range(len(is_free)), relaxation.program.period[len(is_free) :])[
                :, None
            ]
        if not (chosen & is_free).any():
            return False
        nearest = rounded(grid, grid.settings(relaxation.voltage[: len(is_free)]))
        relaxation.rebuild(relaxation.states, np.where(chosen & is_free, nearest, relaxation.held))
        return True

    def _repaired(self) -> bool:
        """Whether a period that misses its limits has another step, or other sides, to try."""
        relaxation = self._relaxation
        if relaxation.violations is None or self._seconds_left() <= 0:
            return False
        held, slopes = relaxation.held.copy(), relaxation.control_slopes
        misses = relaxation.violations.of_network > 0
        for period in np.flatnonzero(misses):
            self._tried[period].add(held[period].tobytes())
            held[period] = best_step(
                relaxation.grid, held[period], slopes[period], self._tried[period]
            )
        states = [
            new if misses[old.period] else old
            for old, new in zip(relaxation.states, self._other_sides(), strict=True)
        ]
        before = (relaxation.held, *(state.side for state in relaxation.states))
        after = (held, *(state.side for state in states))
        if all(np.array_equal(*pair, equal_nan=True) for pair in zip(before, after, strict=True)):
            return False
        relaxation.rebuild(states, held)
        return True

    def _other_sides(self) -> list[State]:
        relaxation, program = self._relaxation, self._relaxation.program
        mvar = program.mvar(relaxation.z), *program.mvar_range(relaxation.z)
        return with_other_sides(relaxation.states, relaxation.voltage, *mvar)

    def _is_secure(self, run: Dispatch) -> bool | None:
        """If it is not, the program gains the outages that fail. It is None if unknown."""
        relaxation, layout = self._relaxation, self._relaxation.layout
        if not layout.study.settings.security.ac:
            return True
        record = relaxation.with_set_points(layout.record(relaxation.problem.window.tree, run.x))
        flows, states = Flows(layout.study, record), list(relaxation.states)
        starts: list[np.ndarray] = []
        places = {(state.period, state.outage): i for i, state in enumerate(states)}
        for period, voltage in enumerate(relaxation.voltage[: len(record)]):
            if np.array_equal(self._secure.get(period, ()), voltage):
                continue
            if (found := failing_states(flows, period, self._watched, self._seconds_left)) is None:
                return None
            self._secure[period] = voltage[: 0 if found else None]
            for state, start in found:
                if (place := places.get((period, state.outage))) is None:
                    states, starts = [*states, state], [*starts, start]
                else:
                    states[place] = state
        if is_secure := all(map(len, self._secure.values())):
            return is_secure
        relaxation.rebuild(states, relaxation.held, starts)
        return False
