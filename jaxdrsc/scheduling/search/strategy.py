"""Solve one window: Clarabel's relaxation first, then MIPs that gather cuts as they go."""

from dataclasses import replace

import numpy as np

from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.program import Outcome, Program
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.ledger import Ledger
from jaxdrsc.scheduling.search.menu import Menu, build_menu
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.relaxation import Relaxation
from jaxdrsc.scheduling.search.solvers import mip_solver

_FIRST_MENU, _LARGEST_MENU = 16, 100_000
_INCUMBENTS = 4
_PARTIAL_ROUNDS = 3
# A MIP is asked for a little more than the goal, since the dispatch then adds its clearance.
_GAP_SHARE = 0.9


def search(
    model: Model, window: Window, options: Options, hint: np.ndarray | None = None
) -> Ledger:
    """`hint` is a commitment (nodes, sources) that meets this window's commitment constraints."""
    ledger = Ledger(model, window, options)
    model.load(window)
    if hint is not None:
        ledger.offer(hint)
    if not ledger.over and (relaxed := model.relax(min(ledger.seconds_left / 4, 1e6))):
        ledger.prove(relaxed[0] - 1e-7 * abs(relaxed[0]))
        online = relaxed[1][:, window.layout["online"]]
        if np.abs(online - online.round()).max() < 1e-6:
            ledger.offer(online)
    if not ledger.over:
        program = model.program()
        if menu := build_menu(model, window):
            _search_menu(ledger, program, menu)
        if not ledger.over:
            _search_cuts(ledger, program)
    return ledger


def _search_menu(ledger: Ledger, program: Program, menu: Menu) -> None:
    """Offer the cheapest few commitments of each node, then all that could still win."""
    ledger.prove(menu.floor)
    if ledger.over:
        return
    regrets = np.sort(menu.regret[np.isfinite(menu.regret)])
    count = _FIRST_MENU * len(menu.regret)
    while count <= _LARGEST_MENU and not ledger.over:
        offered = menu.regret <= regrets[:count][-1]
        if offered.sum() > _LARGEST_MENU:
            return
        beyond = menu.floor + np.min(menu.regret, where=~offered, initial=np.inf)
        restricted, settled = menu.restrict(program, offered), False
        while not settled and not ledger.over:
            share = 1.0 if beyond == np.inf or ledger.best else 0.5
            gap, seconds = _GAP_SHARE * ledger.options.gap, share * ledger.seconds_left
            outcome, clean = _round(ledger, restricted, gap, seconds, incumbents=1)
            ledger.prove(min(outcome.bound, beyond))
            settled = clean and outcome.finished
        useful = len(regrets)
        if ledger.best:
            useful = int(np.searchsorted(regrets, ledger.best.cost_per_h - menu.floor, "right"))
        ledger.exhausted = settled and useful <= offered.sum()
        count = useful if ledger.best else min(8 * int(offered.sum()), useful)


def _search_cuts(ledger: Ledger, program: Program) -> None:
    """Solvers take no cuts while they run, so they are run in turns of growing length."""
    model, goal = ledger.model, _GAP_SHARE * ledger.options.gap
    lazy = model.stability.needs_cuts or len(model.lines.rated) > 0
    turn = float(np.clip(ledger.seconds_left / 12, 3, 30)) if lazy else np.inf
    if lazy:
        relaxation = Relaxation(ledger, program)
        ledger.prove(relaxation.tighten())
        if not ledger.over:
            relaxation.dive()
    partial_rounds = _PARTIAL_ROUNDS if 0 < len(model.layout.slow) < model.statuses.shape[1] else 0
    gap = max(goal, 1e-3) if lazy else goal
    while not ledger.over:
        seconds = turn if ledger.seconds_left > 1.5 * turn else ledger.seconds_left
        outcome, clean = _round(ledger, program, gap, seconds, _INCUMBENTS if lazy else 1)
        ledger.prove(outcome.bound)
        ledger.exhausted = outcome.finished and clean and gap == goal
        if outcome.finished:
            gap = goal if clean else max(goal, min(gap, ledger.gap / 10))
        elif partial_rounds and not ledger.over and ledger.gap > 0.01:
            partial_rounds -= 1
            _slow_units_first(ledger, program, turn)
        else:
            turn *= 4 if clean else 1.5


def _round(
    ledger: Ledger, program: Program, gap: float, seconds: float, incumbents: int
) -> tuple[Outcome, bool]:
    """One MIP solve, and whether its answer stands: it needs no cut and can be dispatched."""
    solve = mip_solver(ledger.options.solver)
    outcome = solve(ledger.tightened(program), gap, seconds, ledger.start)
    clean = True
    for rank, solution in enumerate(outcome.solutions[::-1][:incumbents]):
        if rank and ledger.best and ledger.over:
            break
        x = ledger.model.nodes_of(solution)
        online = x[:, ledger.model.layout["online"]]
        broken = len(ledger.separate(x).node) > 0
        if rank and ledger.best and program.cost @ solution >= ledger.best.cost_per_h:
            continue
        if not ledger.offer(online) and not broken:
            ledger.exclude(online)
            broken = True
        clean = clean and (rank > 0 or not broken)
    return outcome, clean


def _slow_units_first(ledger: Ledger, program: Program, seconds: float) -> None:
    """Keep only the slow units integral for a bound, then fix them and commit the rest."""
    slow = ledger.model.statuses[:, ledger.model.layout.slow].ravel()
    partial = replace(ledger.tightened(program), integer=slow)
    outcome = mip_solver(ledger.options.solver)(
        partial, 2e-3, min(1.5 * seconds, ledger.seconds_left), None
    )
    ledger.prove(outcome.bound)
    if outcome.solutions and not ledger.over:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[slow] = upper[slow] = outcome.solutions[-1][slow].round()
        fixed = replace(program, lower=lower, upper=upper)
        if Relaxation(ledger, fixed).tighten() < (
            ledger.best.cost_per_h if ledger.best else np.inf
        ):
            _round(ledger, fixed, 1e-3, min(seconds / 2, ledger.seconds_left), incumbents=1)
