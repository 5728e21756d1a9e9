"""One horizon's data as numbers: its tree, its starting state and the bounds that follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.state import State
from jaxdrsc.study.availability import must_run_hours, unavailable_hours
from jaxdrsc.study.converters.connection import connection_terms
from jaxdrsc.study.demand import fixed_reserve_mw
from jaxdrsc.study.tree import Tree
from jaxdrsc.study.units import column


@dataclass(frozen=True, eq=False)
class Window:
    """`losses_mw`, by node and island, are added to the demand."""

    layout: Layout
    tree: Tree
    state: State
    losses_mw: np.ndarray | float = 0.0

    @cached_property
    def demand_mw(self) -> np.ndarray:
        """Nodes by islands."""
        return self.tree.island_demand_mw(self.layout.study) + self.losses_mw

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
        return self._by_block(self.tree.availability)["wind"]

    @cached_property
    def need_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes by blocks: the need with no output, and its rise with the group's w."""
        study, first = self.layout.study, self.layout.study.needs.capacity_mw.argmax(axis=1)
        fixed_mw, per_mw = connection_terms(study.farms, self.tree.availability[:, study.is_farm])
        share = study.needs.idle_share
        terms = share * fixed_mw / column(study.farms, "p_max_mw"), 1 + share * (per_mw - 1)
        margin = 1.0 if study.need_margins is None else study.need_margins[self.tree.hour, None]
        return margin * terms[0][:, first], margin * terms[1][:, first]

    def need(self, wind: np.ndarray) -> np.ndarray:
        """Of each block, for each node's w."""
        at_rest, per_wind = self.need_terms
        return at_rest + per_wind * wind[:, self.layout.group_of_block]

    def _by_block(self, factors: np.ndarray) -> dict[str, np.ndarray]:
        """Capacity factors of all units, as values of the blocks that hold their output."""
        study = self.layout.study
        mw = factors * column(study.units, "p_max_mw")
        first = [[f.group for f in study.farms].index(g) for g in study.groups]
        return {
            "power": mw[:, study.is_source],
            "wind": factors[:, study.is_farm][:, first],
            "supply": mw[:, ~study.is_source & ~study.is_farm],
        }

    @cached_property
    def fixed_reserve_mw(self) -> np.ndarray:
        study = self.layout.study
        return fixed_reserve_mw(study.settings.schedule, study.profiles)[self.tree.hour]

    @cached_property
    def reserve_mw(self) -> np.ndarray:
        settings = self.layout.study.settings.schedule
        return self.fixed_reserve_mw + settings.reserve_fraction * self.demand_mw.sum(axis=1)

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
        links, stores = study.links, np.ones(len(study.stores))
        available, most_flow = tree.availability[:, links.end], links.pairs("most_mw")
        least_flow, traded_mw = links.pairs("least_mw"), most_flow.max(axis=0)[layout.traded]
        lower = layout.row(
            charging=np.append(0 * stores, most_flow[0] == 0),
            forward=available * least_flow[0],
            backward=available * least_flow[1],
            trade=-traded_mw,
            online=required[tree.hour] | (held & (state.online == 1) & ~interrupted),
            start=planned == 1,
            level=self._least_level_mwh,
            **self._by_block(
                np.minimum(study.profiles.least(study.units)[tree.hour], tree.availability)
            ),
            demand=self.demand_mw,
        )
        upper = layout.row(
            online=~(out[tree.hour] | (held & (state.online == 0))),
            start=may_switch & (planned != 0),
            stop=may_switch,
            warm=self._warm_starts(),
            **self._by_block(tree.availability),
            reserve=self.capacity_mw[:, : len(layout["reserve"])],
            above=most[layout.kinks.source] - layout.kinks.mw,
            charging=np.append(stores, most_flow[1] > 0),
            forward=available * most_flow[0],
            backward=available * most_flow[1],
            trade=traded_mw,
            charge=self._most_charge_mw,
            level=column(study.stores, "energy_mwh"),
            lacking=self.wanted_mwh[:, : len(layout["lacking"])],
            shed=self.demand_mw.clip(0) * study.settings.schedule.allow_shedding,
            demand=self.demand_mw,
            products=np.ones(layout.products),
        )
        if not layout.needs_are_output:
            upper[:, layout["need"]] = np.maximum(self.need(self.wind), self.need_terms[0])
            upper[:, layout["products"]] = max(upper[:, layout["need"]].max(), 1.0)

        def before(status: np.ndarray, power: np.ndarray, spare: np.ndarray) -> np.ndarray:
            known = ~np.isnan(state.power_mw)
            power = np.where(known, state.power_mw, status * power)
            reserve = spare[: len(layout["reserve"])]
            return layout.row(online=status, power=power, reserve=reserve, level=state.level_mwh)

        return (
            np.vstack(
                [before(np.where(free, 0.0, state.online), least, 0 * state.spare_mw), lower]
            ),
            np.vstack([before(np.where(free, 1.0, state.online), most, state.spare_mw), upper]),
        )

    @cached_property
    def _most_charge_mw(self) -> np.ndarray:
        units = self.layout.study.units
        return (self.tree.availability * column(units, "charge_mw"))[
            :, column(units, "energy_mwh") > 0
        ]

    @property
    def _least_level_mwh(self) -> np.ndarray:
        """From any lower level, the hours after the window could not charge a store to its last."""
        study, hour = self.layout.study, self.tree.hour
        final_mwh = column(study.stores, "final_mwh")
        is_store = column(study.units, "energy_mwh") > 0
        least = np.outer(hour == study.hours - 1, final_mwh)
        if study.stores and len(later := np.arange(hour[-1] + 1, study.hours)):
            available = study.profiles.availability(study.units)[later]
            supply_mw = available * column(study.units, "p_max_mw")
            spare_mw = supply_mw.sum(axis=1, keepdims=True) - supply_mw
            if not study.settings.schedule.allow_shedding:
                spare_mw -= study.profiles.demand_mw[later, None]
            charge_mw = np.minimum(available * column(study.units, "charge_mw"), spare_mw.clip(0))
            gain = charge_mw[:, is_store].sum(axis=0) * column(study.stores, "charge_efficiency")
            least[self.tree.leaves] = (final_mwh - gain).clip(0)
        return least

    @cached_property
    def wanted_mwh(self) -> np.ndarray:
        """A window that ends before the study does aims at the last level, to spare its stores."""
        study, tree = self.layout.study, self.tree
        is_end = (tree.depth == tree.depth[-1]) & (tree.hour < study.hours - 1)
        return np.outer(is_end, column(study.stores, "final_mwh"))

    def state_after(self, x: np.ndarray, hours: int) -> State:
        """The state once the first `hours` of these decisions have been run."""
        layout, f, node = self.layout, self.layout.flexibility, self.tree.central[hours - 1]
        path = x[self.tree.central]
        online, power = (
            np.vstack([before, path[:hours, layout[name]]])[-2:]
            for name, before in (("online", self.state.online), ("power", self.state.power_mw))
        )
        reach = np.where(online[0] == 0, f.start, power[0] + f.up)
        spare = (online[1] * np.fmin(reach, self.capacity_mw[node]) - power[1]).clip(0)
        spare *= [unit.kind == "sg" for unit in layout.study.sources]
        return self.state.after(layout, path, hours, spare, min(self.reserve_mw[node], spare.sum()))

    def _warm_starts(self) -> np.ndarray:
        """Which kinds of warm start can happen at each node."""
        (source, off_h, _) = self.layout.warm_starts
        state = self.state
        depth = self.tree.depth[:, None]
        inherited = (state.online[source] == 0) & (state.held_h[source] + depth < -off_h)
        return np.where(off_h < 0, inherited, depth >= off_h)

    def _planned_starts(self) -> np.ndarray:
        """1 or 0 where a start was settled before this window, and NaN where it is still open."""
        depth, planned = self.tree.depth, self.state.planned_starts
        notice = column(self.layout.study.sources, "startup_time_h")
        table = np.full((depth[-1] + 1, len(notice)), np.nan)
        table[: len(planned)] = planned[: len(table)]
        return np.where(depth[:, None] < notice, table[depth], np.nan)
