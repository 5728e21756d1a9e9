"""No cut may remove a stable commitment. Each is set against all of them."""

import numpy as np
import pytest

from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.state import initial_state
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.hull import Hull
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.tree import build_tree
from tests.support import oracles
from tests.support.random_grids import meshed, proven_index

K = np.sqrt(19)


def boundary(study, layout, wind):
    """Every commitment, with as much of this wind as it is proven to carry."""
    online = np.array(oracles.statuses(study), dtype=float)
    power = np.tile(wind @ study.group_capacity_mw, (len(online), 1))
    most = proven_index(study, online, power, K) / study.limit
    return layout.row(online=online, wind=most[:, None] * wind)


def fractional(layout, rng, groups):
    online = np.append(1, rng.choice([0, 1, 0.2, 0.5, 0.7], 6))
    return layout.row(online=online, wind=rng.uniform(0.6, 1, groups))


@pytest.mark.parametrize("seed", range(3))
def test_cuts_at_fractional_statuses(make, seed):
    study, rng = make({"uncertainty.cv": 0.15}, **meshed(seed, 4, 6)), np.random.default_rng(seed)
    layout = Layout(study)
    x = np.array([fractional(layout, rng, 4) for _ in range(12)])
    cuts = ExactConstraint(study, K).cuts(layout, x, 1e-6)
    assert (cuts.shortfall(x) > 0).sum() >= 6
    for point in x[:4]:
        stable = boundary(study, layout, point[layout["wind"]])
        assert (cuts.least[:, None] - cuts.weights @ stable.T).max() < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_hull_cuts(make, monkeypatch, seed):
    monkeypatch.setattr("jaxdrsc.scheduling.search.hull._MOST_LISTED", 3)
    parts, rng = meshed(seed, 3, 6), np.random.default_rng(seed)
    parts["units"][-3:] = [u | {"group": "all", "profile": "p0"} for u in parts["units"][-3:]]
    study = make(**parts)
    layout, exact = Layout(study), ExactConstraint(study, K)
    window = Window(layout, build_tree(study, 0, 1), initial_state(study))
    x = np.array([fractional(layout, rng, 1) for _ in range(9)])
    cuts = Hull(Search(Model(window, exact), window, Options("highs", 0, 9)), x).cuts(x)
    excess = cuts.least[:, None] - cuts.weights @ boundary(study, layout, np.ones(1)).T
    np.testing.assert_allclose(excess.max(axis=1), 0, atol=2e-3)
    assert excess.max() < 1e-7
