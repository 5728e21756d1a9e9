from functools import partial

import numpy as np
import pytest

from jaxdrsc.audit.distribution.worst import _worst_witness
from jaxdrsc.audit.index.limit_state import limit_state
from jaxdrsc.stability.contingencies import contingencies, fault_levels
from jaxdrsc.study.points import Points
from tests.support.outaged import fault_level_after, index_after, least_within, ragged
from tests.support.random_grids import OPEN_SETTINGS, machine, star
from tests.support.systems import BRANCHES, LOADS, matpower

ALL = {"security.outages": ["all"]}
LINES = [{"from_bus": 2, "to_bus": 4}, {"from_bus": 4, "to_bus": 8}, {"from_bus": 3, "to_bus": 6}]


def points(study, seed, count):
    """The first rows have one machine each, and the next has none."""
    rng, sources = np.random.default_rng(seed), len(study.sources)
    online = np.vstack([np.eye(sources + 1, sources), rng.random((count, sources)) < 0.7])
    shape = (len(online), len(study.farms))
    return online, rng.uniform(20, 200, shape) * (rng.random(shape) < 0.7)


def secured(study):
    return contingencies(study).outaged


def afresh(study, online, power):
    p = study.uncertainty.mean
    rows = zip(online, power, strict=True)
    return [[index_after(study, outage, *row, p) for outage in study.outages] for row in rows]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("index", ["gscr", "scr"])
def test_the_screen_equals_removing_each_element(make, seed, index):
    settings = {"security.outages": ["all", "F1"], "uncertainty.lines": LINES[: seed % 4]}
    study = make(settings | {"stability.index": index}, **ragged(seed))
    online, power = points(study, seed, 6)
    online[-1] *= 0.3
    assert len(study.outages) == 4 + 14 + 1
    np.testing.assert_allclose(
        secured(study).ratios(Points.at_full_output(online, power)),
        afresh(study, online, power),
        rtol=1e-9,
    )


def test_identical_sites_and_a_series_capacitor(make):
    capacitor = matpower(
        LOADS | {6: 0}, [*BRANCHES, (1, 6, -0.1, 0, 0, 0, 1), (6, 4, 0.3, 0, 0, 0, 1)]
    )
    for study in (make(ALL, **star(4)), make(ALL, network=capacitor)):
        online, power = np.ones((1, len(study.sources))), np.full((1, len(study.farms)), 100.0)
        np.testing.assert_allclose(
            secured(study).ratios(Points.at_full_output(online, power)),
            afresh(study, online, power),
            rtol=1e-9,
        )


def test_a_requirement_gives_jax_the_same_index(make):
    study = make(ALL | {"uncertainty.lines": LINES}, **ragged(1))
    online, power, p = np.ones(4), np.array([50.0, 80, 120, 60]), 1.1 * study.uncertainty.mean
    for requirement, outage in zip(secured(study), study.outages, strict=True):
        value = requirement.index()(online, power, p)
        assert value == pytest.approx(index_after(study, outage, online, power, p), rel=1e-9)


@pytest.mark.parametrize(("seed", "correlation"), [(0, None), (1, 0.5), (2, -0.15)])
def test_the_bounds_enclose_the_least_value_after_any_outage(make, seed, correlation):
    settings = {"uncertainty.lines": LINES[:seed], "uncertainty.correlation": correlation}
    study = make(ALL | settings, **ragged(seed))
    online, power = (part[-1:] for part in points(study, seed, 1))
    online[:, :2], power[:, 1] = 1.0, 90.0
    truth = np.array(
        [
            least_within(study, 4.0, partial(index_after, study, outage, online[0], power[0]))
            for outage in study.outages
        ]
    )
    point = Points.at_full_output(online, power)
    proven, found, worst, _ = secured(study).least(point, 4.0)
    assert truth.min() * (1 - 1e-4) < proven[0] <= truth.min() * (1 + 1e-9)
    assert found[0] == pytest.approx(truth.min(), rel=1e-7) == truth[worst[0]]
    estimates = secured(study).ratios(point, 4.0)[0]
    assert (estimates >= truth * (1 - 1e-9)).all() and (estimates <= truth * 1.03).all()
    for limit in np.append(truth[np.isfinite(truth)] * (1 + 1e-6), 0.97 * truth.min()):
        holds = secured(study).screen.holds(point[0], 4.0, limit / study.limit)
        assert (truth[holds] >= limit).all()
    assert holds.all()


def test_fault_levels_equal_a_hand_calculation(make):
    """A machine of 0.2 p.u. behind two circuits of 0.1, and one of 0.5 at the bus itself."""
    units = [machine("far", 1, 0.2, p_max_mw=400), machine("near", 2, 0.5, p_max_mw=100)]
    units.append({"name": "F", "kind": "gfl", "bus": 2, "p_max_mw": 50})
    network = matpower({1: 0, 2: 100}, [(1, 2, 0.1, 0, 0, 0, 1)] * 2)
    settings = ALL | {"rules.fault_level_mva": {2: 100}}
    study = make(settings, units=units, network=network, toml=OPEN_SETTINGS)
    cases, point = fault_levels(study), Points.at_full_output(np.ones((1, 2)), np.zeros((1, 1)))
    names = [one.outage.name for one in cases]
    assert dict(zip(names, 100 * cases.ratios(point)[0], strict=True)) == (
        pytest.approx(
            {"none": 100 / 0.25 + 200, "far": 200, "near": 400}
            | dict.fromkeys(["line 1-2 #1", "line 1-2 #2"], 100 / 0.3 + 200)
        )
    )


@pytest.mark.parametrize("seed", range(3))
def test_fault_levels_equal_removing_each_element(make, seed):
    asked = {11: 200.0, 7: 300.0, 3: 400.0}
    study = make(ALL | {"rules.fault_level_mva": asked}, **ragged(seed))
    cases = fault_levels(study)
    for status in points(study, seed, 2)[0]:
        each_bus = cases[0].by_pattern(Points.at_full_output(status[None], np.zeros((1, 4))))
        levels = cases.screen.ratios(each_bus) * np.array([*asked.values()])[:, None]
        p = study.uncertainty.mean
        truth = [[fault_level_after(study, c.outage, status, b, p) for c in cases] for b in asked]
        np.testing.assert_allclose(levels, truth, rtol=1e-9)


@pytest.mark.parametrize(("seed", "correlation"), [(0, None), (1, 0.5), (2, -0.15)])
def test_no_distribution_exceeds_a_failure_bound(make, seed, correlation):
    study = make(
        ALL | {"uncertainty.correlation": correlation, "uncertainty.cv": 0.1}, **ragged(seed)
    )
    cases, point = (
        contingencies(study),
        Points.at_full_output(np.ones((1, 4)), np.full((1, 4), 50.0)),
    )
    point = point.scaled(0.8 * np.median(cases.ratios(point)) / study.limit)
    bounds = cases.failure_bounds(point, 4.0)[0]
    rates = np.array([_worst_witness(study, limit_state(one, point[0]))[0] for one in cases])
    assert (rates <= bounds).all()
    assert ((rates > 1e-3) & (bounds < 3 * rates) & (bounds < 0.5)).any()
