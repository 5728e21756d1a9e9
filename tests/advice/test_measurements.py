from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.advice import measurements as advice
from jaxdrsc.report.findings import findings
from tests.audit.grids import output_mw, star
from tests.support.systems import write_study

CVS = np.array([0.02, 0.15, 0.06])


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = write_study(tmp_path_factory.mktemp("sites"), **star(CVS))
    return jaxdrsc.run(jaxdrsc.load_study(folder), "exact")


def test_every_binding_site_is_valued_and_the_largest_saving_comes_first(result):
    table = result.parameters()
    assert list(table.index) == ["G3", "G4", "G2", "HUB"]
    freed_mw = output_mw(0, CVS) - output_mw(np.sqrt(19), CVS)
    np.testing.assert_allclose(table.saving_per_h[["G2", "G3", "G4"]], 50 * freed_mw, rtol=0.01)
    np.testing.assert_allclose(table.variance_share[:3], 1 / 3, atol=0.01)
    assert any(line.startswith("Measure G3 first") for line in findings(result)["measure"])


def test_out_of_time_it_values_none_and_says_so(result, monkeypatch):
    monkeypatch.setattr(advice, "MEASURING_S", -1.0)
    hurried = replace(
        result, measurements=advice.rank_measurements([result["exact"]], result.options)
    )
    assert hurried.parameters().saving_per_h.isna().all()
    assert "no time to value 3" in hurried.remarks[-1]


def test_savings_use_the_studys_own_propagation(make):
    settings = {"uncertainty.propagation": "sampled", "uncertainty.refits": 16}
    result = jaxdrsc.run(make(settings | {"stability.limit": 3, "uncertainty.cv": 0.1}), "robust")
    top = result.parameters().iloc[0]
    certain = advice.knowing(result.study, result.study.uncertainty.names.index(top.name))
    expected = result["robust"].cost_per_h - jaxdrsc.schedule(certain, "robust").cost_per_h
    assert top.saving_per_h == pytest.approx(expected, rel=1e-3)


def test_a_measurement_whose_solve_does_not_end_is_counted(result, monkeypatch):
    monkeypatch.setattr(advice, "_can_solve_again", lambda _: True)
    monkeypatch.setattr(advice, "search_horizon", lambda *_: SimpleNamespace(incumbent=None))
    assert advice.rank_measurements([result["exact"]], result.options).skipped == 3
