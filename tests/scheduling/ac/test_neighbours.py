"""Small AC studies, against a study of its own for each commitment."""

import pytest

import jaxdrsc
from benchmarks.ac_search import least_by_enumeration, small_study
from jaxdrsc.scheduling.ac import search
from tests.support.ac_grids import UNITS, lossy
from tests.support.systems import BRANCHES, changed, hours

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("seed", [22, 48])
def test_neighbours_find_the_commitment_that_the_linear_model_misses(tmp_path, monkeypatch, seed):
    study = small_study(seed, tmp_path)
    least = least_by_enumeration(study, "none")
    assert jaxdrsc.schedule(study, "none").cost_per_h == pytest.approx(least, rel=1e-3)
    monkeypatch.setattr(search, "_SWEEPS", 0)
    assert (jaxdrsc.schedule(study, "none").cost_per_h or float("inf")) > 1.01 * least


def test_high_losses_take_up_what_must_run(make):
    long_lines = [(a, b, 3 * x, *rest) for a, b, x, *rest in BRANCHES]
    units = changed(UNITS, A={"p_min_mw": 156, "q_min_mvar": -200, "q_max_mvar": 200})
    network = lossy(branches=long_lines, limits=(0.8, 1.1), mvar=0.1)
    study = make({"schedule.ac": True}, units=units, network=network, profiles=hours([150], [0]))
    found = jaxdrsc.schedule(study, "none")
    assert found.audit.breaches == () and found.power_mw.sum() >= 156
