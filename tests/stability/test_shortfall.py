"""Shortfalls, against a semidefinite program on the unreduced network and against adding them."""

import cvxpy as cp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.schedules.shortfall import shortfall_hours
from jaxdrsc.stability.indices import true_index
from jaxdrsc.stability.shortfall import least_shunts, shortfalls
from jaxdrsc.study.points import Points
from tests.support.systems import BRANCHES, UNITS, matpower

PLANTS = [
    {"name": f"W{bus}", "kind": "gfl", "bus": bus, "p_max_mw": 400, "profile": "wind"}
    for bus in (2, 4, 5)
]
MESH = [(*branch[:4], 0, 0, 1) for branch in BRANCHES]


def by_sdp(matrices, places):
    added = cp.Variable(len(places), nonneg=True)
    spread = cp.diag(np.eye(len(matrices[0]))[:, places] @ added)
    return cp.Problem(cp.Minimize(cp.sum(added)), [m + spread >> 0 for m in matrices]).solve(
        cp.CLARABEL
    )


def whole_matrix(online, mw, limit, opened=None):
    matrix = np.zeros((5, 5))
    for start, end, x, *_ in (branch for branch in MESH if branch is not opened):
        across = np.eye(5)[start - 1] - np.eye(5)[end - 1]
        matrix += np.outer(across, across) / x
    for unit, status in zip(UNITS, online, strict=False):
        matrix[unit["bus"] - 1, unit["bus"] - 1] += status / unit["x_pu"]
    matrix[[1, 3, 4], [1, 3, 4]] -= limit * mw / 100
    return matrix


@pytest.mark.parametrize("outages", ["none", "branches"])
@pytest.mark.parametrize("index", ["gscr", "scr"])
def test_it_is_the_least_and_it_is_enough(make, index, outages):
    settings = {"stability.index": index, "stability.limit": 3, "security.outages": outages}
    settings |= {"security.limit": 2.5, "surrogate.levels": 2}
    study = make(settings, units=[*UNITS[:3], *PLANTS], network=matpower(branches=MESH))
    rng = np.random.default_rng(0)
    online, mw = rng.integers(0, 2, (12, 3)), rng.uniform(0, 1, (12, 3)) ** 2 * 400
    online[0], mw[1] = 0, 1.0
    found = shortfalls(study, Points.at_full_output(online, mw))
    for one, statuses, output in zip(found, online, mw, strict=True):
        states = [(3, None), *((2.5, branch) for branch in MESH if outages != "none")]
        outputs = [output] if index == "gscr" else np.diag(output)
        matrices = [whole_matrix(statuses, own, *state) for own in outputs for state in states]
        assert one.total_mva == pytest.approx(100 * by_sdp(matrices, [1, 3, 4]), 3e-3, 1e-3)
        added = np.diag([one.mva.get(bus, 0) / 100 for bus in range(1, 6)])
        assert np.linalg.eigvalsh(matrices + added).min() > -1e-6
        assert not one.mva or np.linalg.eigvalsh(matrices + 0.98 * added).min() < 0
    assert {bool(one.mva) for one in found} == {True, False}


@pytest.mark.parametrize("seed", range(5))
def test_a_matrix_with_positive_couplings_as_behind_a_capacitor(seed):
    matrices = np.random.default_rng(seed).normal(size=(2, 4, 4))
    matrices = matrices + matrices.swapaxes(1, 2)
    assert least_shunts(matrices).sum() == pytest.approx(by_sdp(matrices, range(4)), rel=3e-3)


def test_sources_of_that_size_bring_an_hour_to_its_limit_and_a_safe_schedule_needs_none(make):
    study = make({"stability.limit": 3})
    safe, free = (jaxdrsc.schedule(study, case) for case in ("exact", "none"))
    assert safe.safe and not any(shortfall_hours(study, safe.record)["shortfall_mva"])
    pairs = [
        pair.split(": ")
        for pair in shortfall_hours(study, free.record)["shortfall_at"][0].split("; ")
    ]
    added = [
        {"name": f"S{bus}", "kind": "sg", "bus": bus, "p_max_mw": 0, "x_pu": 100 / float(mva)}
        for bus, mva in pairs
    ]
    stronger = make({"stability.limit": 3}, units=[*UNITS, *added])
    online = np.append(free.online[0, :3], np.ones(len(added)))
    index = true_index(stronger)(online, free.power_mw[0, 3:], stronger.uncertainty.mean)
    assert index == pytest.approx(3, rel=1e-4)
