"""Refinement: where the true index rejects the study's one fit, pieces take its place."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from jaxdrsc.audit.index.resolution import can_show_confidence
from jaxdrsc.cases.fitted.pieces import SLACK, RefinedConstraint, wind_effect
from jaxdrsc.cases.fitted.several_indices import refined_constraint
from jaxdrsc.cases.piece import Piece
from jaxdrsc.cases.solution import Solution, audited, solve_once
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.horizon import solve_horizon
from jaxdrsc.scheduling.model.surrogate import SurrogateConstraint
from jaxdrsc.scheduling.plan import Plan, Reason
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.stability.worst_point.ellipsoid import is_large
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import RegressionError
from jaxdrsc.surrogate.fitting import Surrogate, is_enumerated, is_small

if TYPE_CHECKING:
    from jaxdrsc.cases.fitted.case import FittedCase

_PASSES = 30
_SHARE, _LEAST_S = 1 / 3, 15.0
_WIDER = 1.05
# On a large grid a piece takes many seconds, and this many groups need hundreds of them.
_MOST_GROUPS = 40
_UNFITTED = (
    "nothing was fitted: this many groups on so large a grid would need hundreds of pieces, so "
    "the true index was held in their place, as the exact cases hold it"
)
_UNFINISHED = "refinement ended before it proved an optimum of its pieces"


def wants_refinement(study: Study) -> bool:
    """By default, where the training set is only a sample or the settings were left open.

    Only pieces can hold the index after an outage.
    """
    given = study.settings.surrogate
    if study.outages:
        return True
    return (given.levels is None or given.nu is None) if given.refine is None else given.refine


def uses_one_fit(study: Study) -> bool:
    """A large sampled fit takes long and is rarely accepted, so refinement starts without it.

    So it does with several indices, whose least one fit describes badly.
    """
    is_cheap = is_small(study) or is_enumerated(study)
    return not wants_refinement(study) or (is_cheap and not study.has_several_indices)


def _outgrows_pieces(study: Study) -> bool:
    return study.is_coupled and len(study.groups) > _MOST_GROUPS and is_large(study)


class Refinement:
    """Solves one case, and keeps its pieces for another call with another margin."""

    def __init__(self, case: "FittedCase", surrogate: Surrogate | None) -> None:
        self.case, self.surrogate = case, surrogate
        self.pieces: list[Piece] = []

    def solve(self, study: Study, options: Options, hint: Plan | None = None) -> Solution:
        """The cheapest schedule that the true index accepts, or else the last attempt."""
        if not self.surrogate and _outgrows_pieces(study):
            return self._with_true_index(study, options, hint)
        seconds_left, first, best = countdown(options.time_limit), None, None
        if self.surrogate:
            first = self._with_one_fit(study, options, self.surrogate)
            if first.cost_per_h is not None and self._is_accepted(first):
                best = first
                if first.status == "optimal" and not self._has_room(first):
                    return first
        solution = self._with_pieces(study, options, seconds_left, best, hint)
        if first and solution.cost_per_h is None and first.cost_per_h is not None:
            message = f"the true index rejects this schedule, and {solution.plan.message}"
            return first.ended(Reason.REJECTED, message)
        return solution

    def _with_true_index(self, study: Study, options: Options, hint: Plan | None) -> Solution:
        """What pieces would approach: no schedule that they accept is cheaper than its optimum."""
        radii = np.full(len(study.profiles.demand_mw), self.case.radius(study))
        solution = solve_once(study, self.case, self.case.unfitted(study), options, hint)
        message = "; ".join(filter(None, [solution.plan.message, _UNFITTED]))
        return replace(solution, plan=replace(solution.plan, message=message), radii=radii)

    def _with_one_fit(self, study: Study, options: Options, surrogate: Surrogate) -> Solution:
        constraint = self.case.constraint(study, surrogate)
        plan = solve_horizon(study, constraint, replace(options, time_limit=options.time_limit / 2))
        return replace(audited(study, self.case, plan, constraint, options), surrogate=surrogate)

    def _true_index(self, solution: Solution) -> np.ndarray:
        assert solution.record is not None
        points, radius = solution.record.points(solution.study), self.case.radius(solution.study)
        return contingencies(solution.study).least(points, radius).proven

    def _is_accepted(self, solution: Solution) -> bool:
        """No failure is found within the case's radius, and a robust case passes the audit."""
        passes = not self._fails_audit(solution)
        return passes and bool((self._true_index(solution) >= solution.study.limit).all())

    def _fails_audit(self, solution: Solution) -> bool:
        """With too few samples every schedule does, and a wider margin would only cost more."""
        return self.case.robust and not solution.safe and can_show_confidence(solution.study)

    def _has_room(self, solution: Solution) -> bool:
        """Whether the fit binds in an hour in which the true index does not.

        One group with every commitment listed is the paper's setting, and keeps its fit.
        """
        study, run = solution.study, solution.plan.operation
        is_the_papers = is_enumerated(study) and len(study.groups) == 1 and not study.is_withstand
        if is_the_papers or run is None or not self.surrogate:
            return False
        cone, online = self.case.cone(study, self.surrogate), run.online[:, study.is_source]
        sizes = np.array([wind_effect(cone, *row) for row in zip(online, run.need, strict=True)])
        roomy = self._true_index(solution) > self.case.limit(study) + SLACK * sizes
        return bool((roomy & (run.stability_price > 0)).any())

    def _with_pieces(
        self,
        study: Study,
        options: Options,
        seconds_left: Callable[[], float],
        best: Solution | None,
        hint: Plan | None,
    ) -> Solution:
        """Search in passes. Each adds pieces as it goes, and then drops the too strict ones."""
        constraint = refined_constraint(study, self.case, options.progress, seconds_left)
        constraint.keep(self.pieces)
        solution, message, hint = None, _UNFINISHED, best.plan if best else hint
        reason = Reason.PASS_LIMIT
        for number in range(_PASSES):
            limited = replace(options, time_limit=_pass_seconds(study, options, seconds_left()))
            try:
                plan = solve_horizon(study, constraint, limited, hint)
            except RegressionError as error:
                if best is None:
                    raise
                reason, message = Reason.FIT_FAILED, f"{message}, because {error}"
                break
            solution, settled = self._review(study, constraint, plan, options)
            if solution.cost_per_h is not None:
                hint = plan
                if self._fails_audit(solution):
                    constraint.radius, settled = _WIDER * constraint.radius, False
                elif settled and not _is_cheaper(best, solution):
                    return solution
                elif not _is_cheaper(best, solution):
                    best = solution
            if settled or (number and plan.status == "infeasible"):
                reason = (
                    Reason.PIECES_INFEASIBLE if plan.status == "infeasible" else Reason.LOOSE_BOUND
                )
                break
            if seconds_left() < options.time_limit / 20:
                reason = Reason.TIME_LIMIT
                break
        solution = best or solution
        assert solution is not None
        if solution.cost_per_h is None:
            return replace(
                solution, plan=_without_a_schedule(study, solution.plan, bool(constraint.pieces))
            )
        return solution.ended(Reason.REJECTED if self._fails_audit(solution) else reason, message)

    def _review(
        self, study: Study, constraint: RefinedConstraint, plan: Plan, options: Options
    ) -> tuple[Solution, bool]:
        """The audited schedule with the pieces that it meets, and whether refinement is done."""
        if (run := plan.operation) is None:
            solution = audited(study, self.case, plan, constraint, options)
            return solution, plan.is_finished
        point = run.online[:, study.is_source].astype(float), run.need
        broken, strict = constraint.broken_by(*point), constraint.too_strict(*point)
        met = list(compress(constraint.pieces, ~broken))
        self.pieces = list(compress(constraint.pieces, ~broken & ~strict))
        constraint.keep(met)
        held = (
            constraint if not met else SurrogateConstraint([p.cone for p in met], constraint.limit)
        )
        if met:
            met = [met[j] for j in np.argsort(held.values(*point).min(axis=0), kind="stable")]
        solution = audited(study, self.case, plan, held, options)
        solution = replace(solution, surrogate=met[0].surrogate if met else None)
        constraint.keep(self.pieces)
        settled = plan.is_finished and not (broken | strict).any()
        return replace(solution, pieces=tuple(met), refinements=constraint.revision), settled


def _without_a_schedule(study: Study, plan: Plan, has_pieces: bool) -> Plan:
    """Pieces can reject safe schedules, so they prove no study infeasible."""
    if plan.status == "infeasible" and has_pieces and not plan.fails_anyway:
        message = "no schedule meets the surrogate's pieces, though the true index may accept one"
        return plan.ended(Reason.PIECES_INFEASIBLE, f"{message}. Under the pieces, {plan.message}")
    if plan.reason == Reason.TIME_LIMIT and study.settings.uncertainty.propagation == "sampled":
        return replace(
            plan, message=f"{plan.message}, or lower uncertainty.refits, which each piece takes"
        )
    return plan


def _pass_seconds(study: Study, options: Options, left: float) -> float:
    """A rolling run cannot start from an earlier pass, so its first takes all the time."""
    share = max(_SHARE * options.time_limit, _LEAST_S)
    whole = study.settings.schedule.window_h or left < 1.5 * share
    return max(left if whole else share, 1e-3)


def _is_cheaper(one: Solution | None, other: Solution) -> bool:
    if one is None or one.cost_per_h is None or other.cost_per_h is None:
        return False
    return one.cost_per_h < other.cost_per_h - 1e-6 * abs(other.cost_per_h)
