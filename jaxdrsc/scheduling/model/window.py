"""One horizon's data as numbers: its tree, its starting state and the bounds that follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.state import State
from jaxdrsc.scheduling.model.tree import Tree
from jaxdrsc.study.availability import must_run_hours, unavailable_hours
from jaxdrsc.study.units import column


@dataclass(frozen=True, eq=False)
class Window:
    layout: Layout
    tree: Tree
    state: State

    @cached_property
    def weight(self) -> np.ndarray:
        """Each node's share of the mean cost per hour."""
        return self.tree.probability / self.tree.probability.sum()

    @cached_property
    def capacity_mw(self) -> np.ndarray:
        study = self.layout.study
        return self.tree.availability[:, study.is_source] * column(study.sources, "p_max_mw")

    @cached_property
    def wind(self) -> np.ndarray:
        """The available w of each group."""
        study = self.layout.study
        leaders = study.group_capacity_mw.argmax(axis=1)
        return self.tree.availability[:, ~study.is_source][:, leaders]

    @cached_property
    def reserve_mw(self) -> np.ndarray:
        settings = self.layout.study.settings.schedule
        return settings.reserve_mw + settings.reserve_fraction * self.tree.demand_mw

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds on the whole matrix of decisions."""
        layout, state, tree = self.layout, self.state, self.tree
        sources, slow, free = layout.study.sources, layout.slow, np.isnan(state.online)
        least, most = column(sources, "p_min_mw"), column(sources, "p_max_mw")
        minimum_h = np.where(
            state.online == 1, *(column(sources, f"min_{s}_h") for s in ("up", "down"))
        )
        held = tree.depth[:, None] < minimum_h - state.held_h
        study = layout.study
        out = np.column_stack([unavailable_hours(unit, study.profiles) for unit in sources])
        required = np.column_stack([must_run_hours(unit, study.profiles) for unit in sources])
        # An outage ends the run that the window inherits, and with it that run's minimum time.
        interrupted = np.maximum.accumulate(out[tree.hour[0] : tree.hour[-1] + 1])[tree.depth]
        planned = self._planned_starts()[:, slow]
        may_switch = ~((tree.depth == 0)[:, None] & free[slow])
        lower = layout.row(
            online=required[tree.hour] | (held & (state.online == 1) & ~interrupted),
            start=planned == 1,
            demand=tree.demand_mw[:, None],
        )
        upper = layout.row(
            online=~(out[tree.hour] | (held & (state.online == 0))),
            start=may_switch & (planned != 0),
            stop=may_switch,
            power=self.capacity_mw,
            wind=self.wind,
            shed=tree.demand_mw[:, None],
            demand=tree.demand_mw[:, None],
            products=np.ones(layout.products),
        )

        def before(status: np.ndarray, power: np.ndarray) -> np.ndarray:
            known = ~np.isnan(state.power_mw)
            return layout.row(online=status, power=np.where(known, state.power_mw, status * power))

        return (
            np.vstack([before(np.where(free, 0.0, state.online), least), lower]),
            np.vstack([before(np.where(free, 1.0, state.online), most), upper]),
        )

    def _planned_starts(self) -> np.ndarray:
        """1 or 0 where a start was settled before this window, and NaN where it is still open."""
        depth, planned = self.tree.depth, self.state.planned_starts
        notice = column(self.layout.study.sources, "startup_time_h")
        table = np.full((depth[-1] + 1, len(notice)), np.nan)
        table[: len(planned)] = planned[: len(table)]
        return np.where(depth[:, None] < notice, table[depth], np.nan)
