"""A menu of commitments for each node: a much tighter form of the model, for one group.

By itself an hour is easy. Each commitment allows a known range of wind, and has a least
cost, which ramps and starts can only raise. Choosing from a menu of
(commitment, wind range, least cost) is exact, and its relaxation is almost integral.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.hourly import Commitments, Hour
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.training import all_commitments

_MOST_SWITCHABLE = 13
_MOST_ENTRIES = 20_000_000


@lru_cache(maxsize=2)
def _all_commitments(study: Study, stability: Stability) -> Commitments:
    online = all_commitments(study)
    return Commitments(online, *stability.wind_range(online))


def build_menu(model: Model, window: Window) -> "Menu | None":
    """None if there are several groups, or too many commitments to list, or nothing to gain."""
    study = window.layout.study
    count = len(study.switchable)
    if (
        len(study.groups) > 1
        or count > _MOST_SWITCHABLE
        or len(window.tree) << count > _MOST_ENTRIES
    ):
        return None
    if model.stability.limit == -np.inf and not len(model.lines.rated):
        return None
    options = _all_commitments(study, model.stability)
    hours = (Hour(window, node, options) for node in range(len(window.tree)))
    return Menu(window, options, np.array([hour.least_cost(model.lines) for hour in hours]))


@dataclass(frozen=True, eq=False)
class Menu:
    """`cost` is (nodes, commitments), without starts."""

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
        scale = max(np.abs(self.cost[offered]).max(), 1.0) / 100
        running = layout.cost - layout.row(start=layout.cost[layout["start"]])
        wind = layout.row(wind=[1.0])
        # Each line: weights on a node's decisions, minus the choices’ values, between two sides.
        links = [
            (0 * wind, np.ones(len(node)), -1.0, -1.0),
            (running / scale, self.cost[offered] / scale, 0.0, np.inf),
            (wind, options.least_wind[choice], 0.0, np.inf),
            (-wind, -np.minimum(options.most_wind[choice], window.wind[node, 0]), 0.0, np.inf),
        ]
        links += [
            (weights, options.online[choice, i], 0.0, 0.0)
            for i, weights in enumerate(layout.row(online=np.eye(sources)))
        ]
        rows = [
            sp.hstack(
                [
                    Cuts(nodes, np.tile(weights, (len(nodes), 1)), nodes, nodes).matrix(len(nodes)),
                    sp.csr_array((-values, (node, np.arange(len(node)))), (len(nodes), len(node))),
                ]
            )
            for weights, values, _, _ in links
        ]
        least, most = np.repeat([link[2:] for link in links], len(nodes), axis=0).T
        return program.with_columns(len(node)).with_rows(sp.vstack(rows), least, most)
