"""A refined case of a built-in index."""

import json

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc import pipeline
from jaxdrsc.results.files import json_bytes
from jaxdrsc.results.summary import results_json
from jaxdrsc.surrogate import features
from tests.support import oracles
from tests.support.random_grids import meshed
from tests.support.systems import randomised, write_study

K = np.sqrt(19)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return jaxdrsc.load_study(write_study(tmp_path_factory.mktemp("many"), **meshed(3, 12, 5, 2)))


@pytest.fixture(scope="module")
def result(study):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline, "fit_surrogate", pytest.fail)
        patch.setattr("jaxdrsc.cases.fitted.case.fit_surrogate", pytest.fail)
        return jaxdrsc.run(study, "robust,exact", gap=1e-3)


def points(found):
    return [(point.online, point.power_mw) for point in found.record.points(found.study)]


def least_gscr(found):
    study = found.study
    return min(
        oracles.gscr(study, *point, p)
        for point in points(found)
        for p in oracles.worst_points(study, *point, K)
    )


def test_robust_holds_within_its_radius_and_costs_little_more_than_exact(result):
    robust, exact = result["robust"], result["exact"]
    assert (robust.safe, len(robust.pieces) > 1) == (True, True)
    assert least_gscr(robust) >= 2
    assert exact.plan.bound_per_h <= robust.cost_per_h <= 1.02 * exact.cost_per_h


def test_results_hold_every_piece_and_the_schedule_meets_each_cone(study, result):
    written = json.loads(json_bytes(results_json(result)))
    pieces, least = written["cases"]["robust"]["pieces"], []
    assert len(pieces) == len(result["robust"].pieces)
    assert len(written["surrogate"]["features"]) == 1 + 5 + 12
    for online, power in points(result["robust"]):
        x = np.concatenate([[1], online[1:], power / study.group_capacity_mw.sum(axis=0)])
        least.append(min(x @ p["mean"] - K * np.sqrt(x @ p["covariance"] @ x) for p in pieces))
    assert 2 - 1e-6 <= min(least) < 2.01


@pytest.mark.parametrize(("case", "margin"), [("nominal", 0), ("margin", 0.1)])
def test_the_cases_at_the_mean(study, case, margin):
    found = jaxdrsc.schedule(study.with_settings({"stability.margin": margin}), case, gap=1e-3)
    limit = 2 * (1 + margin)
    exact = jaxdrsc.schedule(study.with_settings({"stability.limit": limit}), "exact-nominal")
    assert min(oracles.gscr(study, *at, study.uncertainty.mean) for at in points(found)) >= limit
    assert exact.plan.bound_per_h <= found.cost_per_h <= 1.02 * exact.cost_per_h


def test_learned(study, result):
    found = jaxdrsc.schedule(study, "learned", gap=1e-3)
    assert least_gscr(found) >= 2
    assert found.cost_per_h <= 1.02 * result["exact"].cost_per_h


def test_past_a_size_the_studys_own_fit_has_no_products(study, monkeypatch):
    monkeypatch.setattr(features, "_MOST_WITH_PRODUCTS", 50)
    large = study.with_settings({"surrogate.seed": 1})
    slopes = jaxdrsc.sensitivities(large, hessian=False)
    assert len(slopes.features) == 1 + 5 + 12
    oracles.assert_near(slopes.jacobian, jaxdrsc.kkt_jacobian(large), 1e-7)


@pytest.mark.parametrize(
    ("seed", "case", "twin"), [(1, "nominal", "exact-nominal"), (6, "robust", "exact")]
)
def test_pieces_do_not_start_from_a_commitment_that_an_outage_rejects(make, seed, case, twin):
    settings = {"stability.limit": 2.0, "security.outages": "all", "security.limit": 1.3}
    study = make(settings, **randomised(seed))
    refined, exact = jaxdrsc.schedule(study, case), jaxdrsc.schedule(study, twin)
    # A cone counts a lone source as the ellipsoid of this wider CV does, and no source as less.
    cv, radius = study.settings.uncertainty.cv, 19**0.5
    wider = study.with_settings({"uncertainty.cv": (1 / (1 + cv**2 - radius * cv) - 1) / radius})
    most = jaxdrsc.schedule(wider, twin).cost_per_h
    assert exact.cost_per_h * (1 - 2e-3) <= refined.cost_per_h <= most * (1 + 2e-3)
