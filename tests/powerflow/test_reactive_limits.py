"""A solved flow never leaves a bus off its set point while its units could bring it back."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import root

from jaxdrsc.inputs.matpower.case import read_matpower
from jaxdrsc.powerflow import newton
from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.powerflow.newton import Injections, solve_flow
from tests.support.ac_grids import as_case, lossy, pypower_admittance

TOLERANCE_PU = 1e-6


def random_day(seed):
    """A grid, PYPOWER's admittances of it, and hours with up to three machines of few Mvar."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 8))
    ends = [(rng.integers(1, bus), bus) for bus in range(2, size + 1)] + [(1, size)] * (seed % 2)
    branches = [(*pair, round(rng.uniform(0.02, 0.2), 3), 0, 0, 0, 1) for pair in ends]
    text = lossy(loads=dict.fromkeys(range(1, size + 1), 1), branches=branches)
    hours = []
    for _ in range(12):
        online = np.isin(np.arange(size), rng.choice(size, 3))
        load, share = rng.uniform(0, 0.6, size), online / online.sum()
        low, high = online * rng.uniform(-0.4, 0, size), online * rng.uniform(0.05, 0.6, size)
        fixed = share * load.sum() - load * (1 + 0.3j)
        hours.append(Injections(fixed, share, low, high, rng.uniform(0.98, 1.05, size)))
    case = as_case(text) | {"gen": np.array([[1, 0, 0, 0, 0, 1, 100, 1, 0, 0]], dtype=float)}
    return AcGrid(read_matpower("a.m", text, [])), pypower_admittance(case), hours


def from_units(admittance, hour, voltage, slack):
    return voltage * np.conj(admittance @ voltage) - hour.fixed - slack * hour.direction


def is_flow(admittance, hour, voltage, slack):
    power = from_units(admittance, hour, voltage, slack)
    to_spare_up, to_spare_down = hour.q_max - power.imag, power.imag - hour.q_min
    rise = np.abs(voltage) - hour.v_set
    faults = [
        np.abs(power.real),
        -to_spare_up,
        -to_spare_down,
        np.minimum(-rise, to_spare_up),
        np.minimum(rise, to_spare_down),
    ]
    return np.max(faults) < TOLERANCE_PU


def has_flow_by_enumeration(admittance, hour):
    """SciPy solves each way in which the machines can hold their voltages or sit at a limit."""
    size, machines = len(admittance), np.flatnonzero(hour.q_max > hour.q_min)

    def state(x):
        return x[size:] * np.exp(1j * np.append(0, x[1:size])), x[0]

    def mismatch(x, sides):
        power = from_units(admittance, hour, *state(x))
        errors = [x[size:] - hour.v_set, power.imag - hour.q_min, power.imag - hour.q_max]
        return np.append(power.real, np.choose(sides, errors))

    for choice in product(range(3), repeat=len(machines)):
        sides = np.ones(size, dtype=int)
        sides[machines] = choice
        voltage, slack = state(root(mismatch, np.repeat([0.0, 1.0], size), (sides,)).x)
        if is_flow(admittance, hour, voltage, slack) and np.abs(np.abs(voltage) - 1).max() < 0.25:
            return True
    return False


def test_random_hours_are_solved_rightly_or_have_no_flow():
    at_a_limit = without_flow = 0
    for seed in range(30):
        grid, admittance, hours = random_day(seed)
        previous = None
        for hour in hours:
            cold, warm = solve_flow(grid, hour), solve_flow(grid, hour, previous)
            for solved in filter(None, (cold, warm)):
                assert is_flow(admittance, hour, solved.voltage, solved.slack), seed
            if cold is None:
                assert not has_flow_by_enumeration(admittance, hour), seed
                without_flow += 1
            else:
                at_a_limit += cold.side[hour.q_max > hour.q_min].any()
                previous = cold
    assert at_a_limit > 100 and without_flow > 20


def two_buses(r_pu, x_pu, q_min, q_max, v_set):
    """Bus 1 feeds 100 MW and 20 Mvar at bus 2."""
    text = lossy(loads={1: 0, 2: 1}, branches=[(1, 2, 8, 0, 0, 0, 1)])
    text = text.replace("1 2 1.0 8 2.0", f"1 2 {r_pu} {x_pu} 0.1")
    ranges = map(np.array, (q_min, q_max, v_set))
    given = Injections(np.array([1, -1 - 0.2j]), np.array([1.0, 0]), *ranges)
    return AcGrid(read_matpower("a.m", text, [])), given


def test_a_lone_machine_that_lacks_mvar_is_no_flow_above_its_set_point():
    assert solve_flow(*two_buses(0.01, 0.1, [-0.2, 0], [0.25, 0], [1, 1])).q[0] > 0.17
    assert solve_flow(*two_buses(0.01, 0.1, [-0.2, 0], [0.17, 0], [1, 1])) is None


def test_of_two_machines_that_oppose_each_other_one_keeps_its_set_point():
    solved = solve_flow(*two_buses(0.005, 0.04, [-0.2, -0.2], [0.6, 0.3], [1, 1.03]))
    assert np.abs(solved.voltage) == pytest.approx([1, 1], abs=2e-3)
    assert list(solved.side) == [0, 1]


@pytest.mark.parametrize("trials", [1, 2])
def test_a_search_that_is_cut_short_gives_no_flow(trials, monkeypatch):
    monkeypatch.setattr(newton, "_MOST_TRIALS", trials)
    assert solve_flow(*two_buses(0.005, 0.04, [-0.2, -0.2], [0.6, 0.3], [1, 1.03])) is None
