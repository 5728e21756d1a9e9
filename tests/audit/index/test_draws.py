import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.audit.index.draws import index_at, index_spread
from jaxdrsc.audit.index.ratios import largest_eigenvalues
from jaxdrsc.stability.requirement import index_requirement
from jaxdrsc.study.points import Points
from tests.support import oracles
from tests.support.systems import LAYOUTS

ONLINE = np.array([[1.0, 1, 0], [1, 1, 0], [1, 1, 0], [0, 1, 1], [0, 0, 0], [1, 0, 0]])
POWER = np.array([[150.0, 90], [75, 45], [0, 120], [140, 100], [10, 10], [0, 0]])
UNCERTAIN_LINE = {
    "uncertainty.lines": [{"from_bus": 2, "to_bus": 5}],
    "uncertainty.correlation": 0.3,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_reduced_grid_gives_the_gscr_of_the_whole_one(make, layout):
    study = make(UNCERTAIN_LINE, units=LAYOUTS[layout])
    p = study.uncertainty.from_standard(np.random.default_rng(0).normal(size=(5, 4)))
    for online, power in zip(ONLINE, POWER, strict=True):
        expected = [oracles.gscr(study, online, power, row) for row in p]
        np.testing.assert_allclose(
            index_at(index_requirement(study), Points.at_full_output(online, power), p),
            expected,
            rtol=1e-11,
        )


@pytest.mark.parametrize(("index", "limit"), [("gscr", 3.0), ("scr", 3.9)])
def test_numpy_and_compiled_code_count_the_same_draws(small, index, limit):
    study = small.with_settings(
        {"stability.index": index, "stability.limit": limit, "audit.draws": 4300}
        | {"uncertainty.cv": 0.2}
    )
    quick = spread(study)
    compiled = spread(study.with_index(jaxdrsc.stability_index(study)))
    assert ((quick.violation_rate > 0) & (quick.violation_rate < 1)).any()
    np.testing.assert_array_equal(quick.violation_rate, compiled.violation_rate)
    np.testing.assert_allclose(quick[:3], compiled[:3], rtol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 18, 60])
def test_the_largest_eigenvalue_whether_or_not_it_stands_clear(size):
    rng = np.random.default_rng(size)
    vectors = np.linalg.qr(rng.normal(size=(200, size, size)))[0]
    values = rng.uniform(0, 1, (200, size)) * np.linspace(0, 1, 200)[:, None]
    values[:, 0], values[-9:] = 1.0, 1.0
    batch = 7 * vectors * values[:, None] @ vectors.swapaxes(1, 2)
    np.testing.assert_allclose(largest_eigenvalues(batch), 7, rtol=2e-12)


def test_progress_runs_to_the_end_and_can_interrupt(small):
    said = []
    spread(small, said.append)
    assert len(said) > 3
    assert "100%" in said[-1]

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        spread(small, interrupt)


def spread(study, *progress):
    return index_spread(index_requirement(study), Points.at_full_output(ONLINE, POWER), *progress)
