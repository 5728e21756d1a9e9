from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxdrsc.audit.eigenvalues.equivalents import equivalent
from jaxdrsc.audit.eigenvalues.modes import find_modes, largest_growth, whole_modes
from jaxdrsc.audit.eigenvalues.simulation import integrate, simulate
from jaxdrsc.audit.eigenvalues.system import PlantSystem
from jaxdrsc.dynamics.converter import Dynamics, SetPoint
from jaxdrsc.dynamics.device import TunedModel, linear_forms
from jaxdrsc.dynamics.gains import TUNINGS

PUBLISHED = TunedModel(Dynamics(), TUNINGS["published"], 1.4678, 2.6329)
DAMPED = TunedModel(Dynamics(), TUNINGS["damped"], 1.0855, 1.8450)


def random_system(seed, plants, tunings=(PUBLISHED,)):
    """A meshed grid of 18 buses. Plants may share a bus, and have any output."""
    rng, buses = np.random.default_rng(seed), np.eye(18)
    ends = np.array([buses[b] - buses[rng.integers(b)] for b in [*range(1, 18), *range(2, 18, 2)]])
    sources = (rng.random(18) < 0.4) * rng.uniform(2, 9, 18) + 3 * buses[0]
    matrix = ends.T / rng.uniform(0.05, 0.4, len(ends)) @ ends + np.diag(sources)
    sites, root = rng.integers(18, size=plants), rng.lognormal(-0.5, 0.5, plants)
    impedance = 1j * np.linalg.inv(matrix)[np.ix_(sites, sites)] * np.outer(root, root)
    kinds = np.sort(rng.integers(len(tunings), size=plants))
    return PlantSystem(tunings, kinds, impedance, rng.random(plants))


def at_margin(system, margin):
    return replace(system, impedance=system.impedance / (margin * system.weak_modes[0][0]))


@pytest.mark.parametrize("shares", [[1.0], [0.7, 0.2, 0.1]])
def test_plants_on_one_bus_have_the_mode_and_margin_of_one(shares):
    root = np.sqrt(shares)
    impedance = 1j * np.outer(root, root) / 2.65
    modes = find_modes(
        PlantSystem((PUBLISHED,), 0 * root.astype(int), impedance, np.ones(len(root)))
    )
    assert modes.mode == pytest.approx(-0.128 + 88.99j, abs=5e-3)
    assert modes.margin == pytest.approx(2.65 / 2.6329, rel=1e-4)
    assert modes.shares == pytest.approx(shares)


def test_a_step_up_reactance_does_not_grow_with_the_plant():
    tuning = PUBLISHED._replace(gains=PUBLISHED.gains | {"x_step_up_pu": 0.15})
    modes = find_modes(PlantSystem((tuning,), np.array([0]), np.array([[0.1j]]), np.ones(1)))
    assert 0.1 * modes.margin + 0.15 == pytest.approx(1 / 2.6329, rel=1e-4)


@pytest.mark.parametrize("tuning", [PUBLISHED, DAMPED])
def test_where_idle_and_full_plants_share_a_mode_the_prediction_errs_to_the_safe_side(tuning):
    """They oscillate at different frequencies, so their needs add up to a little less."""
    systems = [random_system(seed, 2 + seed, (tuning,)) for seed in range(15)]
    excess = [find_modes(system).margin * system.weak_modes[0][0] - 1 for system in systems]
    assert min(excess) > 0 and np.median(excess) < 0.005 and max(excess) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_equivalent_plants_have_the_whole_systems_mode_and_margin(seed):
    system = at_margin(random_system(seed, 20, (PUBLISHED, DAMPED)[: 1 + seed % 2]), 0.8 + seed / 6)
    quick, whole = find_modes(system), whole_modes(system)
    assert len(equivalent(system)[0].power_pu) < 20
    assert quick.margin == pytest.approx(whole.margin, rel=5e-4)
    assert quick.mode == pytest.approx(whole.mode, abs=0.05)
    assert quick.shares == pytest.approx(whole.shares, abs=0.01)
    assert largest_growth(system, whole.margin) == pytest.approx(0, abs=1e-3)


def test_hundreds_of_plants_need_few_equivalents():
    system = random_system(0, 400)
    assert len(equivalent(system)[0].power_pu) < 20
    assert find_modes(system).margin * system.weak_modes[0][0] == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("margin", [0.9, 1.05])
def test_a_simulated_oscillation_grows_at_its_eigenvalues_rate(margin):
    system = at_margin(random_system(3, 3, (PUBLISHED, DAMPED)), margin)
    voltage = np.array([1.02, 0.99j, 1.0]) ** np.array([1, 0.1, 1])
    lossy = system.impedance * (1 - 0.1j)
    system = replace(system, impedance=lossy, voltage_pu=voltage, reactive_pu=np.full(3, 0.1))
    modes = find_modes(system)
    time_s, voltage_pu = simulate(system, np.array([1.0, 3.0, 0.5]), 1.5, 1e-6)
    # A sampled mode obeys y[k+1] = 2·Re(z)·y[k] − |z|²·y[k−1]. Differences drop the slow drift.
    y = np.diff(voltage_pu[500:, modes.shares.argmax()], 2)
    first, second = np.linalg.lstsq(np.column_stack([y[1:-1], y[:-2]]), y[2:])[0]
    rate = np.log(np.roots([1, -first, -second])[0]) / time_s[1]
    assert (rate.real, abs(rate.imag)) == pytest.approx(
        (modes.mode.real, modes.mode.imag), abs=0.02
    )
    assert (modes.mode.real > 0) == (margin < 1)


def test_it_lowers_for_cuda():
    plants = Dynamics(), PUBLISHED.gains, SetPoint(*np.ones((3, 2)))
    network = np.eye(2, dtype=complex)
    gains = {name: np.full(2, gain) for name, gain in PUBLISHED.gains.items()}
    for program, arguments in {
        linear_forms: plants,
        integrate: ([(plants[0], gains, plants[2])], network, network, network[0], 1e-4, 5),
    }.items():
        lowered = jax.jit(program.compiles).trace(*arguments).lower(lowering_platforms=("cuda",))
        assert "callback" not in lowered.as_text()
