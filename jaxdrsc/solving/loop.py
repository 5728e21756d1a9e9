"""The one loop: commit, ask the judges, dispatch again under their terms, and commit again."""

import time
from dataclasses import replace

import numpy as np

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.fitted.case import FittedCase
from jaxdrsc.cases.fitted.margins import MarginConstraint
from jaxdrsc.cases.fitted.pieces import RefinedConstraint
from jaxdrsc.cases.terms import Terms
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.endings import MORE_TIME, Reason
from jaxdrsc.scheduling.horizon import hold_commitment, solve_horizon
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.solving.judges import JUDGES
from jaxdrsc.solving.judges.judge import Judge, Trial, Verdict
from jaxdrsc.surrogate.choice import RegressionError

# These only stop judges that never agree. The time limit nearly always comes first.
_PASSES = 30
_DISPATCHES = 30
# A pass starts its search afresh, so one that is shorter than this would be mostly set-up.
_LEAST_PASS_S = 15.0
# Under AC one pass is itself several rounds of committing and dispatching.
_LEAST_AC_SHARE = 0.5
# No pass begins with less than this share of the time limit.
_LAST_SHARE = 0.05
_SAME_COST = 1e-6
# The pieces that a finished schedule still lacks may take this long.
_LAST_FITTING_S = 2.0
_TIGHTENED = "it is not proven cheapest, since its bound is from before some hours were tightened"
_UNFINISHED = "refinement ended before it proved an optimum of its pieces"


