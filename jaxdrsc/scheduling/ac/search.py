"""Commit on the linear model with each hour's losses, dispatch under AC, learn rows, and repeat."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.ac.diagnosis import hour_list, is_impossible, what_is_missed
from jaxdrsc.scheduling.ac.dispatch import AcDispatch, AcDispatcher
from jaxdrsc.scheduling.ac.neighbours import merits, moved, moves
from jaxdrsc.scheduling.ac.rows import keeping_online, relief_rows, row_constraints
from jaxdrsc.scheduling.endings import Reason
from jaxdrsc.scheduling.model.cuts import joined, no_cuts
from jaxdrsc.scheduling.model.lines import LineLimits
from jaxdrsc.scheduling.model.problem import FAMILIES, Family, Model
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.strategy import solve_window

_PASSES = 4
_REPAIRS = 12
# Every move to a neighbouring commitment is tried at most so many times.
_SWEEPS = 4
# The search stops once a pass saves less than this fraction of the cost.
_WORTH_A_PASS = 2e-3
# The losses are first guessed as this share of demand, and each later estimate has a little spare.
_FIRST_LOSSES = 0.025
_SPARE = 0.002
# If no schedule fits that guess or no losses at all, these shares are tried.
_HIGHER_LOSSES = (0.06, 0.15)
# The linear model is off by more than these gaps, so a closer search of it would buy nothing.
_FIRST_GAP = 1e-2
_LATER_GAP = 3e-3
# A commitment gets this share of the time that is left, and so many times what the first one took.
_SHARE = 0.15
_PATIENCE = 1.5
_LEAST_S = 10.0
# The proofs that no flow exists may take their share of at least this long.
_LEAST_FOR_PROOFS_S = 20.0
_SHED_MW = 1e-3
# With no more than this share of the time left, outages that still fail get every source.
_FALLBACK = 0.75


class AcSearch:
    """After `run`, `best` is the cheapest dispatch that meets everything, if there is one."""

    def __init__(self, window: Window, stability: Stability, options: Options) -> None:
        self.window, self.stability, self.options = window, stability, options.started()
        self.dispatcher, self._budget = AcDispatcher(window, stability), self.options.budget
        self.best: AcDispatch | None = None
        self.linear: Search | None = None
        self.is_timed_out = False
        self._tried: set[bytes] = set()
        self._neighbours: dict[bytes, AcDispatch] = {}
        self._patience_s, self._dispatch_s = np.inf, 0.0
        self._nearest: AcDispatch | None = None
        self._impossible = np.zeros(0, dtype=int)
        self._rows, self._holds_lines = no_cuts(window.layout.width), True
        self._demand_mw = np.abs(window.demand_mw)
        self._losses_mw = _FIRST_LOSSES * self._demand_mw

    def run(self, hint: np.ndarray | None, first: np.ndarray | None = None) -> None:
        """Each pass commits freely under all that was learnt, and then adds sources as needed.

        `hint` is a commitment to offer the linear model, and `first` a dispatch of it to begin
        with.
        """
        for number in range(_PASSES):
            before, start = self.cost, self._commit(hint) if number or first is None else first
            if start is None and not number:
                start = self._commit_with_other_losses(hint)
            repairs = 1 if number == 0 and first is None else _REPAIRS
            if start is None or not self._repair(start, repairs):
                break
            if self.best and before - self.cost < _WORTH_A_PASS * abs(self.cost):
                break
            is_late = self._budget.left() < 2 * self._dispatch_s
            if self.best and not self._sheds(self.best) and is_late:
                break
            hint = self._commitment(self.best.relaxation.x) if self.best else None
        nearest = self._nearest
        if len(self._impossible) or self._budget.left_to_dispatch() <= 0:
            return
        if nearest and (self.best is None or self._sheds(self.best)):
            self.options.progress("AC: dispatching the nearest commitment again")
            self._dispatch(nearest.relaxation.x, is_strict=True)
        self._try_neighbours()

    def _try_neighbours(self) -> None:
        """Move from the best commitment, or else the nearest, until no move pays."""
        if (centre := self.best or self._nearest) is None:
            return
        seen = self._neighbours
        seen[self._commitment(centre.relaxation.x).tobytes()] = centre
        online = self.window.layout["online"]
        for _ in range(_SWEEPS):
            first, is_short = centre, self.best is None or self._sheds(self.best)
            for move in moves(self.window, self.dispatcher.coupling.sites.grid.size, is_short):
                now = centre.relaxation.x[:, online].round()
                after = moved(self.window, now, move)
                if everywhere := self._with_statuses(centre, after, seen):
                    pays = merits(everywhere) < merits(centre)
                    partly = self._with_statuses(centre, np.where(pays[:, None], after, now), seen)
                    centre = min(filter(None, (centre, partly, everywhere)), key=self._merit)
            if centre is first:
                return

    def _merit(self, attempt: AcDispatch) -> tuple[bool, float]:
        """Any schedule is better than a dispatch that is none."""
        return attempt.run is None, float(self.window.weight @ merits(attempt))

    def _with_statuses(
        self, centre: AcDispatch, online: np.ndarray, seen: dict[bytes, AcDispatch]
    ) -> AcDispatch | None:
        x, layout = centre.relaxation.x.copy(), self.window.layout
        x[:, layout["online"]] = online
        key = (commitment := self._commitment(x)).tobytes()
        is_wanted = key not in seen and self._budget.left() > self._dispatch_s
        if is_wanted and (start := self.dispatcher.start_for(commitment, self._budget.left)):
            self.options.progress(f"AC: dispatching neighbouring commitment {len(seen)}")
            x[:, layout["power"]] = np.maximum(x, start.x)[:, layout["power"]] * online
            seen[key] = self._dispatch(x, is_strict=True)
        return seen.get(key)

    def _commit_with_other_losses(self, hint: np.ndarray | None) -> np.ndarray | None:
        """The guessed losses and the DC flows are no part of the real problem.

        Less can leave enough supply, and more can take up what must run.
        """
        self._losses_mw, self._holds_lines = 0 * self._losses_mw, False
        start, lossless = self._commit(hint), self.linear
        for share in _HIGHER_LOSSES:
            if start is None and not self.is_timed_out:
                self._losses_mw = share * self._demand_mw
                start = self._commit(hint)
        self.linear = lossless if start is None else self.linear
        return start

    def _repair(self, start: np.ndarray, rounds: int) -> bool:
        """Says whether another pass could bring anything."""
        for number in range(rounds):
            if (key := self._commitment(start).tobytes()) in self._tried:
                return number > 0
            self._tried.add(key)
            self.options.progress(f"AC round {len(self._tried)}: dispatching")
            attempt = self._dispatch(start)
            is_settled, self.is_timed_out = self._learn(attempt, start), self._budget.left() <= 0
            if self.is_timed_out or self._is_proven_impossible(attempt):
                return False
            if self._needs_a_fallback(attempt):
                self._try_neighbours()
            is_beaten = attempt.relaxation.cost_per_h >= self.cost and not self._sheds(attempt)
            if is_settled or is_beaten or number == rounds - 1:
                break
            if (more := self._commit(None, keeping=start)) is None:
                break
            start = more
        return True

    def _needs_a_fallback(self, attempt: AcDispatch) -> bool:
        """Each round may show only the next outages that fail, so time can end before they do."""
        is_late = self._budget.left() < _FALLBACK * self.options.time_limit
        return self.best is None and is_late and attempt.relaxation.has_outages

    def _commitment(self, x: np.ndarray) -> np.ndarray:
        return x[:, self.window.layout.switches].round() + 0.0

    def _commit(
        self, hint: np.ndarray | None, keeping: np.ndarray | None = None
    ) -> np.ndarray | None:
        """A dispatch of the linear model. The sources that are online in `keeping` stay so."""
        options, began = self.options, self._budget.left()
        window = replace(self.window, losses_mw=self._losses_mw)
        rows = [self._rows]
        if keeping is not None:
            rows.append(keeping_online(window.layout, keeping))
        families: list[Family] = [*FAMILIES, partial(row_constraints, joined(rows))]
        model = Model(window, self.stability, families=families)
        if not self._holds_lines:
            model.lines = LineLimits(window.layout, holds_intact=False)
        first_s = min(_SHARE * began, self._patience_s)
        options.progress(f"AC round {len(self._tried) + 1}: committing")
        for seconds in (first_s, 2 * first_s, began - 4 * first_s):
            gap = max(options.gap, _LATER_GAP if self._tried else _FIRST_GAP)
            limited = replace(options.within(max(seconds, _LEAST_S / 30)).quiet(), gap=gap)
            by_columns = not len(self._rows.node)
            self.linear = search = solve_window(model, window, limited, hint, by_columns)
            if search.incumbent or search.solved or search.is_stalled or self.best:
                break
        else:
            self.is_timed_out = True
        self.dispatcher.take_cuts(search.problem)
        if self._patience_s == np.inf:
            self._patience_s = max(_LEAST_S, _PATIENCE * (began - self._budget.left()))
        return search.incumbent.x if search.incumbent else None

    def _dispatch(self, start: np.ndarray, is_strict: bool = False) -> AcDispatch:
        began = time.monotonic()
        # Its prices come with it, so an AC dispatch may use all of the grace.
        attempt = self.dispatcher(start, self._budget.left_to_finish, is_strict)
        self._dispatch_s = time.monotonic() - began
        if attempt.run is None:
            if self._nearest is None or attempt.missed < self._nearest.missed:
                self._nearest = attempt
        elif attempt.run.cost_per_h < self.cost:
            self.best = attempt
        return attempt

    @property
    def cost(self) -> float:
        return self.best.run.cost_per_h if self.best and self.best.run else np.inf

    def _sheds(self, attempt: AcDispatch) -> bool:
        return bool(attempt.relaxation.x[:, self.window.layout["shed"]].max() > _SHED_MW)

    def _learn(self, attempt: AcDispatch, start: np.ndarray) -> bool:
        """Take its losses and its rows. Says whether the linear model had nothing more to learn."""
        relaxation, shed = attempt.relaxation, self.window.layout["shed"]
        if relaxation.optimum is None or relaxation.violations is None:
            self._losses_mw = self._losses_mw + _FIRST_LOSSES * self._demand_mw / 2
            return False
        losses_mw = relaxation.losses_mw
        short_mw = (relaxation.x - start)[:, shed] + relaxation.violations.imbalance_mw
        is_short, is_over = short_mw > _SHED_MW, relaxation.violations.imbalance_mw < 0
        losses_mw = np.where(is_short, np.maximum(losses_mw, self._losses_mw + short_mw), losses_mw)
        self._losses_mw = losses_mw + _SPARE * self._demand_mw * np.where(is_over, -1, 1)
        self._rows = joined([self._rows, relief_rows(relaxation)])
        return attempt.run is not None and not is_short.any()

    def _is_proven_impossible(self, attempt: AcDispatch) -> bool:
        if len(self._tried) == 1 and attempt.run is None:
            violations = attempt.relaxation.violations
            every = range(len(self.window.tree))
            periods = np.flatnonzero(violations.total) if violations else every
            seconds = _SHARE * max(self._budget.left(), _LEAST_FOR_PROOFS_S)
            seconds_left = countdown(min(seconds, self._budget.left_to_finish()))
            coupling = self.dispatcher.coupling
            proven = [p for p in periods if is_impossible(coupling, int(p), seconds_left)]
            self._impossible = np.array(proven)
        return len(self._impossible) > 0

    def failure(self) -> Plan | None:
        """Without a `best`. None if not even the linear model had a schedule."""
        if self._nearest is None:
            return None
        coupling, nearest = self.dispatcher.coupling, self._nearest.relaxation
        missed = np.flatnonzero(nearest.violations.total if nearest.violations else [])
        periods = self._impossible if len(self._impossible) else missed
        detail = "the nonlinear solver found no dispatch that is proven stable"
        if len(periods) and nearest.violations:
            worst = periods[nearest.violations.total[periods].argmax()]
            detail = f"at best, in {hour_list(coupling, worst)}, {what_is_missed(nearest, worst)}"
        where = f" in {hour_list(coupling, periods)}" if len(periods) else ""
        if len(self._impossible):
            proven = f"no commitment has an AC power flow within the limits{where}: {detail}"
            return Plan(Reason.INFEASIBLE, message=proven, fails_anyway=True)
        message = f"no commitment was found that meets the AC limits{where}"
        message += f", though one may exist: {detail}"
        if self.is_timed_out:
            return Plan(Reason.TIME_LIMIT, message=f"{message}; raise the time limit")
        return Plan(Reason.AC_NOT_FOUND, message=message)
