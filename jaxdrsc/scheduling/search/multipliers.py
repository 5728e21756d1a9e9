"""What each rule and each outage costs in each hour, and what strength is worth at each bus.

With the commitment held, a rule on statuses alone has no marginal cost. So the multipliers are
also read from the relaxation, in which a machine may be partly online.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdrsc.scheduling.model.cuts import RULES, SECURITY, Cuts
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.modes import Shapes
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.relaxation import Problem, Relaxation
from jaxdrsc.stability.voltages import bus_voltages
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage

_ROUNDS, _HELD, _RELAXED = 200, 1e-7, 1e-4


class Multipliers(NamedTuple):
    """Currency per hour, with a row for each node.

    `rules` is for a rule stricter by one of its units, and `outages` for a security limit higher
    by 1 after each. `strength` is what one more MVA of fault level would save at each bus.
    """

    rules: dict[str, np.ndarray]
    outages: np.ndarray
    strength: np.ndarray


def multipliers(
    model: Model, window: Window, commitment: np.ndarray | None, seconds_left: Callable[[], float]
) -> Multipliers | None:
    """With this commitment held, or else of the relaxation. None if its cuts do not settle."""
    shapes = model.rules.shapes = Shapes()
    if isinstance(model.stability, ExactConstraint):
        model.stability.shapes = shapes
    problem, study = Problem.of(model, window), window.layout.study
    program = problem.program
    if commitment is not None:
        program = problem.restricted(program, commitment)
    relaxation = Relaxation(problem, program)
    precision = _RELAXED if commitment is None else _HELD
    if not relaxation.solve(_ROUNDS, precision, seconds_left).converged:
        return None
    # Solving drops idle cuts, which leaves the multipliers out of date.
    if (x := relaxation.resolve(np.inf).x) is None:
        return None
    duals = relaxation.lp.multipliers()[relaxation.first_cut :]
    cuts, nodes = relaxation.cuts.where(duals > 0), len(window.tree)
    duals = duals[duals > 0] * window.layout.cost_unit / window.weight[cuts.node]

    stricter = duals * model.rules.tightening(cuts, x)
    rules = {
        rule: np.bincount(cuts.node, stricter * (cuts.kind == RULES[rule]), nodes)
        for rule in model.rules.in_force
    }
    outages, rows = np.zeros((nodes, len(study.outages))), cuts.kind == SECURITY
    weights, least = model.stability.per_limit(window.layout, cuts)
    higher = duals * (least - (weights * x[cuts.node]).sum(axis=1))
    np.add.at(outages, (cuts.node[rows], cuts.number[rows]), higher[rows] / study.security_limit)
    return Multipliers(rules, outages, _strength(study, cuts, duals, shapes, nodes))


def _strength(
    study: Study, cuts: Cuts, duals: np.ndarray, shapes: Shapes, nodes: int
) -> np.ndarray:
    """One more MVA at a bus is a shunt of 1/base there, which adds v²/base to a mode's cut."""
    by_grid: dict[tuple[Study, Outage], list[tuple[int, np.ndarray]]] = {}
    for row, known in enumerate(shapes.of(cuts)):
        if known:
            by_grid.setdefault(known[:2], []).append((row, known[2]))
    worth = np.zeros((nodes, len(study.network.buses)))
    for (view, outage), found in by_grid.items():
        rows, modes = map(np.array, zip(*found, strict=True))
        gain = bus_voltages(view, outage, modes) ** 2 / study.network.base_mva
        np.add.at(worth, cuts.node[rows], duals[rows, None] * gain)
    return worth