class Loop:
    """A *pass* commits the units once, and dispatches that commitment until the judges rest.

    `terms` are those of the next solve. `_loosest` is the plan with the best bound that holds for
    the terms at the start.
    """

    def __init__(self, case: Case, terms: Terms, options: Options) -> None:
        self.case, self.study, self.options = case, terms.study, options.started()
        self.terms, self._budget = terms, self.options.budget
        self._all_judges = [kind(case, self.study, self.options) for kind in JUDGES]
        self._is_rolling = bool(self.study.settings.schedule.window_h)
        self._refined: RefinedConstraint | None = None
        self._margins: MarginConstraint | None = None
        self._fitted = 0
        self._best: Trial | None = None
        self._rejected: tuple[Trial, str] | None = None
        self._loosest: Plan | None = None
        self._began = self._solved_at = time.monotonic()

    def run(self, hint: Plan | None = None) -> Schedule:
        """The cheapest schedule that every judge accepts, or else the last attempt."""
        reason, message, previous = Reason.PASS_LIMIT, _UNFINISHED, None
        seconds, trial = self._pass_seconds(), None
        for _ in range(_PASSES):
            try:
                trial = self._commit(seconds, hint)
                if trial.plan.cost_per_h is not None:
                    goes_on = self._judge_commitment(trial, previous)
                    # Pieces fitted at a commitment that was far from safe would be of no use.
                    is_replaced = trial.terms.pieces is None and self.terms.pieces is not None
                    hint = hint if is_replaced and self._best is not trial else trial.plan
                    previous, seconds = trial, self._pass_seconds()
                else:
                    goes_on, seconds = self._try_otherwise(trial)
            except RegressionError as error:
                if self._best is None:
                    raise
                reason, message = Reason.FIT_FAILED, f"{message}, because {error}"
                break
            if not goes_on:
                reason = _why_it_rests(trial.plan)
                break
            if not self._has_time_for_a_pass(trial):
                reason = Reason.TIME_LIMIT
                break
        assert trial is not None
        return self._result(trial, reason, message)

    @property
    def _judges(self) -> list[Judge]:
        return [judge for judge in self._all_judges if judge.applies(self.terms)]

    def _has_time_for_a_pass(self, last: Trial) -> bool:
        """With nothing in hand, new terms may use the grace to dispatch a cautious commitment."""
        if self._best is None and self.terms is not last.terms:
            return self._budget.left_to_dispatch() > 0
        return self._budget.left() >= _LAST_SHARE * self.options.time_limit

    def _pass_seconds(self) -> float:
        share = min((judge.time_share for judge in self._judges), default=1.0)
        share = max(share, _LEAST_AC_SHARE) if self.study.settings.schedule.ac else share
        kept = max((judge.time_kept for judge in self._judges), default=0.0)
        seconds, left = max(share * self.options.time_limit, _LEAST_PASS_S), self._budget.left()
        if self._is_rolling:  # tighter terms mean rolling again from the start
            return left / 2 if kept else left
        return seconds if left > 1.5 * seconds else (1 - kept) * left

    def _constraint(self) -> Stability:
        """It is of the user's own study, whose factorisations every pass then shares."""
        if self.terms.pieces is None or self.study.custom_index is None:
            constraint = self.case.constraint(self.study, self.terms)
            self._margins = constraint if isinstance(constraint, MarginConstraint) else None
            return constraint
        if self._refined is None:
            assert isinstance(self.case, FittedCase)
            self._refined = RefinedConstraint(self.study, self.case, self.options)
        self._refined.keep(self.terms.pieces, float(self.case.radii(self.terms).max()))
        return self._refined

    def _commit(self, seconds: float, hint: Plan | None) -> Trial:
        self.options.progress("solving")
        options = self.options.within(seconds)
        return self._trial(solve_horizon(self.terms.study, self._constraint(), options, hint))

    def _trial(self, plan: Plan) -> Trial:
        if plan.record and self.options.keep:
            self.options.keep(plan)
        if held := self._refined or self._margins:
            pieces = tuple(self._refined.pieces) if self._refined else ()
            if record := plan.record:
                seconds_left = countdown(min(_LAST_FITTING_S, self._budget.left_to_finish()))
                online = record.online[:, self.study.is_source].astype(float)
                pieces = held.pieces_at(online, record.need, seconds_left)
            self._fitted += held.fitted
            self.terms = replace(self.terms, pieces=pieces)
        self._solved_at = time.monotonic()
        return Trial(self.study, self.terms, plan, self.options.progress, self._refined)

    def _try_otherwise(self, trial: Trial) -> tuple[bool, float]:
        """After a pass with no schedule: whether another could find one, and its seconds."""
        for judge in self._judges:
            if changes := judge.without_a_schedule(self.terms).changes:
                self.terms = replace(self.terms, **changes)
                return True, self._pass_seconds()
        is_cut_short = bool(self._judges) and trial.plan.reason == Reason.TIME_LIMIT
        # The pieces that were fitted carry over, and any other search would only repeat itself.
        return is_cut_short, self._pass_seconds() if trial.refined else self._budget.left()

    def _judge_commitment(self, committed: Trial, previous: Trial | None) -> bool:
        """Dispatch it under each new set of terms. Says whether another pass could gain."""
        earlier, verdict = self._best, self._verdict(committed)
        if self._is_untightened(committed.terms) and not verdict.need_commitment:
            bounds = _bound(self._loosest), _bound(committed.plan)
            if committed.refined or bounds[1] >= bounds[0]:
                self._loosest = committed.plan
        is_finished = committed.plan.reason != Reason.TIME_LIMIT or self._is_rolling
        if not verdict.changes:
            return bool(self._judges) and not (verdict.objection or is_finished)
        is_accepted, asks_for_commitment = not verdict.objection, verdict.need_commitment
        for _ in range(0 if self._is_rolling else _DISPATCHES):
            seconds = self._budget.left() if self._best else self._budget.left_to_dispatch()
            if not verdict.changes or verdict.need_commitment or seconds <= 0:
                break
            self.options.progress("dispatching again under the judges' terms")
            plan = hold_commitment(
                self.terms.study, self._constraint(), committed.record, self._budget
            )
            if (held := self._trial(plan)).plan.cost_per_h is None:
                break
            verdict = self._verdict(held)
            is_accepted |= not verdict.objection
            asks_for_commitment |= verdict.need_commitment
        if not (is_finished and is_accepted and earlier):
            return True
        # The same commitment would only get the same terms again.
        is_new = not (previous and np.array_equal(previous.record.online, committed.record.online))
        has_gained = _is_cheaper(self._best, earlier)
        if asks_for_commitment:
            return is_new or has_gained
        return is_new and has_gained

    def _verdict(self, trial: Trial) -> Verdict:
        """Of all judges together. It takes up their terms, and keeps the best accepted trial."""
        verdicts: list[Verdict] = []
        for judge in self._judges:
            verdicts.append(judge(trial))
            # An AC dispatch takes longer than any judge, so there all are heard at once.
            if verdicts[-1].objection and not self.study.settings.schedule.ac:
                break
        objections = [verdict for verdict in verdicts if verdict.objection]
        if objections:
            self._rejected = trial, objections[0].objection
        elif not _is_cheaper(self._best, trial):
            self._best = trial
        if doubts := [verdict for verdict in objections if not verdict.changes]:
            return doubts[0]
        changing = [verdict for verdict in verdicts if verdict.changes]
        changes = {name: value for one in changing for name, value in one.changes.items()}
        self.terms = replace(self.terms, **changes)
        need_commitment = bool(changing) and all(one.need_commitment for one in changing)
        return Verdict(objections[0].objection if objections else "", changes, need_commitment)

    def _is_untightened(self, terms: Terms) -> bool:
        return terms.study is self.study and terms.radii is None

    def _result(self, last: Trial, reason: Reason, message: str) -> Schedule:
        if trial := self._best:
            plan = self._bounded(trial, reason, message)
        elif self._rejected:
            trial, objection = self._rejected
            then = f", and under tighter terms {last.plan.message}" * (last.plan.cost_per_h is None)
            more = f"; {MORE_TIME}" * (reason == Reason.TIME_LIMIT and not then)
            plan = trial.plan.ended(Reason.REJECTED, objection + then + more)
            plan = replace(plan, gap=None, bound_per_h=None)
        elif last.plan.status == "infeasible" and self.terms is not last.terms:
            message = "the one fit allows no schedule, and no time was left to refine it"
            trial, plan = last, Plan(reason, message=message)
        else:
            trial, plan = last, _without_a_schedule(last)
        if self._margins and self._margins.is_narrowed:
            plan = replace(
                plan, message="; ".join(filter(None, [self._margins.narrowing, plan.message]))
            )
        return Schedule(
            self.case,
            trial.terms,
            plan,
            self.options.detached(),
            trial.audit_if_made,
            refinements=self._fitted + (self._refined.revision if self._refined else 0),
            seconds={"solve": self._solved_at - self._began},
        )

    def _bounded(self, best: Trial, reason: Reason, message: str) -> Plan:
        """The best plan, with only the bound and the ending that hold for the case as asked."""
        plan, loosest, is_tightened = best.plan, self._loosest, not self._is_untightened(best.terms)
        if plan is loosest:
            return plan
        is_fitted = (best.terms.pieces is None and best.terms.fit) or best.refined
        if is_fitted and not is_tightened:
            # Its bound came from a fit or from pieces that refinement has since given up.
            return plan.ended(reason, message)
        note = _TIGHTENED if is_tightened else plan.message
        plan = plan.bounded_by(loosest or Plan(reason), self.options.gap, note)
        is_cut_short = reason == Reason.TIME_LIMIT and plan.status != "optimal"
        return plan.ended(reason, plan.message) if is_cut_short else plan


