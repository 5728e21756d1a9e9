"""The proof against dense sampling and descents from many starts, on the whole network."""

import numpy as np
import pytest

from tests.support import oracles
from tests.support.random_grids import meshed, proven_index, star

K = np.sqrt(19)
UNCERTAINTIES = {
    "independent": ({}, 3e-4),
    "wide": ({"uncertainty.cv": 0.15}, 3e-3),
    "correlated": ({"uncertainty.correlation": 0.5}, 1e-3),
    "opposed": ({"uncertainty.correlation": -0.05, "uncertainty.cv": 0.1}, 3e-3),
    "a line": ({"uncertainty.lines": [{"from_bus": 1, "to_bus": 2, "cv": 0.12}]}, 3e-3),
    "past the tangent's reach": ({"uncertainty.cv": 0.5}, 0.1),
}


def least_found(study, online, power_mw, rng):
    scores = rng.normal(size=(300, len(study.uncertainty.mean)))
    scores[::2] = np.abs(scores[::2]) ** 3
    drawn = study.uncertainty.from_standard(K * scores / np.linalg.norm(scores, axis=1)[:, None])
    points = [*drawn, *oracles.worst_points(study, online, power_mw, K)]
    return min(oracles.gscr(study, online, power_mw, p) for p in points)


def assert_tight(study, online, power_mw, loss, rng):
    proven = proven_index(study, online[None], power_mw[None], K)[0]
    found = least_found(study, online, power_mw, rng)
    assert found * (1 - loss) <= proven <= found


@pytest.mark.parametrize("name", UNCERTAINTIES)
@pytest.mark.parametrize("farms", [2, 7, 16])
def test_random_systems(make, farms, name):
    settings, loss = UNCERTAINTIES[name]
    study, rng = make(settings, **meshed(len(name), farms, 5)), np.random.default_rng(farms)
    online = np.append(1.0, rng.random(5) < 0.6)
    assert_tight(study, online, rng.random(farms) @ study.group_capacity_mw, loss, rng)


@pytest.mark.parametrize("name", ["independent", "wide", "correlated", "a line"])
@pytest.mark.parametrize("sites", [2, 7])
def test_identical_sites(make, sites, name):
    settings, loss = UNCERTAINTIES[name]
    study = make(settings, **star(sites))
    assert_tight(study, np.ones(sites + 1), np.full(sites, 200.0), loss, np.random.default_rng(0))


def test_sixteen_identical_sites(make):
    study = make(**star(16))
    assert_tight(study, np.ones(17), np.full(16, 200.0), 3e-4, np.random.default_rng(0))


def test_no_output_no_source_and_no_uncertainty(make):
    study = make(**meshed(0, 3))
    online, power = np.array([[1.0, 1, 0, 0], [0, 0, 0, 0]]), np.array([[0.0, 0, 0], [50, 0, 0]])
    assert proven_index(study, online, power, K).tolist() == [np.inf, 0]
    certain = study.with_settings({"uncertainty.cv": 0})
    assert proven_index(certain, online[:1], power[1:], K) == pytest.approx(
        oracles.gscr(study, online[0], power[1], study.uncertainty.mean)
    )
