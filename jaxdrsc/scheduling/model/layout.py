"""The decisions as one matrix: a row for the hour before, then a row for each node."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.thermal import (
    Flexibility,
    Kinks,
    WarmStarts,
    flexibility,
    kinks,
    warm_starts,
)
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points
from jaxdrsc.study.record import Record
from jaxdrsc.study.tree import Tree
from jaxdrsc.study.units import Unit, column

# Solvers' tolerances are absolute, so they see every study as if a typical MWh cost this much.
TYPICAL_PRICE = 50.0
_DEAREST_SHEDDING = 2e4 * TYPICAL_PRICE
_IDLE_MW = 1e-7


@dataclass(frozen=True, eq=False)
class Layout:
    """Column numbers. `power` is the sources' in MW, and `wind` each group's w.

    `need` is the strength that each block of gfl units needs, as a fraction of that at full output.
    It is `wind` itself where that need is in proportion to output.

    `above` is the output above each kink of a cost curve, `warm` each kind of warm start, and
    `supply` the other units' MW. `charging`, `charge` and `level` are for storage, and
    `lacking` is what a store misses of its last level at the end of a rolling window.
    `forward` and `backward` are what enters each link at its start and at its end. After the
    stores, `charging` says which links run backwards. A terminal's own column is what passes it.
    `trade` is what a link pays whose price varies, in MWh at its highest price.
    `shed` and `demand` have a column for each island.
    `demand` is fixed by its bounds. It is a column so that its reduced cost is the energy price.
    `cones` holds a user's cones, as `OwnCones` arranges them. A window's bounds do not apply to it.
    """

    study: Study
    products: int = 0

    @cached_property
    def slow(self) -> np.ndarray:
        """The sources that link hours. Only these need `start` and `stop` columns."""
        return np.flatnonzero([_links_hours(unit) for unit in self.study.sources])

    @cached_property
    def traded(self) -> np.ndarray:
        """The links whose price varies."""
        return np.flatnonzero([bool(link.price_profile) for link in self.study.links.each])

    @cached_property
    def flexibility(self) -> Flexibility:
        return flexibility(self.study.sources)

    @cached_property
    def limited(self) -> np.ndarray:
        """The sources that cannot start to, or stop from, their full output."""
        f = self.flexibility
        return np.flatnonzero(np.minimum(f.start, f.stop) < f.most)

    @cached_property
    def kinks(self) -> Kinks:
        return kinks(self.study.sources)

    @cached_property
    def warm_starts(self) -> WarmStarts:
        return warm_starts(
            self.study.sources, self.study.settings.schedule.window_h or self.study.hours
        )

    @cached_property
    def cone_sizes(self) -> np.ndarray:
        """The number of arguments of each of a user's cones that a node has a place for, sorted.

        A window may end in any hour that a cone's part spans, and the cone then stands there.
        """
        counts: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(self.study.hours, dtype=int))
        for conic in filter(None, (rows.conic for rows in self.study.own_rows.values())):
            for head in np.flatnonzero(conic.arguments > 0):
                counts[conic.arguments[head]][conic.first[head] : conic.last[head] + 1] += 1
        return np.sort([size for size in counts for _ in range(counts[size].max())]).astype(int)

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        study, plan = self.study, self.study.settings.schedule
        sources, slow, stores = len(study.sources), len(self.slow), len(study.stores)
        sizes = {
            "online": sources,
            "charging": stores + len(study.links.each),
            "start": slow,
            "stop": slow,
            "warm": len(self.warm_starts.source),
            "power": sources,
            "reserve": sources * (plan.has_reserve and plan.reserve_respects_ramps),
            "above": len(self.kinks.source),
            "wind": len(study.groups),
            **({} if self.needs_are_output else {"need": len(study.needs.blocks)}),
            "supply": len(study.others),
            "charge": stores,
            "level": stores,
            "lacking": stores * (plan.window_h is not None),
            "forward": len(study.links.each),
            "backward": len(study.links.each),
            "trade": len(self.traded),
            "shed": study.network.islands,
            "demand": study.network.islands,
            "products": self.products,
            "cones": int((2 * self.cone_sizes - 1).sum()),
        }
        ends = np.cumsum(list(sizes.values()))
        columns = {
            name: np.arange(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)
        }
        return {"need": columns["wind"]} | columns

    @property
    def needs_are_output(self) -> bool:
        return self.study.needs.follows_output and self.study.need_margins is None

    @cached_property
    def group_of_block(self) -> np.ndarray:
        return (
            self.study.group_capacity_mw.argmax(axis=0)[self.study.needs.capacity_mw.argmax(axis=1)]
            if self.study.farms
            else np.zeros(0, dtype=int)
        )

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    @cached_property
    def switches(self) -> np.ndarray:
        """The columns that must be whole. A *commitment* gives them a row for each node."""
        return np.append(self["online"], self["charging"])

    def commitment(self, online: np.ndarray, power_mw: np.ndarray) -> np.ndarray:
        """From all units' statuses and outputs."""
        is_store = column(self.study.units, "energy_mwh") > 0
        flow_mw, most_mw = self.study.links.flow_mw(power_mw), self.study.links.pairs("most_mw")
        draws = power_mw[:, is_store] < 0, (flow_mw < 0) | (most_mw[0] == 0)
        return np.hstack([online[:, self.study.is_source], *draws]).astype(float)

    @cached_property
    def width(self) -> int:
        return int(max(block.max(initial=0) for block in self.columns.values())) + 1

    def row(self, **blocks: Any) -> np.ndarray:
        """Weights over the columns, zero outside the named blocks. Leading axes are kept."""
        leading = np.broadcast_shapes(*(np.shape(block)[:-1] for block in blocks.values()))
        weights = np.zeros((*leading, self.width))
        for name, block in blocks.items():
            weights[..., self[name]] = block
        return weights

    @cached_property
    def cost(self) -> np.ndarray:
        study = self.study
        steady = np.where(
            np.isin(range(len(study.links.each)), self.traded), 0, study.link_prices[0]
        )
        forward, backward = steady * study.links.pairs("priced")
        highest = np.abs(study.link_prices[:, self.traded]).max(axis=0)
        return self.row(
            forward=forward,
            backward=backward,
            trade=np.where(highest > 0, highest, 1.0),
            lacking=self._worth_of_stored_energy()[: len(self["lacking"])],
            online=column(study.sources, "no_load_cost"),
            start=column(study.sources, "startup_cost")[self.slow],
            stop=column(study.sources, "shutdown_cost")[self.slow],
            warm=-self.warm_starts.saving,
            power=column(study.sources, "marginal_cost"),
            above=self.kinks.extra_price,
            supply=column(study.others, "marginal_cost"),
            wind=study.group_capacity_mw @ column(study.farms, "marginal_cost"),
            shed=[study.settings.schedule.shed_cost],
        )

    def _worth_of_stored_energy(self) -> np.ndarray:
        """Enough to charge from the dearest unit, and too little to shed demand for."""
        study, shed_cost = self.study, self.study.settings.schedule.shed_cost
        price = column(study.units, "marginal_cost") + column(study.units, "no_load_cost").clip(
            0
        ) / column(study.units, "p_max_mw").clip(1)
        price[study.is_source] += np.bincount(
            self.kinks.source, self.kinks.extra_price, len(study.sources)
        )
        price = np.append(price, study.link_prices / study.links.column("efficiency"))
        dearest = 1.01 * price.max() if price.max() > 0 else shed_cost / 200
        charge, discharge = (
            column(study.stores, f"{way}_efficiency") for way in ("charge", "discharge")
        )
        return np.minimum(dearest / charge, shed_cost * discharge / 2)

    @cached_property
    def cost_unit(self) -> float:
        """The currency that 1 stands for in a solver's objective."""
        units = self.study.units
        fixed = np.abs(column(units, "no_load_cost")) + column(units, "startup_cost") / 24
        price = np.abs(column(units, "marginal_cost")) + fixed / column(units, "p_max_mw").clip(1)
        typical = np.median(price[price > 0]) if price.any() else self.cost[self["shed"][0]] / 200
        return float(typical) / TYPICAL_PRICE

    @cached_property
    def scaled_cost(self) -> np.ndarray:
        """In `cost_unit`, and rounded so that another currency gives the very same numbers."""
        return np.array([float(f"{cost:.12g}") for cost in self.cost / self.cost_unit])

    @cached_property
    def capped_cost(self) -> np.ndarray:
        """`scaled_cost` with shedding no dearer than a cone or MIP solver can resolve.

        Cheaper shedding is a relaxation, so their bounds stay valid.
        """
        cost = self.scaled_cost.copy()
        cost[self["shed"]] = np.minimum(cost[self["shed"]], _DEAREST_SHEDDING)
        return cost

    @cached_property
    def output(self) -> sp.csr_array:
        """Decisions by units: x @ output is each unit's power in file order, less what it draws."""
        links = self.study.links
        output = sp.lil_array(self.infeed @ sp.diags_array(1.0 * ~self.study.is_terminal))
        for i, link in enumerate(links.each):
            for place, is_start in ((links.start[i], True), (links.end[i], False)):
                if place >= 0:
                    output[[self["forward"][i], self["backward"][i]], place] = link.given(is_start)
        return sp.csr_array(output)

    @cached_property
    def infeed(self) -> sp.csr_array:
        """As `output`, but for a terminal it is what passes, whichever way."""
        study = self.study
        kinds = np.array([unit.kind for unit in study.units])
        group, farm = np.nonzero(study.group_capacity_mw)
        blocks: list[tuple[Any, Any, Any]] = [
            (self["power"], np.flatnonzero(study.is_source), 1.0),
            (
                self["wind"][group],
                np.flatnonzero(study.is_farm)[farm],
                study.group_capacity_mw[group, farm],
            ),
            (self["supply"], np.flatnonzero(kinds == "other"), 1.0),
            (self["charge"], np.flatnonzero(column(study.units, "energy_mwh")), -1.0),
        ]
        rows, units, mw = np.hstack([np.broadcast_arrays(*block) for block in blocks])
        return sp.csr_array((mw, (rows.astype(int), units.astype(int))), (self.width, len(kinds)))

    @cached_property
    def discharge(self) -> sp.csr_array:
        """Decisions by stores: the MW that each gives."""
        return self.output[:, np.flatnonzero(column(self.study.units, "energy_mwh"))].maximum(0)

    def points(self, x: np.ndarray) -> Points:
        """What a stability index sees of each row."""
        return self.study.needs.points(x[:, self["online"]], x[:, self["need"]])

    def record(self, tree: Tree, x: np.ndarray) -> Record:
        """Only a source has a status. The other units are always shown online."""
        online = np.ones((len(tree), len(self.study.units)), dtype=int)
        online[:, self.study.is_source] = x[:, self["online"]]
        return Record(*tree.arrays, online, self.output_mw(x), need=x[:, self["need"]])

    def output_mw(self, x: np.ndarray) -> np.ndarray:
        return x @ self.output

    def does_both(self, x: np.ndarray) -> np.ndarray:
        """Nodes by stores and links: whether one goes both ways, as only a relaxation can."""
        given = np.hstack([x @ self.discharge, x[:, self["forward"]]])
        return np.minimum(self._drawn(x), given) > _IDLE_MW

    def _drawn(self, x: np.ndarray) -> np.ndarray:
        return x[:, np.append(self["charge"], self["backward"])]

    def with_modes(self, x: np.ndarray) -> np.ndarray:
        """`x` with `charging` whole wherever a store or a link goes only one way."""
        if not len(self["charging"]):
            return x
        x, is_charging = x.copy(), self._drawn(x) > _IDLE_MW
        is_charging[:, len(self.study.stores) :] |= self.study.links.pairs("most_mw")[0] == 0
        x[:, self["charging"]] = np.where(self.does_both(x), x[:, self["charging"]], is_charging)
        return x


def _links_hours(unit: Unit) -> bool:
    timed = max(unit.min_up_h, unit.min_down_h) > 1 or unit.startup_time_h > 0
    ramps = (unit.ramp_mw_per_h, unit.ramp_up_mw_per_h, unit.ramp_down_mw_per_h)
    is_limited = any(mw is not None for mw in (*ramps, unit.start_limit_mw, unit.stop_limit_mw))
    return timed or unit.startup_cost > 0 or unit.shutdown_cost > 0 or is_limited
