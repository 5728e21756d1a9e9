"""Schedule a study's hours: in one window, or rolling."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxdrsc.runtime.deadlines import Budget, countdown
from jaxdrsc.scheduling.ac.dispatch import AcDispatch, AcDispatcher
from jaxdrsc.scheduling.ac.search import AcSearch
from jaxdrsc.scheduling.endings import Reason
from jaxdrsc.scheduling.held.commitment import HeldCommitment
from jaxdrsc.scheduling.held.prices import Prices, prices
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.state import initial_state
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.conic import last_dispatch
from jaxdrsc.scheduling.search.diagnosis import diagnose, is_feasible
from jaxdrsc.scheduling.search.dispatch import Dispatch
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.strategy import solve_window
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record
from jaxdrsc.study.tree import Tree, build_tree

_NO_DISPATCH = "no dispatch was found for this commitment"
_LEAST_FOR_PRICES_S = 1.0
_OUT_OF_TIME = "no schedule was found in time; raise the time limit"
_UNPROVEN = (
    "the search ended before its time limit without proving the gap asked for; what is left is "
    "the solvers' tolerance, curtailment that the proof of safety needs, or a dispatch that failed"
)


def solve_horizon(
    study: Study, stability: Stability, options: Options, hint: Plan | None = None
) -> Plan:
    """`hint` is another plan for this study. A single window tries its commitment first."""
    options = options.started()
    if study.settings.schedule.window_h:
        return _roll(Layout(study, stability.products), stability, options)
    if study.settings.schedule.ac:
        return _solve_ac(study, stability, options, hint)
    search = search_horizon(study, stability, options, hint)
    if (best := _finished(search, options.budget.left_to_dispatch)) is None:
        return _failure(search, options)
    for_prices = options.budget.left_to_finish if options.wants_prices else countdown(0.0)
    priced = prices(search.problem, best, for_prices)
    record = _record(search.window.layout, search.window.tree, best.x, priced)
    message = _UNPROVEN if search.is_stalled else ""
    return Plan(_reason(search), search.cost, search.gap, search.bound, record, message=message)


def search_horizon(
    study: Study, stability: Stability, options: Options, hint: Plan | None
) -> Search:
    """All hours in one window, with no prices and no diagnosis."""
    window, commitment = _whole_window(study, stability, hint)
    return solve_window(Model(window, stability), window, options, commitment)


def _finished(search: Search, seconds_left: Callable[[], float]) -> Dispatch | None:
    """Its best schedule, with the cones dispatched by Clarabel."""
    if (best := search.incumbent) is not None:
        was_solved, search.incumbent = (
            search.solved,
            last_dispatch(search.problem, best, seconds_left),
        )
        if was_solved and not search.solved:
            search.incumbent = best
    return search.incumbent


def _whole_window(
    study: Study, stability: Stability, hint: Plan | None
) -> tuple[Window, np.ndarray | None]:
    layout = Layout(study, stability.products)
    window = Window(layout, build_tree(study, 0, study.hours), initial_state(study))
    run = hint.record if hint else None
    return window, layout.commitment(run.online, run.power_mw) if run else None


def _solve_ac(study: Study, stability: Stability, options: Options, hint: Plan | None) -> Plan:
    window, commitment = _whole_window(study, stability, hint)
    search = AcSearch(window, stability, options)
    earlier = hint.record if hint else None
    if earlier and earlier.v_pu is not None:  # a commitment that met the AC limits goes first
        held = HeldCommitment(study, earlier).dispatch(stability, options.budget.left)[1]
        search.run(commitment, held.x if held else None)
    else:
        search.run(commitment)
    if search.best:
        return _ac_plan(search.best, Reason.TIME_LIMIT if search.is_timed_out else Reason.AC_LOCAL)
    if plan := search.failure():
        return plan
    assert search.linear is not None
    if (plan := _failure(search.linear, options)).reason == Reason.INFEASIBLE:
        # Losses can take up a surplus, so the linear model proves nothing here.
        return plan.ended(
            Reason.AC_NOT_FOUND, f"no commitment was found: without losses, {plan.message}"
        )
    return plan


def _ac_plan(attempt: AcDispatch, reason: Reason) -> Plan:
    run, relaxation = attempt
    if run is None:
        return Plan(reason, message=_NO_DISPATCH)
    record = _record(relaxation.layout, relaxation.problem.window.tree, run.x, relaxation.prices())
    return Plan(reason, run.cost_per_h, record=relaxation.with_set_points(record))


def hold_commitment(study: Study, stability: Stability, run: Record, budget: Budget) -> Plan:
    """Dispatch another plan's commitment under this constraint. Nothing is proven of the result."""
    problem, found = HeldCommitment(study, run).dispatch(stability, budget.left_to_dispatch)
    if found is None:
        return Plan(Reason.COMMITMENT_HELD, message=_NO_DISPATCH)
    window = problem.window
    if study.settings.schedule.ac:
        dispatcher = AcDispatcher(window, stability)
        dispatcher.take_cuts(problem)
        attempt = dispatcher(found.x, budget.left_to_finish, is_strict=True)
        return _ac_plan(attempt, Reason.COMMITMENT_HELD)
    found = last_dispatch(problem, found, budget.left_to_dispatch)
    priced = prices(problem, found, budget.left_to_finish)
    record = _record(window.layout, window.tree, found.x, priced)
    return Plan(Reason.COMMITMENT_HELD, found.cost_per_h, record=record)


