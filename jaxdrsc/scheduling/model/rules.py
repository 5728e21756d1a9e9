"""The rules that operators publish, as cuts: fault level, inertia, RoCoF and inverters' share."""

import numpy as np

from jaxdrsc.scheduling.model.cuts import RULES, Cuts, joined, no_cuts, tags
from jaxdrsc.scheduling.model.fault_level import FaultLevel
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.modes import Shapes
from jaxdrsc.study.units import column

_NEAR = 0.01
_LARGEST_INFEEDS = 4


class Rules:
    """Each method has the name of its setting. If `shapes` is set, it collects the modes."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.study, self.given = layout, layout.study, layout.study.settings.rules
        self.in_force = self.given.in_force
        self.shapes: Shapes | None = None
        self._fault_level = FaultLevel(layout) if self.given.fault_level_mva else None

    def cuts(self, x: np.ndarray, precision: float) -> Cuts:
        """Those that `x` breaks or comes near."""
        found = [getattr(self, rule)(x, precision) for rule in self.in_force]
        cuts = joined([no_cuts(self.layout.width), *found])
        return cuts.where(cuts.shortfall(x) > -_NEAR)

    def fault_level_mva(self, x: np.ndarray, precision: float) -> Cuts:
        assert self._fault_level is not None
        return self._fault_level.cuts(x, precision, self.shapes)

    def inertia_mws(self, x: np.ndarray, precision: float) -> Cuts:
        """Σ u·H ≥ the least inertia."""
        weights = self.layout.row(online=self._inertia / self.given.inertia_mws)
        return _at_each_node(x, weights, 1.0, "inertia_mws")

    def rocof_hz_per_s(self, x: np.ndarray, precision: float) -> Cuts:
        """f₀·P_i ≤ 2·RoCoF·(Σ u·H − u_i·H_i), for the units i that come nearest."""
        layout, own = self.layout, np.zeros(len(self.study.units))
        assert self.given.rocof_hz_per_s and self.given.frequency_hz
        per_mws = 2 * self.given.rocof_hz_per_s / self.given.frequency_hz
        own[self.study.is_source] = self._inertia
        status = np.zeros((len(x), len(own)))
        status[:, self.study.is_source] = x[:, layout["online"]]
        loss = layout.output_mw(x) + per_mws * status * own
        unit = np.argsort(-loss, axis=1)[:, :_LARGEST_INFEEDS].ravel()
        node = np.arange(len(x)).repeat(len(unit) // len(x))
        others = self._inertia * (np.flatnonzero(self.study.is_source) != unit[:, None])
        weights = layout.row(online=per_mws * others) - layout.output[:, unit].T.toarray()
        size = column(self.study.units, "p_max_mw")[unit].clip(1)
        kind = RULES["rocof_hz_per_s"]
        return Cuts(node, weights / size[:, None], np.zeros(len(node)), tags(kind, unit))

    def non_synchronous_share(self, x: np.ndarray, precision: float) -> Cuts:
        """What all but synchronous machines give ≤ share × what all units give."""
        is_inverter = np.array([unit.kind != "sg" for unit in self.study.units])
        weights = self.layout.output.maximum(0) @ (self.given.non_synchronous_share - is_inverter)
        return _at_each_node(x, weights / self._typical_mw, 0.0, "non_synchronous_share")

    def may_hold(self, online: np.ndarray) -> np.ndarray:
        """False for each commitment that breaks a rule on statuses alone."""
        holds = online @ self._inertia >= (self.given.inertia_mws or 0.0) * (1 - 1e-7)
        if self._fault_level and holds.any():
            holds[holds] = self._fault_level.may_hold(online[holds])
        return holds

    def most_mw(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each commitment, the most that RoCoF lets each source give, and any other unit."""
        if not (self.given.rocof_hz_per_s and self.given.frequency_hz):
            return np.full(online.shape, np.inf), np.full(len(online), np.inf)
        allowed = online * self._inertia * 2 * self.given.rocof_hz_per_s / self.given.frequency_hz
        return allowed.sum(axis=1, keepdims=True) - allowed, allowed.sum(axis=1)

    def tightening(self, cuts: Cuts, x: np.ndarray) -> np.ndarray:
        """How much each cut's least rises as its rule gets stricter by one of the rule's units.

        That is an MVA at each of the buses, an MWs, a Hz/s, or a percentage point.
        """
        given, x, rate = self.given, x[cuts.node], np.zeros(len(cuts.node))
        if given.fault_level_mva:
            rows = cuts.kind == RULES["fault_level_mva"]
            rate[rows] = 1 / np.array(list(given.fault_level_mva.values()))[cuts.number[rows]]
        if given.inertia_mws:
            rate[cuts.kind == RULES["inertia_mws"]] = 1 / given.inertia_mws
        if given.rocof_hz_per_s:
            rows = cuts.kind == RULES["rocof_hz_per_s"]
            allowed = (cuts.weights * x)[rows][:, self.layout["online"]].sum(axis=1)
            rate[rows] = allowed / given.rocof_hz_per_s
        rows = cuts.kind == RULES["non_synchronous_share"]
        rate[rows] = (x[rows] @ self.layout.output.maximum(0)).sum(axis=1) / self._typical_mw / 100
        return rate

    @property
    def _inertia(self) -> np.ndarray:
        return column(self.study.sources, "inertia_mws")

    @property
    def _typical_mw(self) -> float:
        return max(float(self.study.profiles.demand_mw.mean()), 1.0)


def _at_each_node(x: np.ndarray, weights: np.ndarray, least: float, rule: str) -> Cuts:
    node = np.arange(len(x))
    return Cuts(
        node, np.tile(weights, (len(x), 1)), least + 0.0 * node, tags(RULES[rule], 0 * node)
    )
