"""The nonlinear program of a held commitment: its periods, and their states after some outages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.powerflow.optimal import Dispatchable
from jaxdrsc.scheduling.ac.coupling import Affine, Coupling
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.study.outages import INTACT, Outage


class State(NamedTuple):
    """A period's grid, intact or after an outage.

    After one, each island's balance is made up along `direction`. A node with a `side` of 0 keeps
    the voltage that it had, one at −1 or 1 is at that end of its Mvar, and one with NaN holds none.
    A control keeps its ratio: exactly if it is at `ratios`, and otherwise to first order, for which
    `sag` is its node's voltage over that before the outage.
    """

    period: int
    grid: AcGrid
    outage: Outage = INTACT
    direction: np.ndarray = np.zeros(0)
    side: np.ndarray = np.zeros(0)
    ratios: np.ndarray = np.zeros(0)
    sag: np.ndarray = np.zeros(0)


class _Rows(NamedTuple):
    """least ≤ matrix·variables ≤ most."""

    matrix: sp.sparray
    least: np.ndarray
    most: np.ndarray


class AcProgram:
    """z holds the linear program's variables, the Mvar at the `sited` nodes of all states, and what
    is missed each way: each node's Mvar, and then each island's MW.

    `x` gives the periods' decisions from those variables. `held` has a ratio for each period and
    control, or NaN. `prices` are those of a missed Mvar and a missed MW in each period.
    """

    def __init__(
        self,
        coupling: Coupling,
        linear: Program,
        x: Affine,
        states: Sequence[State],
        held: np.ndarray,
        prices: tuple[np.ndarray, np.ndarray],
    ) -> None:
        study, grid = coupling.window.layout.study, states[0].grid
        self.states, self._first, self._islands = states, len(linear.cost), study.network.islands
        self.period = np.array([state.period for state in states])
        self._size, base = grid.size, grid.network.base_mva
        places = [(state.period, state.outage) for state in states]
        ends = study.reactive.q_min_mvar, study.reactive.q_max_mvar
        low, high = (coupling.mvar(end, places).over(x) for end in ends)
        varies = np.diff(low.matrix.indptr) + np.diff(high.matrix.indptr) > 0
        self.sited = np.flatnonzero(varies | (low.constant != 0) | (high.constant != 0))
        self._range = low, high

        is_intact = np.array([state.outage is INTACT for state in states])
        free = np.full(grid.size, np.nan)
        side = np.concatenate([state.side if len(state.side) else free for state in states])
        nodes = sp.eye_array(len(varies), format="csr")
        mvar, injection = nodes[:, self.sited], coupling.injection_mva(places).over(x)
        spreads = [
            state.direction if len(state.direction) else coupling.load_shares[state.period].real
            for state in states
        ]
        spread = sp.block_diag([coupling.sites.by_island(own) for own in spreads])
        missed = sp.hstack([1j * nodes, spread])

        # After an outage an island's MW are its slack, which is free, and goes either way.
        is_slack = np.append(np.zeros(len(varies), dtype=bool), ~is_intact.repeat(self._islands))
        price = np.append(
            *(p[self.period].repeat(n) for p, n in zip(prices, self._counts, strict=True))
        )
        cost = np.concatenate([linear.cost, 0.0 * self.sited, *[price * ~is_slack] * 2])
        q_lower = np.where(varies, -np.inf, np.where(side > 0, high.constant, low.constant))
        q_upper = np.where(varies, np.inf, np.where(side < 0, low.constant, high.constant))
        lower = [linear.lower, q_lower[self.sited], np.where(is_slack, -np.inf, 0.0), 0 * price]
        upper = [linear.upper, q_upper[self.sited], np.inf + price, np.where(is_slack, 0, np.inf)]

        on_z = [_Rows(linear.matrix, linear.least, linear.most)]
        on_z += _mvar_rows(low, high, mvar, varies, side)
        on_voltage = _control_rows(states, held) + _set_point_rows(states)
        rows = [*on_z, *on_voltage]
        count = sum(len(part.least) for part in on_z)
        matrix = sp.vstack([_widened(part.matrix, len(cost)) for part in on_z], format="csr")
        matrix.resize(sum(len(part.least) for part in rows), len(cost))
        above = sp.csr_array((count, len(states) * grid.width))
        self.first_control_row = count
        self.problem = Dispatchable(
            cost=cost,
            matrix=matrix,
            least=np.concatenate([part.least for part in rows]),
            most=np.concatenate([part.most for part in rows]),
            lower=np.concatenate(lower),
            upper=np.concatenate(upper),
            fixed=injection.constant / base,
            effect=sp.hstack([injection.matrix, 1j * mvar, missed, -missed], format="csr") / base,
            rated=np.zeros((0, 2), dtype=int),
            overload_cost=prices[0][self.period] * base,
            on_voltage=sp.vstack([above, *(part.matrix for part in on_voltage)], format="csr"),
        )

    @property
    def _counts(self) -> tuple[int, int]:
        return self._size, self._islands

    def periods_after(self, of_linear: np.ndarray) -> np.ndarray:
        """The period of each entry of z, from those of the linear program's variables."""
        missed = np.concatenate([self.period.repeat(count) for count in self._counts])
        return np.concatenate([of_linear, self.period[self.sited // self._size], missed, missed])

    def mvar(self, z: np.ndarray) -> np.ndarray:
        """States by nodes: what the units give."""
        total = np.zeros(len(self.states) * self._size)
        total[self.sited] = z[self._first :][: len(self.sited)]
        return total.reshape(len(self.states), -1)

    def mvar_range(self, z: np.ndarray) -> list[np.ndarray]:
        ends = (end.matrix @ z[: self._first] + end.constant for end in self._range)
        return [end.reshape(len(self.states), -1) for end in ends]

    def missed(self, z: np.ndarray) -> list[np.ndarray]:
        """For each state, the Mvar by node and the MW by island."""
        more, less = np.split(z[self._first + len(self.sited) :], 2)
        parts = np.split(more - less, [len(self.states) * self._size])
        return [part.reshape(len(self.states), -1) for part in parts]


def _widened(matrix: sp.sparray, width: int) -> sp.csr_array:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.resize(matrix.shape[0], width)
    return matrix


def _mvar_rows(
    low: Affine, high: Affine, mvar: sp.csr_array, varies: np.ndarray, side: np.ndarray
) -> list[_Rows]:
    """For ranges that move with the output. One with no width, as an LCC's, is one equation."""
    differ = sp.csr_array(high.matrix - low.matrix)
    differ.eliminate_zeros()
    is_point = (np.diff(differ.indptr) == 0) & (low.constant == high.constant)
    rows = []
    for sign, end, kept in ((1, low, varies), (-1, high, varies & ~is_point)):
        at = np.flatnonzero(kept)
        least, is_equal = sign * end.constant[at], (is_point | (side == -sign))[at]
        matrix = sign * sp.hstack([-end.matrix[at], mvar[at]])
        rows.append(_Rows(matrix, least, np.where(is_equal, least, np.inf)))
    return rows


def _ratio_rows(grid: AcGrid, state: int, count: int, ratios: np.ndarray) -> sp.csr_array:
    """For each control, the voltage behind it less this multiple of that before it."""
    inner, each = np.arange(grid.size, grid.width), np.arange(len(ratios))
    places = np.tile(each, 2), state * grid.width + np.append(inner, grid.host[inner])
    entries = np.append(np.ones(len(ratios)), -ratios)
    return sp.csr_array((entries, places), (len(ratios), count * grid.width))


def _control_rows(states: Sequence[State], held: np.ndarray) -> list[_Rows]:
    """First a row for each period and control, which is an equation where that is `held`."""
    grid, count = states[0].grid, len(states)
    if not grid.controls:
        return []
    (least, most), zeros = grid.ratio_limits, np.zeros(held.shape[1])
    lows, highs, ties = [], [], []
    for period, own in enumerate(held):
        is_free = np.isnan(own)
        low = _ratio_rows(grid, period, count, np.where(is_free, least, own))
        high = _ratio_rows(grid, period, count, np.where(is_free, most, 2 * own))
        lows.append(_Rows(low, zeros, np.where(is_free, np.inf, 0.0)))
        highs.append(_Rows(-high, zeros, zeros + np.inf))
    for number, state in enumerate(states[len(held) :], len(held)):
        own = held[state.period]
        ratios = np.where(np.isnan(own), state.ratios, own)
        before = _ratio_rows(grid, state.period, count, ratios)
        after = _ratio_rows(grid, number, count, ratios)
        ties.append(_Rows(after - sp.diags_array(state.sag * np.isnan(own)) @ before, zeros, zeros))
    return [*lows, *highs, *ties]


def _set_point_rows(states: Sequence[State]) -> list[_Rows]:
    """A node at its most Mvar is at or below its set point, and one at its least at or above."""
    width, rows = states[0].grid.width, []
    pick = sp.eye_array(len(states) * width, format="csr")
    for number, state in enumerate(states):
        if len(nodes := np.flatnonzero(~np.isnan(state.side))):
            side, rise = state.side[nodes], pick[number * width + nodes]
            rise = rise - pick[state.period * width + nodes]
            rows.append(_Rows(rise, np.where(side > 0, -np.inf, 0), np.where(side < 0, np.inf, 0)))
    return rows
