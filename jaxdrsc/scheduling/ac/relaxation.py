"""A held commitment's dispatch under the AC equations, which gathers cuts as the linear one does.

Mvar, ratings and the balance may be missed at a price, so that a commitment which cannot meet them
shows where, and by how much.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.blocks import Blocks, Owners
from jaxdrsc.powerflow.optimal import AcOptimum
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.runtime.threads import thread_count
from jaxdrsc.scheduling.ac.coupling import Affine, Coupling
from jaxdrsc.scheduling.ac.program import AcProgram, State
from jaxdrsc.scheduling.held.prices import Prices
from jaxdrsc.scheduling.model.cuts import Cuts, joined
from jaxdrsc.scheduling.model.layout import TYPICAL_PRICE
from jaxdrsc.scheduling.search.dispatch import ROUGH, WIDE
from jaxdrsc.scheduling.search.relaxation import Problem, Relaxation, Relaxed, tightest_cuts
from jaxdrsc.study.outages import Outage
from jaxdrsc.study.record import Record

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
    """By period: the Mvar that each node lacks, each branch's overload, and the MW that each island
    is short of. Each is the worst of the period's states, and `outage` names the worst state.

    Mvar that cannot be absorbed, and a surplus of MW, are negative.
    """

    mvar: np.ndarray
    overload_mva: np.ndarray
    imbalance_mw: np.ndarray
    outage: list[Outage]

    @property
    def of_network(self) -> np.ndarray:
        return np.abs(self.mvar).sum(axis=1) + self.overload_mva.sum(axis=1)

    @property
    def total(self) -> np.ndarray:
        return self.of_network + np.abs(self.imbalance_mw).sum(axis=1)


class AcRelaxation(Relaxation):
    """`problem` has no balance of its own, and `start` is a dispatch to begin from.

    `penalty` is the price of each Mvar or MVA that is missed. A solution that misses any is none,
    and `optimum`, `x`, `cost_per_h` and `violations` then describe it.

    `held` has each period's setting of each control, or NaN where that still moves smoothly.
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
        self.coupling, self.penalty, self.grid = coupling, penalty, coupling.sites.switched
        self.cost_per_h = -np.inf
        self.optimum: AcOptimum | None = None
        self.violations: Violations | None = None
        self.x, self.voltage = start, coupling.first_guess(start)
        # With this factor on the costs, a typical price is 1 for each per unit of power.
        self._scale = len(window.tree) / TYPICAL_PRICE / self.grid.network.base_mva
        self._per_currency = self._scale * window.weight / self.layout.cost_unit
        self._places = problem.model.nodes_of(np.arange(len(self.reduced.settled))).ravel()
        self._blocks = Blocks(min(thread_count(), _MOST_WORKERS))
        self._rated = np.zeros((0, 2), dtype=int)
        whole = self.reduced.settled.copy()
        whole[self._places] = start.ravel()
        self.z = self._kept_z = whole[self.reduced.columns]
        states = [State(period, self.grid) for period in range(len(start))]
        self.rebuild(states, np.full((len(start), len(self.grid.controls)), np.nan))
        pooled = _nearest(problem.pool.binding(), start)
        self.add(joined([tightest_cuts(problem, start, ROUGH), pooled]))

    def rebuild(
        self, states: list[State], held: np.ndarray, starts: Sequence[np.ndarray] = ()
    ) -> None:
        """The states that it had keep their places, and `starts` are the voltages of new ones."""
        reduced, shed_cost = self.reduced, self.layout.study.settings.schedule.shed_cost
        pick = sp.eye_array(len(reduced.settled), format="csr")[self._places]
        x = Affine(pick[:, reduced.columns], reduced.settled[self._places])
        per_mw = max(_IMBALANCE_OVER_SHEDDING * shed_cost, self.penalty)
        prices = self._per_currency * self.penalty, self._per_currency * per_mw
        linear = replace(reduced.program, cost=self._scale * reduced.program.cost)
        self.states, self.held = states, held
        self.program = AcProgram(self.coupling, linear, x, states, self.grid.ratios(held), prices)
        # The hour before counts as the first period, and a user's variable as −1.
        period = np.full(len(reduced.settled), -1)
        period[: self.problem.model.x.size] = 0
        period[self._places] = np.arange(len(held)).repeat(self.layout.width)
        of_entries = self.program.periods_after(period[reduced.columns])
        self._owners = Owners([state.grid for state in states], self.program.period, of_entries)
        self.z = np.pad(self._kept_z, (0, len(of_entries) - len(self._kept_z)))
        self.voltage = np.vstack([self.voltage, *starts])
        self._watch()

    def _watch(self) -> bool:
        """Add the ratings that the flows come near, and say whether they pass any of those."""
        pairs = zip(self._owners.grids, self.voltage, strict=True)
        loading = np.array([grid.end_loading(voltage) for grid, voltage in pairs])
        loading *= self.layout.study.settings.schedule.line_limits
        loading[tuple(self._rated.T)] = 0.0
        self._rated = np.vstack([self._rated, np.argwhere(loading > _WATCHED)])
        return bool((loading > 1 - 1e-6).any())

    def resolve(self, seconds: float) -> Relaxed:
        """Its `bound` is only a local optimum."""
        seconds_left, base = countdown(seconds), self.program.problem
        rows, least = self.problem.rows(self._raised(self.cuts), self.reduced)
        rows.resize(len(least), len(base.cost))
        beside = sp.csr_array((len(least), base.on_voltage.shape[1]))
        problem = replace(
            base,
            on_voltage=sp.vstack([base.on_voltage, beside], format="csr"),
            matrix=sp.vstack([base.matrix, rows], format="csr"),
            least=np.append(base.least, least),
            most=np.append(base.most, np.full(len(least), np.inf)),
        )
        while True:
            watched = replace(problem, rated=self._rated)
            optimum = self._blocks.solve(watched, self._owners, self.z, self.voltage, seconds_left)
            if not optimum:
                self.optimum = self.violations = None
                return Relaxed(-np.inf)
            self.optimum, self.z, self.voltage = optimum, optimum.z, optimum.voltage
            self._kept_z = self.z[: len(self.reduced.columns) + len(self.program.sited)]
            self.violations = self._violations(optimum)
            if not self._watch():
                break
        program = self.reduced.program
        z = optimum.z[: len(program.cost)]
        z = np.where(z - program.lower < _AT_A_BOUND, program.lower, z.clip(max=program.upper))
        self.x = self.problem.model.nodes_of(self.reduced.expand(z))
        self.cost_per_h = (program.cost @ z + program.offset) * self.layout.cost_unit
        return Relaxed(-np.inf) if self.violations.total.any() else Relaxed(self.cost_per_h, self.x)

    def _violations(self, optimum: AcOptimum) -> Violations:
        periods, branches, period = len(self.x), len(self.grid.rating_mva), self.program.period
        mvar, mw = self.program.missed(optimum.z)
        overload, (state, end) = np.zeros((len(period), branches)), self._rated.T
        excess_mva = optimum.overload * self.grid.network.base_mva
        np.maximum.at(overload, (state, end % branches), excess_mva)
        mvar, overload, mw = (part * (np.abs(part) > _MET_MVA) for part in (mvar, overload, mw))
        total, outages = np.abs(mvar).sum(axis=1) + overload.sum(axis=1), []
        for own in (np.flatnonzero(period == one) for one in range(periods)):
            outages.append(self.states[own[total[own].argmax()]].outage)
            mvar[own[0]] = mvar[own[np.abs(mvar[own]).argmax(axis=0)], np.arange(mvar.shape[1])]
            overload[own[0]] = overload[own].max(axis=0)
        return Violations(mvar[:periods], overload[:periods], mw[:periods], outages)

    def _sort_cuts(self) -> None:
        """Pool the cuts that bind. All stay, since a warm start needs the rows in their places."""
        self.problem.pool.add(self.cuts.where(self.cuts.shortfall(self.x) > -_BINDS))

    @property
    def nodal_prices(self) -> np.ndarray:
        """Periods by nodes: the cost of one more MWh, plus j times that of one more Mvar."""
        assert self.optimum is not None
        price = np.zeros((len(self.x), self.grid.size), dtype=complex)
        np.add.at(price, self.program.period, self.optimum.price)
        return price / self._per_currency[:, None] / self.grid.network.base_mva

    def prices(self) -> Prices:
        assert self.optimum is not None
        stability, cuts = self.problem.model.stability, self.cuts
        weights, least = stability.per_limit(self.layout, cuts)
        per_limit = (least - (weights * self.x[cuts.node]).sum(axis=1)) * cuts.of_index
        multipliers = self.optimum.row_price[len(self.program.problem.least) :]
        total = np.bincount(cuts.node, multipliers * per_limit, len(self.x)) / stability.scale
        # An interior point leaves a trace of a multiplier on every row that does not bind.
        total = np.where(np.abs(total) > 1e-4, total, 0.0)
        return Prices(self.nodal_prices.real[:, self.grid.network.node], total / self._per_currency)

    @property
    def has_outages(self) -> bool:
        return len(self.states) > len(self.x)

    @property
    def control_slopes(self) -> np.ndarray:
        """Periods by controls: a multiple of the cost's rise with each ratio that is held."""
        assert self.optimum is not None
        prices = self.optimum.row_price[self.program.first_control_row :]
        slopes = prices[: self.held.size].reshape(self.held.shape).copy()
        later = self.program.period[len(self.x) :]
        of_ties = prices[2 * self.held.size :][: len(later) * self.held.shape[1]]
        np.add.at(slopes, later, of_ties.reshape(len(later), self.held.shape[1]))
        return slopes

    @property
    def losses_mw(self) -> np.ndarray:
        """Periods by islands."""
        return np.array([self.grid.losses_mw(voltage) for voltage in self.voltage[: len(self.x)]])

    def with_set_points(self, record: Record) -> Record:
        """With each unit's Mvar and the voltage at its bus, and the controls' settings."""
        sites, reactive, periods = self.coupling.sites, self.layout.study.reactive, len(self.x)
        share, voltage = sites.connected_share(record), self.voltage[:periods]
        low, high = share * reactive.q_min_mvar, share * reactive.q_max_mvar
        mvar = sites.shared_mvar(self.program.mvar(self.z)[:periods], low, high).clip(low, high)
        settings = np.where(np.isnan(self.held), self.grid.settings(voltage), self.held)
        v_pu = np.abs(voltage)[:, sites.node]
        return replace(record, q_mvar=mvar + 0.0, v_pu=v_pu, settings=settings)


def _nearest(cuts: Cuts, x: np.ndarray) -> Cuts:
    shortfall = cuts.shortfall(x)
    order = np.lexsort((-shortfall, cuts.node))
    rank = np.arange(len(order)) - np.searchsorted(cuts.node[order], cuts.node[order])
    return cuts.where(order[(rank < _SEEDS) & (shortfall[order] > -_NEAR)])
