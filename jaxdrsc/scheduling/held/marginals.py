"""What each rule and each outage costs in each hour, and what strength is worth at each bus.

With the commitment held, a rule on statuses alone has no marginal cost. So the multipliers are
also read from the relaxation, in which a machine may be partly online.
"""

from typing import NamedTuple

import numpy as np

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.scheduling.held.commitment import HeldCommitment
from jaxdrsc.scheduling.held.lp import HeldLp
from jaxdrsc.scheduling.model.cuts import FIRST_RULE, Cuts
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.inequalities import Inequalities, inequalities_of, no_inequalities
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.strength import StrengthCuts
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record

SECONDS = 60.0
MOST_NODES = 744
# Cuts settle to these precisions. A relaxation needs far more cuts, so it gets less.
_HELD = 1e-7
_RELAXED = 1e-4


class Marginals(NamedTuple):
    """Currency per hour, with a row for each node. All are NaN if they could not be found.

    `rules` is for a rule stricter by one of its units, and `outages` for a security limit higher
    by 1 after each. `strength` is what one more MVA of fault level would save at each bus.
    `binding` holds the cuts of the true index that have a multiplier.
    """

    rules: dict[str, np.ndarray]
    outages: np.ndarray
    strength: np.ndarray
    binding: Inequalities

    @property
    def failed(self) -> bool:
        return bool(np.isnan(self.strength).any())


def marginals(
    study: Study,
    record: Record,
    stability: Stability,
    is_held: bool,
    seconds: float = SECONDS,
) -> Marginals:
    """With the record's commitment held, or else of the relaxation."""
    nodes = len(record)
    is_tried = nodes <= MOST_NODES and seconds > 0
    lp = _solved(HeldCommitment(study, record), stability, is_held, seconds) if is_tried else None
    if lp is None:
        blank = np.full(nodes, np.nan)
        tables = (np.outer(blank, np.ones(len(a))) for a in (study.outages, study.network.buses))
        unpriced = dict.fromkeys(study.settings.rules.in_force, blank)
        return Marginals(unpriced, next(tables), next(tables), no_inequalities(study))
    model, is_binding = lp.problem.model, lp.duals.cuts > 0
    cuts, rules = lp.cuts.where(is_binding), {}
    duals = lp.duals.cuts[is_binding] / lp.problem.window.weight[cuts.node]
    for kind, rule in enumerate(model.rules, FIRST_RULE):
        own = cuts.where(cuts.kind == kind)
        stricter = duals[cuts.kind == kind] * rule.tightening(own, lp.x[own.node])
        rules[rule.key] = np.bincount(own.node, stricter, nodes).astype(float)
    by_limit = np.zeros((nodes, 1 + len(study.outages)))
    higher = duals * lp.per_limit[is_binding] / (study.security_limit or 1.0)
    np.add.at(by_limit, (cuts.node, cuts.number * cuts.of_index), higher)
    binding = no_inequalities(study)
    if index := model.stability.strength:
        binding = inequalities_of(index, model.layout, cuts.where(cuts.of_index), lp.x)
    return Marginals(rules, by_limit[:, 1:], _strength(model, cuts, duals, nodes), binding)


def _solved(
    held: HeldCommitment, stability: Stability, is_held: bool, seconds: float
) -> HeldLp | None:
    problem = held.problem(stability)
    for strength in _strengths(problem.model):
        strength.keep_modes()
    if isinstance(exact := problem.stability, ExactConstraint):
        exact.strength.attend_to(held.points, exact.radius)
    switches = held.switches(problem) * (1.0 if is_held else np.nan)
    switches[:, problem.window.layout["charging"]] = np.nan
    with one_blas_thread():
        precision = _HELD if is_held and not problem.is_large else _RELAXED
        lp = HeldLp(problem, switches, precision, countdown(seconds))
    return lp if lp.is_solved else None


def _strengths(model: Model) -> list[StrengthCuts]:
    return [*filter(None, [model.stability.strength, *(rule.strength for rule in model.rules)])]


def _strength(model: Model, cuts: Cuts, duals: np.ndarray, nodes: int) -> np.ndarray:
    """One more MVA at a bus is a shunt of 1/base there, which adds v²/base to a mode's cut."""
    by_grid: dict[Requirement, list[tuple[int, np.ndarray]]] = {}
    for strength in _strengths(model):
        for row, mode in enumerate(strength.modes_of(cuts)):
            if mode:
                by_grid.setdefault(mode.ellipsoid.requirement, []).append((row, mode.v))
    network = model.layout.study.network
    worth = np.zeros((nodes, len(network.buses)))
    for requirement, pairs in by_grid.items():
        rows, modes = map(np.array, zip(*pairs, strict=True))
        gain = requirement.reduction.bus_voltages(requirement.outage, modes) ** 2 / network.base_mva
        np.add.at(worth, cuts.node[rows], duals[rows, None] * gain)
    return worth
