import numpy as np
import pypower.api
import pytest
import scipy.sparse as sp

from jaxdrsc.inputs.matpower.case import read_matpower
from jaxdrsc.inputs.network_files import read_network
from jaxdrsc.powerflow.equations import Equations
from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.powerflow.newton import Injections, solve_flow
from jaxdrsc.powerflow.proof import Freedom, proves_no_flow
from tests.support.ac_grids import lossy, pypower_flow


def case_injections(case, network, is_limited):
    bus, gen = case["bus"], case["gen"]
    at = [network.node_of(int(number)) for number in gen[:, 0]]
    power, high, low = (np.bincount(at, gen[:, i], len(bus)) / 100 for i in (1, 3, 4))
    v_set, regulates = np.ones(len(bus)), np.isin(np.arange(len(bus)), at)
    v_set[at] = gen[:, 5]
    ranges = (low, high) if is_limited else (-1e3 * regulates, 1e3 * regulates)
    return Injections(
        power - (bus[:, 2] + 1j * bus[:, 3]) / 100, 1.0 * (bus[:, 1] == 3), *ranges, v_set
    )


@pytest.mark.parametrize("name", ["case14", "case39", "case118", "case300"])
def test_against_pypower(name, tmp_path):
    case, network = getattr(pypower.api, name)(), read_network(name, tmp_path, [])
    voltage = solve_flow(AcGrid(network), case_injections(case, network, False)).voltage
    size, degrees = pypower_flow(case)["bus"][:, 7:9].T
    assert voltage == pytest.approx(size * np.exp(1j * np.radians(degrees - degrees[0])), abs=1e-7)


@pytest.mark.parametrize("name", ["case39", "case118"])
def test_a_voltage_is_let_go_only_at_the_end_of_its_range(name, tmp_path):
    network = read_network(name, tmp_path, [])
    given = case_injections(getattr(pypower.api, name)(), network, True)
    voltage, _, q, _ = solve_flow(AcGrid(network), given)
    rise = (np.abs(voltage) - given.v_set) * (given.q_max > given.q_min)
    assert (q < given.q_max + 1e-6).all() and (q > given.q_min - 1e-6).all()
    assert (np.abs(rise) > 1e-6).any()
    assert q[rise < -1e-6] == pytest.approx(given.q_max[rise < -1e-6], abs=1e-7)
    assert q[rise > 1e-6] == pytest.approx(given.q_min[rise > 1e-6], abs=1e-7)


@pytest.mark.parametrize("name", ["case39", "case118"])
def test_a_start_from_a_near_flow_or_a_useless_one_changes_nothing(name, tmp_path):
    network = read_network(name, tmp_path, [])
    grid, given = AcGrid(network), case_injections(getattr(pypower.api, name)(), network, True)
    cold, near = solve_flow(grid, given), solve_flow(grid, given._replace(fixed=0.95 * given.fixed))
    for start in (near, near._replace(voltage=1e-3 * np.exp(2j * np.arange(grid.size)))):
        warm = solve_flow(grid, given, start).voltage
        assert warm * np.exp(-1j * np.angle(warm[0])) == pytest.approx(cold.voltage, abs=1e-7)


@pytest.mark.parametrize("share", [0.5, 0.98, 1.02, 2.0])
def test_the_nose_of_a_line_parts_flows_from_proofs(share):
    """At unity power factor, a line of impedance z delivers at most V² / 2(|z| + r)."""
    text = lossy(loads={1: 0, 2: 1}, branches=[(1, 2, 0.4, 0, 0, 0, 1)]).replace(" 0.1 0 ", " 0 0 ")
    grid, load = AcGrid(read_matpower("a.m", text, [])), share / (2 * (abs(0.05 + 0.4j) + 0.05))
    source, fixed = np.array([1.0, 0.0]), np.array([0, -load], complex)
    solved = solve_flow(grid, Injections(fixed, source, -9 * source, 9 * source, np.ones(2)))
    freedom = Freedom(fixed, sp.csr_array(np.outer(source, [1, 1j])), np.full(2, -9), np.full(2, 9))
    assert (solved is not None) == (share < 1)
    assert proves_no_flow(grid, freedom, (np.zeros(2), np.ones(2)), False, 10) == (share > 1)


def test_derivatives_against_differences(tmp_path):
    equations, rng = (
        Equations([AcGrid(read_network("case14", tmp_path, []))] * 2),
        np.random.default_rng(0),
    )
    state = np.append(rng.normal(0, 0.2, 28), rng.uniform(0.9, 1.1, 28))
    linear, square = rng.normal(size=(2, len(equations.ends.near)))
    linear, step = linear + 1j * rng.normal(size=len(linear)), rng.normal(size=len(state))

    def total(length):
        power = equations.power(state + length * step)
        return (linear.conj() * power).real.sum() + square @ np.abs(power) ** 2 / 2

    rise = (equations.power(state + 1e-6 * step) - equations.power(state - 1e-6 * step)) / 2e-6
    assert (equations.slopes(state) * step[equations.variables]).sum(axis=0) == pytest.approx(rise)
    twice = np.where(np.equal(*np.triu_indices(4)), 1, 2).repeat(len(linear))
    bend = equations.curvature(state, linear, square) @ (
        twice * np.prod(step[list(equations.pairs),], 0)
    )
    assert bend == pytest.approx((total(1e-4) - 2 * total(0) + total(-1e-4)) / 1e-8, rel=1e-5)


def test_a_start_at_a_units_limit_does_not_end_on_the_lower_branch():
    """With the far unit at its limit, this line also has a flow at 0.76 per unit."""
    text = lossy(loads={1: 0, 2: 1}, branches=[(1, 2, 0.4, 0, 0, 0, 1)])
    grid, ranges = AcGrid(read_matpower("a.m", text, [])), np.array([9.0, 1.2])
    given = Injections(np.array([0, -1.7 + 0j]), np.array([1.0, 0]), -ranges, ranges, np.ones(2))
    cold = solve_flow(grid, given)
    near = cold._replace(voltage=np.array([1, 0.9 * np.exp(-1.2j)]), side=np.array([0, 1]))
    assert np.abs(cold.voltage) == pytest.approx(1)
    assert np.abs(solve_flow(grid, given, near).voltage) == pytest.approx(1)