def _roll(layout: Layout, stability: Stability, options: Options) -> Plan:
    study, settings = layout.study, layout.study.settings.schedule
    budget, state = options.budget, initial_state(study)
    starts = range(0, study.hours, settings.step_h)
    model, failure = None, None
    steps: list[tuple[np.ndarray, ...]] = []
    seconds, gaps, reasons = [], [], []
    for number, start in enumerate(starts):
        began = time.monotonic()
        if budget.left_to_dispatch() <= 0:
            failure = Plan(Reason.TIME_LIMIT, message=_OUT_OF_TIME)
            break
        options.progress(f"window {number + 1} of {len(starts)}")
        tree = build_tree(study, start, settings.window_h or 0, certain=settings.step_h)
        window = Window(layout, tree, state)
        if model is None or not model.reused or model.x.shape != window.bounds[0].shape:
            model = Model(window, stability, reused=True)
        # A window may take twice its even share, since most take far less.
        share = budget.left() * min(2 / (len(starts) - number), 1)
        search = solve_window(model, window, options.within(share).quiet())
        for_cones = countdown(min(max(share, _LEAST_FOR_PRICES_S), budget.left_to_dispatch()))
        if (best := _finished(search, for_cones)) is None:
            failure = _failure(search, options)
            break
        hours = min(settings.step_h, study.hours - start)
        state = window.state_after(best.x, hours)
        # Its prices get as long again, so that they cannot starve the later windows.
        for_prices = min(max(share, _LEAST_FOR_PRICES_S), budget.left_to_finish())
        priced = prices(search.problem, best, countdown(for_prices))
        steps.append(tuple(part[:hours] for part in (best.x, *priced)))
        seconds.append(time.monotonic() - began)
        gaps.append(search.gap)
        reasons.append(_reason(search))

    plan = Plan(next((why for why in reasons if why != Reason.GAP_PROVEN), Reason.GAP_PROVEN))
    if steps:
        x, energy, shadow = (np.concatenate(part) for part in zip(*steps, strict=True))
        x[:, layout["lacking"]] = 0.0  # it steers the windows, and nobody pays it
        record = _record(
            layout, build_tree(study, 0, len(x), certain=len(x)), x, Prices(energy, shadow)
        )
        plan = Plan(
            plan.reason, float(np.mean(x @ layout.cost)), max(gaps), None, record, tuple(seconds)
        )
    if failure:
        message = (
            f"the window from hour {start} failed, and earlier hours are kept: {failure.message}"
        )
        # Earlier windows may have led here, so this proves nothing of the study.
        reason = Reason.WINDOW_INFEASIBLE if failure.reason == Reason.INFEASIBLE else failure.reason
        return replace(plan.ended(reason, message), cost_per_h=None, gap=None)
    return plan


def _reason(search: Search) -> Reason:
    """For a search that has a schedule."""
    if search.solved:
        return Reason.GAP_PROVEN
    return Reason.STALLED if search.is_stalled else Reason.TIME_LIMIT


def _failure(search: Search, options: Options) -> Plan:
    if search.is_stalled:
        message = "the solvers failed, so neither a schedule nor infeasibility is proven"
        return Plan(Reason.SOLVER_FAILED, message=f"{message}; try another solver")
    if not search.solved:
        return Plan(Reason.TIME_LIMIT, message=_OUT_OF_TIME)
    options.progress("infeasible; looking for the cause")
    window, stability = search.window, search.model.stability
    whole = window.layout.study, int(window.tree.depth[-1]) + 1
    # Pieces prove nothing of the study, and fitting more of them for each trial is slow.
    if stability.grows and is_feasible(window, Stability(), options, *whole) is False:
        cause = f"even with no stability constraint, {diagnose(window, Stability(), options)}"
        return Plan(Reason.INFEASIBLE, message=cause, fails_anyway=True)
    return Plan(Reason.INFEASIBLE, message=diagnose(window, stability, options))


def _record(layout: Layout, tree: Tree, x: np.ndarray, priced: Prices) -> Record:
    record = layout.record(tree, x)
    return replace(record, energy_price=priced.energy, stability_price=priced.stability)
