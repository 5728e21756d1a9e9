"""Solve one window, by the cheapest method that settles it."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.runtime.usage import still_recorded
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.branching import BranchAndCut
from jaxdrsc.scheduling.search.columns import search_columns
from jaxdrsc.scheduling.search.conic import cones_near, solve_cones
from jaxdrsc.scheduling.search.diving import dive, dive_without_units
from jaxdrsc.scheduling.search.hull import tighten_by_hull
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.lagrangian import search_by_prices
from jaxdrsc.scheduling.search.last_resort import cautious_commitment
from jaxdrsc.scheduling.search.neighbourhoods import Neighbourhoods
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.outer import mip_round
from jaxdrsc.scheduling.search.partner import Partnered
from jaxdrsc.scheduling.search.relaxation import Relaxation
from jaxdrsc.stability.worst_point.subspace import drop_factorisations

_ROOT_ROUNDS = 30
_ROOT_PRECISION = 3e-4
# The tree searches alone for this long, which settles a small problem the same way every time.
_ALONE_S = 1.0
_FIRST_ROUND_S = 4.0
# After this many fruitless neighbourhoods, the whole MIP gets a turn.
_PATIENCE = 3
# With more variables, an interior point takes longer than the LP that the search needs anyway.
_LARGEST_FOR_CLARABEL = 30_000
_ROOT_FITTING_S = 2.0


def solve_window(
    model: Model,
    window: Window,
    options: Options,
    hint: np.ndarray | None = None,
    by_columns: bool = True,
) -> Search:
    """`hint` is a commitment to try first. A search `by_columns` ranks each hour's commitments
    alone, which misleads it in a model with further rows in every hour."""
    model.load(window)
    search = Search(model, window, options)
    # The matrices are small, and BLAS's idle threads would spin on the cores that are in use.
    with one_blas_thread():
        if hint is not None:
            search.offer(hint)
        methods = search_columns, search_by_prices, _solve_whole_mip, _branch_and_improve
        for method in (_solve_cone_relaxation, *methods):
            if not search.is_over() and (by_columns or method is not search_columns):
                method(search)
        if search.incumbent is None and search.is_over() and not search.solved:
            search.offer(cautious_commitment(window))
        search.polish()
    return search


def _solve_cone_relaxation(search: Search) -> None:
    """Clarabel gives a bound, and the answer if its statuses are whole.

    Where there is a cone for every mode, an LP first shows which modes bind.
    """
    problem, stability, layout = search.problem, search.model.stability, search.window.layout
    if (
        not (stability.is_conic or stability.has_cones)
        or search.model.x.size > _LARGEST_FOR_CLARABEL
    ):
        return
    if stability.limit == -np.inf and search.model.needs_cuts and not search.model.other_cones():
        return  # With no cone at all, the LP and its cuts give a better bound sooner.
    seconds_left = countdown(search.seconds_left() / 4)
    near: np.ndarray | None = search.window.bounds[0][1:]
    if not stability.is_conic:
        near = (
            Relaxation(problem, problem.program)
            .solve(_ROOT_ROUNDS, _ROOT_PRECISION, seconds_left)
            .x
        )
    if near is None:
        return
    cones = cones_near(problem, near, countdown(min(seconds_left() / 2, _ROOT_FITTING_S)))
    relaxed = solve_cones(problem, problem.capped, cones, problem.pool.binding(), seconds_left())
    search.prove(relaxed.bound)
    if relaxed.x is not None:
        online = relaxed.x[:, layout["online"]]
        if np.abs(online - online.round()).max() < 1e-6:
            search.offer(relaxed.x[:, layout.switches])


def _solve_whole_mip(search: Search) -> None:
    """With nothing to add by cuts, the MIP solver has the whole problem."""
    if not search.model.needs_cuts:
        program = search.problem.capped
        if search.options.solver == "highs":
            return Partnered(search, program).solve()
        search.prove(mip_round(search, program, search.goal, search.seconds_left()).bound)


def _branch_and_improve(search: Search) -> None:
    """Branch and cut raises the bound on one core, while the other looks for schedules."""
    began = time.monotonic()
    tree = _root(search)
    neighbourhoods = Neighbourhoods(search, time.monotonic() - began)
    _branch(search, tree, countdown(min(_ALONE_S, search.seconds_left() / 30)))
    if tree.is_exhausted or search.is_over():
        return
    with ThreadPoolExecutor(1) as other_core:
        branching = other_core.submit(still_recorded(_branch), search, tree, search.seconds_left)
        other_core.submit(drop_factorisations)
        branching.add_done_callback(
            lambda done: search.end() if done.exception() or tree.is_exhausted else None
        )
        try:
            _improve(search, tree, neighbourhoods)
        finally:
            search.end()
        branching.result()


def _root(search: Search) -> BranchAndCut:
    """Cut the relaxation until it settles, and dive from it for a first schedule."""
    relaxation = Relaxation(search.problem, search.problem.program)
    seconds_left = countdown(search.seconds_left() / 2)
    root = relaxation.resolve(search.seconds_left())
    search.prove(root.bound)
    if root.x is not None and search.problem.is_large and not search.incumbent:
        dive(search, relaxation, 0.0)
    if root.x is not None and not search.is_over():
        cut = relaxation.solve(_ROOT_ROUNDS, _ROOT_PRECISION, seconds_left)
        search.prove(cut.bound)
        root = root if cut.x is None else cut
    root = tighten_by_hull(search, relaxation, root)
    search.prove(root.bound)
    if root.x is not None and not search.is_over():
        dive(search, relaxation, search.seconds_left() / 5)
        dive_without_units(search, root.x[:, relaxation.layout["online"]])
    return BranchAndCut(search, relaxation, root)


def _branch(search: Search, tree: BranchAndCut, seconds_left: Callable[[], float]) -> None:
    while not (tree.is_finished or search.is_over()) and seconds_left() > 0:
        tree.step()


def _improve(search: Search, tree: BranchAndCut, neighbourhoods: Neighbourhoods) -> None:
    """Neighbourhoods while they bear fruit, and in between a round of the whole MIP.

    A MIP solver's own cuts beat the tree on some problems. Its turns then grow, and else dwindle.
    """
    seconds, patience = _FIRST_ROUND_S, _PATIENCE
    while not search.is_over():
        for turn in count():
            if search.is_over() or not search.incumbent or tree.relaxed is None:
                break
            if turn >= patience and neighbourhoods.fruitless >= _PATIENCE:
                break
            neighbourhoods.improve(tree.relaxed)
        if search.is_over():
            return
        gap = max(search.goal, min(search.gap / 5, 1e-2))
        solved = mip_round(search, search.problem.capped, gap, min(seconds, search.seconds_left()))
        search.prove(solved.bound)
        if solved.bound == -np.inf and tree.is_finished and search.seconds_left() > seconds:
            return
        if solved.bound >= tree.bound or not search.incumbent:
            seconds, patience = seconds * (1 if solved.finished else 2), 0
        else:
            patience = 2 * max(patience, _PATIENCE)
