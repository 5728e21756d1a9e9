"""Dispatch and price a fixed commitment with Clarabel. Every returned schedule comes from here."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.balance import power_balance
from jaxdrsc.scheduling.model.cuts import Cuts, joined, no_cuts
from jaxdrsc.scheduling.model.decisions import Decisions, hourly_data
from jaxdrsc.scheduling.model.problem import DISPATCH_FAMILIES, Model, solve_conic
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.study.units import column

# The limit is raised by a hair, so that the solver's round-off lands on the safe side.
_CLEARANCES = (2e-8, 1e-6, 1e-4)
_ROUNDS = 100
_ACCURACY = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_NO_WIND = 1e-8
_SLACK_MW = 1e-4


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Each array has a row for each node. `energy_price` has a column for each bus."""

    x: np.ndarray
    cost_per_h: float
    energy_price: np.ndarray
    stability_price: np.ndarray


def dispatch(model: Model, window: Window, online: np.ndarray) -> Dispatch | None:
    """The cheapest dispatch that meets the stability constraint as computed afresh, if any."""
    layout, stability, nodes = window.layout, model.stability, len(window.tree)
    settled = _settled(window, online)
    free = np.concatenate([layout["power"], layout["wind"], layout["shed"]])
    variable = cp.Variable((nodes + 1, len(free)))
    matrix = settled + variable @ sp.eye_array(layout.width, format="csr")[free]
    d = Decisions(layout, window.tree, matrix, hourly_data(window), online)
    lower, upper = window.bounds
    windiest = settled[1:] + layout.row(wind=window.wind)
    balance = power_balance(d)
    always = [balance, variable >= lower[:, free], variable <= upper[:, free]]
    always += [constraint for family in DISPATCH_FAMILIES for constraint in family(d)]
    flat = cp.vec(d.x, order="F")
    overloads = no_cuts(layout.width)

    for clearance in _CLEARANCES:
        limit = stability.limit + clearance * np.clip(abs(stability.limit), 1, 1e6)
        held = stability.constraints(d, limit)
        weak = stability.dispatch_cuts(layout, windiest, limit)
        for _ in range(_ROUNDS):
            cuts = joined([weak.untagged(), overloads.untagged()])
            lazy = [cuts.matrix(nodes) @ flat >= cuts.least] if len(cuts.node) else []
            problem = cp.Problem(cp.Minimize(d.cost_per_h), always + held + lazy)
            if solve_conic(problem, **_ACCURACY) not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return None
            if max(np.max(c.violation()) for c in always + lazy) > _SLACK_MW:
                return None
            x = _tidied(window, d.x.value[1:])
            weaker = stability.dispatch_cuts(layout, x, limit)
            more = model.lines.cuts(x)
            if not _fresh(weaker, weak) and not _fresh(more, overloads):
                break
            weak, overloads = joined([weak, weaker]), joined([overloads, more])
        else:
            continue
        if (stability.value(online, x[:, layout["wind"]]) >= stability.limit).all():
            multipliers = lazy[0].dual_value if lazy else np.zeros(0)
            on_weak, on_lines = np.split(multipliers, [len(weak.node)])
            energy = (
                model.lines.congestion(overloads, on_lines, nodes) - balance.dual_value[:, None]
            )
            shadow = _shadow_price(held, weak, on_weak, x)
            cost = float(window.weight @ x @ layout.cost)
            return Dispatch(x, cost, energy / window.weight[:, None], shadow / window.weight)
    return None


def _settled(window: Window, online: np.ndarray) -> np.ndarray:
    """The decision matrix with statuses, starts and stops filled in, and zeros elsewhere."""
    layout, before = window.layout, window.state.online
    status = np.vstack([np.where(np.isnan(before), online[0], before), online])
    change = (status - status[np.append(0, window.tree.parent + 1)])[:, layout.slow]
    return layout.row(online=status, start=change > 0, stop=change < 0)


def _tidied(window: Window, x: np.ndarray) -> np.ndarray:
    """An interior-point solution only nears its bounds, and any wind at all needs a source."""
    layout = window.layout
    online, wind = x[:, layout["online"]], x[:, layout["wind"]]
    least = online * column(layout.study.sources, "p_min_mw")
    x = x.clip(0)
    x[:, layout["power"]] = x[:, layout["power"]].clip(least, online * window.capacity_mw)
    x[:, layout["wind"]] = np.where(wind < _NO_WIND, 0.0, np.minimum(wind, window.wind))
    x[:, layout["shed"]] *= x[:, layout["shed"]] > _SLACK_MW / 100
    return x


def _fresh(found: Cuts, known: Cuts) -> bool:
    """Whether any cut is new. One found twice is broken by round-off alone."""

    def keys(cuts: Cuts) -> set[bytes]:
        return {row.tobytes() for row in np.column_stack([cuts.node, cuts.weights]).round(9) + 0.0}

    return bool(keys(found) - keys(known))


def _shadow_price(
    held: list[cp.Constraint], weak: Cuts, multipliers: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The objective's derivative in each node's limit."""
    price = np.zeros(len(x))
    if held:
        dual = held[-1].dual_value
        price += np.ravel(dual[0] if isinstance(held[-1], cp.SOC) else dual)
    if len(weak.node):
        np.add.at(price, weak.node, -multipliers * (weak.tag * x[weak.node]).sum(axis=1))
    return price
