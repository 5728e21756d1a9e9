"""The low-rank route and the closed-form derivatives, against plain inverses and autodiff."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.stability import expansion
from jaxdrsc.stability.impedance import many_impedances
from jaxdrsc.stability.indices import RATIOS, TrueIndex
from jaxdrsc.stability.reduction import Grid
from jaxdrsc.surrogate import labels
from jaxdrsc.surrogate.labels import Labeller, expand_labels
from tests.support.oracles import assert_near
from tests.support.reduced_grids import laplacian_of, random_commitments, random_grid

by_autodiff = labels._by_autodiff


def tripped(grid):
    """Without a source, an uncertain line and a farm."""
    kept = np.ones(grid.incidence.shape[1])
    kept[[0, 5, -1]] = 0
    return replace(grid, incidence=grid.incidence * kept, siting=grid.siting * [[1], [0], [1]])


def labeller(grid, online, power_mw):
    index = TrueIndex(grid, RATIOS["gscr"])
    return Labeller(index, online, power_mw, np.ones(power_mw.shape[:2]), None)


@pytest.fixture
def fallbacks(monkeypatch):
    calls = []
    monkeypatch.setattr(labels, "_by_autodiff", lambda *a: calls.append(a) or by_autodiff(*a))
    return calls


@pytest.mark.parametrize("nodes", [8, 18], ids=["across commitments", "in blocks"])
@pytest.mark.parametrize("contracted", [False, True])
@pytest.mark.parametrize("kind", ["whole", "tripped", "islands", "grounded"])
def test_the_closed_form_equals_autodiff(kind, contracted, nodes, fallbacks, monkeypatch):
    monkeypatch.setattr(labels, "_LEAST_PART", 4)
    monkeypatch.setattr(labels, "thread_count", lambda: 3)
    rng, grid = np.random.default_rng(0), random_grid(nodes, islands=kind == "islands")
    if kind == "tripped":
        grid = tripped(grid)
    if kind == "grounded":
        grid = replace(grid, laplacian=grid.laplacian + 0.1 * np.eye(nodes))
    online, power_mw = random_commitments(grid, 20), rng.uniform(10, 300, (2, 20, 3))
    online[3], online[7, 1] = 0.0, 0.5
    power_mw[0, 5], power_mw[1, 9, 0] = 0.0, 0.0
    source, p = labeller(grid, online, power_mw), rng.uniform(0.05, 0.5, nodes + 2)
    factor = 0.01 * rng.normal(size=(len(p), len(p))) if contracted else None
    found = expand_labels(source, p, factor)
    plain = by_autodiff(source, p, factor @ factor.T if contracted else None)
    assert bool(fallbacks) == (kind in ("islands", "grounded"))
    assert (found.value[0, 5], found.value[0, 3]) == (np.inf, 0)
    np.testing.assert_allclose(found.value, plain.value, rtol=1e-11)
    assert_near(found.gradient, plain.gradient, 1e-11)
    assert_near(found.curvature, plain.curvature, 1e-11)


@pytest.mark.parametrize(("farms", "floats"), [(1, 10**6), (2, 3000), (4, 3000), (5, 10**6)])
def test_a_tree_of_commitments_in_blocks_equals_autodiff(farms, floats, monkeypatch):
    monkeypatch.setattr(expansion, "working_floats", lambda: floats)
    rng, switchable = np.random.default_rng(farms), (0, 2, 3, 5, 6)
    grid = replace(random_grid(8), siting=np.eye(farms) / 100)
    online = np.ones((32, 8))
    online[:, switchable] = np.arange(32)[:, None] >> np.arange(5) & 1
    power_mw, p = rng.uniform(10, 300, (2, 32, farms)), rng.uniform(0.05, 0.5, 10)
    plain = by_autodiff(labeller(grid, online, power_mw), p)
    parts, _ = jax.jit(expansion.expand_gscr, static_argnums=5)(
        grid, online, power_mw.swapaxes(0, 1), p, None, switchable
    )
    for found, expected in zip(labels._points_last(parts), plain, strict=True):
        assert_near(found, expected, 1e-11)


def test_a_repeated_eigenvalue_gives_the_derivatives_of_one_critical_mode(fallbacks):
    """A capacitor between two farms cancels their path through the source, so Z is 1.4·I."""
    ties = np.array([[0, 1, 1], [0, 0, -1 / 7], [0, 0, 0]])
    grid = Grid(laplacian_of(ties), np.eye(3)[:, :1], np.eye(2), (0,))
    source = labeller(grid, np.ones((1, 1)), np.ones((1, 1, 2)))
    value, gradient, curvature = expand_labels(source, np.array([0.2]))
    assert not fallbacks
    assert value.item() == pytest.approx(1 / 1.4)
    # The farms' common mode has g = 1/(1 + 2p), and their opposed mode does not depend on p.
    assert -2 / 1.4**2 - 1e-12 <= gradient.item() <= 1e-12
    assert abs(curvature.item()) <= 8 / 1.4**3 + 1e-9


@pytest.mark.parametrize("kind", ["whole", "tripped", "islands"])
def test_impedances_of_many_commitments_equal_plain_inverses(kind):
    grid = random_grid(40, islands=kind == "islands")
    grid = tripped(grid) if kind == "tripped" else grid
    statuses = np.hstack([random_commitments(grid, 5000), np.ones((5000, 2))])
    susceptances = statuses / np.random.default_rng(0).uniform(0.05, 0.5, statuses.shape)
    found = np.moveaxis(compiled(many_impedances)(grid, susceptances), 2, 0)[::20]
    matrices = grid.laplacian + (grid.incidence * susceptances[::20, None]) @ grid.incidence.T
    assert_near(found, np.linalg.inv(matrices)[:, -3:, -3:], 1e-11)