def _why_it_rests(last: Plan) -> Reason:
    """For a best schedule that is not the optimum of the last pass."""
    if last.status == "infeasible":
        return Reason.PIECES_INFEASIBLE
    return Reason.LOOSE_BOUND if last.is_finished else last.reason


def _without_a_schedule(trial: Trial) -> Plan:
    """Pieces can reject safe schedules, so they prove no study infeasible."""
    plan, propagation = trial.plan, trial.study.settings.uncertainty.propagation
    if (
        plan.status == "infeasible"
        and trial.refined
        and trial.terms.pieces
        and not plan.fails_anyway
    ):
        message = "no schedule meets the surrogate's pieces, though the true index may accept one"
        return plan.ended(Reason.PIECES_INFEASIBLE, f"{message}. Under the pieces, {plan.message}")
    if trial.refined and plan.reason == Reason.TIME_LIMIT and propagation == "sampled":
        cure = "or lower uncertainty.refits, which each piece takes"
        return replace(plan, message=f"{plan.message}, {cure}")
    return plan


def _bound(plan: Plan | None) -> float:
    return -np.inf if plan is None or plan.bound_per_h is None else plan.bound_per_h


def _is_cheaper(one: Trial | None, other: Trial) -> bool:
    if one is None or one.plan.cost_per_h is None or other.plan.cost_per_h is None:
        return False
    return one.plan.cost_per_h < other.plan.cost_per_h - _SAME_COST * abs(other.plan.cost_per_h)
