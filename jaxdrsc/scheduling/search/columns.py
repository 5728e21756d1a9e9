"""A column for each commitment of each node: a much tighter form of the model, for one group.

By itself an hour is easy. Each commitment allows a known range of wind, and has a least
cost, which ramps, starts and curves can only raise. Choosing among such columns loses no
schedule, and its relaxation is almost integral.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.cuts import node_rows
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.model.rules import rules_in_force
from jaxdrsc.scheduling.model.rules.rule import Commitments
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.hourly import Hour
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.outer import mip_round
from jaxdrsc.scheduling.search.own_range import most_need
from jaxdrsc.surrogate.training import all_commitments

_MOST_SWITCHABLE = 13
_MOST_ENTRIES = 20_000_000
_FIRST_COLUMNS, _MOST_COLUMNS = 16, 100_000
# What the clearances and the proof of safety can leave open when nothing is left to search.
_RESIDUAL_GAP = 1e-3


def search_columns(search: Search) -> None:
    """Offer the cheapest few commitments of each node, then all that could still win."""
    if (columns := list_columns(search.model, search.window, search.seconds_left() / 4)) is None:
        return
    unit = search.window.layout.cost_unit
    search.prove(unit * columns.floor)
    if search.is_over():
        return
    regrets = np.sort(columns.regret[np.isfinite(columns.regret)])
    count = _FIRST_COLUMNS * len(columns.regret)
    while not search.is_over():
        offered = columns.regret <= regrets[:count][-1]
        if offered.sum() > _MOST_COLUMNS or not _solve_among(search, columns, offered):
            return
        useful = int(np.searchsorted(regrets, search.cost / unit - columns.floor, "right"))
        if useful <= offered.sum():
            if search.gap < _RESIDUAL_GAP:
                search.end()
            return
        count = useful if search.incumbent else min(8 * int(offered.sum()), useful)


def _solve_among(search: Search, columns: "Columns", offered: np.ndarray) -> bool:
    """Says whether the best schedule of these columns is now known."""
    program = columns.restrict(search.problem.capped, offered)
    beyond = columns.floor + np.min(columns.regret, where=~offered, initial=np.inf)
    while not search.is_over():
        share = 1.0 if beyond == np.inf or search.incumbent else 0.5
        solved = mip_round(search, program, search.goal, share * search.seconds_left())
        search.prove(min(solved.bound, beyond * search.window.layout.cost_unit))
        if solved.settled or not solved.finished:
            return solved.settled
    return False


@lru_cache(maxsize=2)
def _all_commitments(layout: Layout, stability: Stability) -> Commitments:
    online = all_commitments(layout.study)
    unlimited = np.full(online.shape, np.inf)
    options = Commitments(online, *stability.need_range(online), unlimited, unlimited[:, 0])
    for rule in rules_in_force(layout):
        options = rule.narrowed(options)
    return options


def list_columns(model: Model, window: Window, seconds: float = np.inf) -> "Columns | None":
    """None unless one group and the sources are all the supply, and there is something to gain."""
    study = window.layout.study
    count = len(study.switchable)
    is_simple = len(study.needs.blocks) == 1 and not (study.stores or study.others)
    is_simple &= not study.links.each
    is_few = count <= _MOST_SWITCHABLE and len(window.tree) << count <= _MOST_ENTRIES
    if not (is_simple and is_few) or model.stability.grows:
        return None
    # A rolling window may look beyond the study's hours, where a user's constraints do not apply.
    own = most_need(study, seconds) if window.tree.hour[-1] < study.hours else None
    if own is None and model.own_cones:
        return None  # the columns would rank commitments without them, which misleads the search
    is_limited = len(model.lines.rated) or model.rules or own is not None
    if model.stability.limit == -np.inf and not is_limited:
        return None
    options = _all_commitments(window.layout, model.stability)
    if own is not None:
        options = options._replace(most_need=np.minimum(options.most_need, own))
    hours = (Hour(window, node, options) for node in range(len(window.tree)))
    return Columns(window, options, np.array([hour.least_cost(model.lines) for hour in hours]))


@dataclass(frozen=True, eq=False)
class Columns:
    """`cost` is (nodes, commitments), without starts, in the solvers' unit."""

    window: Window
    options: Commitments
    cost: np.ndarray

    @cached_property
    def floor(self) -> float:
        """No schedule costs less per hour."""
        least = self.cost.min(axis=1)
        return float(self.window.weight @ least) if np.isfinite(least).all() else np.inf

    @cached_property
    def regret(self) -> np.ndarray:
        """A schedule that uses a commitment at a node costs at least `floor` plus this."""
        possible = np.isfinite(self.cost)
        excess = np.where(possible, self.cost, 0.0) - self.cost.min(axis=1, keepdims=True)
        return np.where(possible, self.window.weight[:, None] * excess, np.inf)

    def restrict(self, program: Program, offered: np.ndarray) -> Program:
        """The program with a share for each offered (node, commitment), summing to 1 at a node."""
        window, layout, options = self.window, self.window.layout, self.options
        node, choice = np.nonzero(offered)
        nodes, sources = np.arange(len(window.tree)), len(layout["online"])
        scale = max(np.median(np.abs(self.cost[offered])), 1.0) / 100
        running = layout.capped_cost * (1 - layout.row(start=[1], stop=[1], warm=[1]))
        need, most = layout.row(need=[1.0]), window.bounds[1][node + 1, layout["need"][0]]
        # Each line: weights on a node's decisions, minus the choices’ values, between two sides.
        links = [
            (0 * need, np.ones(len(node)), -1.0, -1.0),
            (running / scale, self.cost[offered] / scale, 0.0, np.inf),
            (need, options.least_need[choice], 0.0, np.inf),
            (-need, -np.minimum(options.most_need[choice], most), 0.0, np.inf),
        ]
        statuses = enumerate(layout.row(online=np.eye(sources)))
        links += [(weights, options.online[choice, i], 0.0, 0.0) for i, weights in statuses]
        rows, places = [], (node, np.arange(len(node)))
        for weights, values, _, _ in links:
            of_nodes = node_rows(nodes, np.tile(weights, (len(nodes), 1)), len(nodes))
            of_nodes.resize(len(nodes), len(program.cost))
            of_choices = sp.csr_array((-values, places), (len(nodes), len(node)))
            rows.append(sp.hstack([of_nodes, of_choices]))
        least, most = np.repeat([link[2:] for link in links], len(nodes), axis=0).T
        return program.with_columns(len(node)).with_rows(sp.vstack(rows), least, most)
