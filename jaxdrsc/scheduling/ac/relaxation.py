"""A held commitment's dispatch under the AC equations, which gathers cuts as the linear one does.

Mvar, ratings and the balance may be missed at a price, so that a commitment which cannot meet them
shows where, and by how much.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.blocks import Blocks
from jaxdrsc.powerflow.optimal import AcOptimum, Dispatchable
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.runtime.threads import thread_count
from jaxdrsc.scheduling.ac.coupling import Affine, Coupling
from jaxdrsc.scheduling.held.prices import Prices
from jaxdrsc.scheduling.model.cuts import Cuts, joined
from jaxdrsc.scheduling.model.layout import TYPICAL_PRICE
from jaxdrsc.scheduling.search.dispatch import ROUGH, WIDE
from jaxdrsc.scheduling.search.relaxation import Problem, Relaxation, Relaxed, tightest_cuts

# A rating enters the problem once a flow has come this near it.
_WATCHED = 0.7
# Each round of cuts is a nonlinear solve, so the clearance widens after this many.
_ROUNDS = 8
# A dispatch starts with so many pooled cuts in each period, of those that are this near to binding.
_SEEDS, _NEAR, _BINDS = 12, 0.03, 2e-3
_MET_MVA, _AT_A_BOUND = 1e-4, 1e-7
_IMBALANCE_OVER_SHEDDING = 10.0
# Each process that solves hours of a large grid takes a few hundred megabytes.
_MOST_WORKERS = 4


class Violations(NamedTuple):
    """By period: the Mvar that each node lacks, each branch's overload, and the MW that are short.

    Mvar that cannot be absorbed, and a surplus of MW, are negative.
    """

    mvar: np.ndarray
    overload_mva: np.ndarray
    imbalance_mw: np.ndarray

    @property
    def of_network(self) -> np.ndarray:
        return np.abs(self.mvar).sum(axis=1) + self.overload_mva.sum(axis=1)

    @property
    def total(self) -> np.ndarray:
        return self.of_network + np.abs(self.imbalance_mw)


class AcRelaxation(Relaxation):
    """`problem` has no balance of its own, and `start` is a dispatch to begin from.

    `penalty` is the price of each Mvar or MVA that is missed. A solution that misses any is none,
    and `optimum`, `x`, `cost_per_h` and `violations` then describe it.
    """

    most_rounds, may_centre = _ROUNDS, False
    # The nonlinear solver meets its rows no more closely than this.
    cone_precision = 1e-6

    def __init__(
        self, problem: Problem, coupling: Coupling, start: np.ndarray, penalty: float
    ) -> None:
        window = problem.window
        commitment = start[:, window.layout.switches].round()
        # On a large grid each round of cuts is dear, and a wider clearance needs fewer.
        self.first_clearance = WIDE if problem.is_large else ROUGH
        held = problem.restricted(problem.program, commitment)
        super().__init__(problem, held, self.first_clearance)
        self.coupling, self.penalty, self.grid = coupling, penalty, coupling.sites.grid
        self.cost_per_h = -np.inf
        self.optimum: AcOptimum | None = None
        self.violations: Violations | None = None
        self.x, self._voltage = start, coupling.first_guess(start)
        # With this factor on the costs, a typical price is 1 for each per unit of power.
        self._scale = len(window.tree) / TYPICAL_PRICE / self.grid.network.base_mva
        self._per_currency = self._scale * window.weight / self.layout.cost_unit
        self._places = problem.model.nodes_of(np.arange(len(self.reduced.settled))).ravel()
        self._base = self._without_cuts()
        workers = min(thread_count(), _MOST_WORKERS)
        self._blocks = Blocks(self.grid, self._periods(), len(window.tree), workers)
        self._rated = np.zeros((0, 2), dtype=int)
        self._watch(self._voltage)
        whole = self.reduced.settled.copy()
        whole[self._places] = start.ravel()
        self._z = np.zeros(len(self._base.cost))
        self._z[: len(self.reduced.columns)] = whole[self.reduced.columns]
        pooled = _nearest(problem.pool.binding(), start)
        self.add(joined([tightest_cuts(problem, start, ROUGH), pooled]))

    def _without_cuts(self) -> Dispatchable:
        """z holds the linear program's variables, the nodes' Mvar, and what is missed each way."""
        coupling, reduced, study = self.coupling, self.reduced, self.layout.study
        pick = sp.eye_array(len(reduced.settled), format="csr")[self._places]
        x = Affine(pick[:, reduced.columns], reduced.settled[self._places])
        ends = study.reactive.q_min_mvar, study.reactive.q_max_mvar
        low, high = (coupling.mvar(end).over(x) for end in ends)
        varies = np.diff(low.matrix.indptr) + np.diff(high.matrix.indptr) > 0
        self._sited = np.flatnonzero(varies | (low.constant != 0) | (high.constant != 0))
        nodes = sp.eye_array(len(varies), format="csr")
        mvar, varying = nodes[:, self._sited], np.flatnonzero(varies)
        spread = sp.block_diag([shares.real[:, None] for shares in coupling.load_shares])
        missed, injection = sp.hstack([1j * nodes, spread]), coupling.injection_mva.over(x)
        imbalance = _IMBALANCE_OVER_SHEDDING * study.settings.schedule.shed_cost
        per_mvar = self._per_currency.repeat(self.grid.size) * self.penalty
        prices = np.append(per_mvar, self._per_currency * max(imbalance, self.penalty))
        program = reduced.program
        matrix = sp.block_array(
            [
                [program.matrix, sp.csr_array((len(program.least), len(self._sited)))],
                [-low.matrix[varying], mvar[varying]],
                [high.matrix[varying], -mvar[varying]],
            ],
            format="csr",
        )
        cost = np.concatenate([self._scale * program.cost, 0.0 * self._sited, prices, prices])
        matrix.resize(matrix.shape[0], len(cost))
        q_lower = np.where(varies, -np.inf, low.constant)[self._sited]
        q_upper = np.where(varies, np.inf, high.constant)[self._sited]
        base = self.grid.network.base_mva
        return Dispatchable(
            cost=cost,
            matrix=matrix,
            least=np.concatenate([program.least, low.constant[varying], -high.constant[varying]]),
            most=np.append(program.most, np.full(2 * len(varying), np.inf)),
            lower=np.concatenate([program.lower, q_lower, np.zeros(2 * len(prices))]),
            upper=np.concatenate([program.upper, q_upper, np.full(2 * len(prices), np.inf)]),
            fixed=injection.constant / base,
            effect=sp.hstack([injection.matrix, 1j * mvar, missed, -missed], format="csr") / base,
            rated=np.zeros((0, 2), dtype=int),
            overload_cost=self._per_currency * self.penalty * base,
        )

    def _periods(self) -> np.ndarray:
        """Of each entry of z. The hour before counts as the first, and a user's variable as −1."""
        count, size = len(self.x), self.grid.size
        period = np.full(len(self.reduced.settled), -1)
        period[: self.problem.model.x.size] = 0
        period[self._places] = np.arange(count).repeat(self.layout.width)
        missed = np.append(np.arange(count).repeat(size), np.arange(count))
        return np.concatenate([period[self.reduced.columns], self._sited // size, missed, missed])

    def _watch(self, voltage: np.ndarray) -> bool:
        """Add the ratings that these flows come near, and say whether they pass any of those."""
        grid = self.grid
        flow_mva = np.abs(grid.ends.power(voltage)) * grid.network.base_mva
        loading = flow_mva / np.tile(grid.rating_mva, 2)
        loading *= self.layout.study.settings.schedule.line_limits
        loading[tuple(self._rated.T)] = 0.0
        self._rated = np.vstack([self._rated, np.argwhere(loading > _WATCHED)])
        return bool((loading > 1 - 1e-6).any())

    def resolve(self, seconds: float) -> Relaxed:
        """Its `bound` is only a local optimum."""
        seconds_left, base = countdown(seconds), self._base
        rows, least = self.problem.rows(self._raised(self.cuts), self.reduced)
        rows.resize(len(least), len(base.cost))
        problem = replace(
            base,
            matrix=sp.vstack([base.matrix, rows], format="csr"),
            least=np.append(base.least, least),
            most=np.append(base.most, np.full(len(least), np.inf)),
        )
        while True:
            watched = replace(problem, rated=self._rated)
            optimum = self._blocks.solve(watched, self._z, self._voltage, seconds_left)
            if not optimum:
                self.optimum = self.violations = None
                return Relaxed(-np.inf)
            self.optimum, self._z, self._voltage = optimum, optimum.z, optimum.voltage
            self.violations = self._violations(optimum)
            if not self._watch(optimum.voltage):
                break
        program = self.reduced.program
        z = optimum.z[: len(program.cost)]
        z = np.where(z - program.lower < _AT_A_BOUND, program.lower, z.clip(max=program.upper))
        self.x = self.problem.model.nodes_of(self.reduced.expand(z))
        self.cost_per_h = (program.cost @ z + program.offset) * self.layout.cost_unit
        return Relaxed(-np.inf) if self.violations.total.any() else Relaxed(self.cost_per_h, self.x)

    def _violations(self, optimum: AcOptimum) -> Violations:
        periods, branches = len(optimum.voltage), len(self.grid.rating_mva)
        more, less = np.split(optimum.z[len(self.reduced.columns) + len(self._sited) :], 2)
        overload, (period, end) = np.zeros((periods, branches)), self._rated.T
        excess_mva = optimum.overload * self.grid.network.base_mva
        np.maximum.at(overload, (period, end % branches), excess_mva)
        parts = (more - less)[:-periods].reshape(periods, -1), overload, (more - less)[-periods:]
        return Violations(*(part * (np.abs(part) > _MET_MVA) for part in parts))

    def _sort_cuts(self) -> None:
        """Pool the cuts that bind. All stay, since a warm start needs the rows in their places."""
        self.problem.pool.add(self.cuts.where(self.cuts.shortfall(self.x) > -_BINDS))

    @property
    def nodal_prices(self) -> np.ndarray:
        """Periods by nodes: the cost of one more MWh, plus j times that of one more Mvar."""
        assert self.optimum is not None
        return self.optimum.price / self._per_currency[:, None] / self.grid.network.base_mva

    def prices(self) -> Prices:
        assert self.optimum is not None
        stability, cuts = self.problem.model.stability, self.cuts
        weights, least = stability.per_limit(self.layout, cuts)
        per_limit = (least - (weights * self.x[cuts.node]).sum(axis=1)) * cuts.of_index
        multipliers = self.optimum.row_price[len(self._base.least) :]
        total = np.bincount(cuts.node, multipliers * per_limit, len(self.x)) / stability.scale
        # An interior point leaves a trace of a multiplier on every row that does not bind.
        total = np.where(np.abs(total) > 1e-4, total, 0.0)
        return Prices(self.nodal_prices.real[:, self.grid.network.node], total / self._per_currency)

    def terminals(self) -> tuple[np.ndarray, np.ndarray]:
        """Periods by units: the Mvar of each, and the voltage at its bus."""
        assert self.optimum is not None
        sites, reactive = self.coupling.sites, self.layout.study.reactive
        total = np.zeros(self._voltage.size)
        total[self._sited] = self.optimum.z[len(self.reduced.columns) :][: len(self._sited)]
        fixed, slopes = self.coupling.connection
        share = fixed + np.array([row @ slope for row, slope in zip(self.x, slopes, strict=True)])
        low, high = share * reactive.q_min_mvar, share * reactive.q_max_mvar
        mvar = sites.shared_mvar(total.reshape(self._voltage.shape), low, high)
        return mvar.clip(low, high) + 0.0, np.abs(self._voltage)[:, sites.node]


def _nearest(cuts: Cuts, x: np.ndarray) -> Cuts:
    shortfall = cuts.shortfall(x)
    order = np.lexsort((-shortfall, cuts.node))
    rank = np.arange(len(order)) - np.searchsorted(cuts.node[order], cuts.node[order])
    return cuts.where(order[(rank < _SEEDS) & (shortfall[order] > -_NEAR)])
