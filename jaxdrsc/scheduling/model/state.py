"""What the sources bring into a window from the hours before it."""

from dataclasses import dataclass, field

import numpy as np

from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.own_constraints import with_hours_run
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import column


@dataclass(frozen=True, eq=False)
class State:
    """One entry for each source, NaN where nothing is known.

    `held_h` counts the hours in the present status. `planned_starts` is (hours, sources): the
    starts last planned from this window's first hour on, which bind within the start-up time.
    `spare_mw` is the reserve that each could hold in the hour before, which a stop would lessen.
    `level_mwh` has an entry for each store. For a user's constraints, `past` has a row of
    what they read for each hour so far.
    """

    online: np.ndarray
    held_h: np.ndarray
    power_mw: np.ndarray
    planned_starts: np.ndarray
    spare_mw: np.ndarray
    reserve_needed_mw: float
    level_mwh: np.ndarray
    past: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def after(
        self, layout: Layout, path: np.ndarray, hours: int, spare_mw: np.ndarray, needed_mw: float
    ) -> "State":
        """The state once the first `hours` of a planned path of decisions have been run."""
        online, last = path[:, layout["online"]], path[hours - 1]
        before = np.where(np.isnan(self.online), online[0], self.online)
        changes = np.diff(online, axis=0, prepend=before[None])
        held = np.where(np.isnan(self.held_h), np.inf, self.held_h)
        for change in changes[:hours]:
            held = np.where(change == 0, held + 1, 1)
        starts = (changes[hours:] > 0).astype(float)
        return State(
            online[hours - 1],
            held,
            last[layout["power"]],
            starts,
            spare_mw,
            needed_mw,
            last[layout["level"]],
            with_hours_run(layout, self.past, path[:hours]),
        )


def initial_state(study: Study) -> State:
    """A source with `initial_h` has no start under way. One without it is free in hour 0."""
    hours = column(study.sources, "initial_h")
    known = np.where(np.isnan(hours), np.nan, 0.0)
    notice = int(column(study.sources, "startup_time_h").max())
    starts = np.tile(known, (min(notice, len(study.profiles.demand_mw)), 1))
    power, level = column(study.sources, "initial_mw"), column(study.stores, "initial_mwh")
    return State(
        known + (hours > 0), np.abs(hours), power, starts, np.zeros(len(hours)), 0.0, level
    )
