"""The surrogate in pieces."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc import pipeline
from jaxdrsc.cases.catalogue import CASES
from jaxdrsc.cases.fitted.pieces import RefinedConstraint
from jaxdrsc.cases.terms import Terms
from jaxdrsc.results.files import json_bytes
from jaxdrsc.results.summary import results_json
from jaxdrsc.runtime.deadlines import Budget
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.solving.loop import Loop
from jaxdrsc.surrogate import features
from tests.support import oracles
from tests.support.enumeration import cheapest
from tests.support.random_grids import meshed, star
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


def in_pieces(study):
    loop = Loop(CASES["robust"], Terms(study, pieces=()), Options("highs", 1e-4, 120))
    return loop.run().audited()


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
    assert exact.plan.bound_per_h <= robust.cost_per_h <= 1.04 * exact.cost_per_h


def test_results_hold_every_piece_and_the_schedule_meets_each_cone(study, result):
    written = json.loads(json_bytes(results_json(result)))
    pieces, least = written["cases"]["robust"]["pieces"], []
    assert len(pieces) == len(result["robust"].pieces)
    assert len(written["surrogate"]["features"]) == 1 + 5 + 12
    for online, power in points(result["robust"]):
        x = np.concatenate([[1], online[1:], power / study.group_capacity_mw.sum(axis=0)])
        least.append(min(x @ p["mean"] - K * np.sqrt(x @ p["covariance"] @ x) for p in pieces))
    assert 2 - 1e-6 <= min(least) < 2.01


def test_a_pieces_moments_agree_with_differences_of_its_regression(study, result):
    piece = result["robust"].pieces[0]
    training, nu = piece.surrogate.training, piece.surrogate.settings["nu"]
    x = np.column_stack([np.ones(training.size), training.online[:, 1:], training.wind[0]])
    power = training.wind[0] @ study.group_capacity_mw

    def coefficients(p):
        g = np.array(
            [oracles.gscr(study, *at, p) for at in zip(training.online, power, strict=True)]
        )
        root = np.sqrt(0.5 ** ((2 * (g - 2) / nu - 1) ** 2))
        return np.linalg.lstsq(root[:, None] * x, root * g)[0]

    mean, std = study.uncertainty.mean, study.uncertainty.std
    oracles.assert_near(piece.moments.factor, oracles.differences(coefficients, mean) * std, 1e-6)
    steps = 0.02 * np.diag(std)
    bend = sum(
        coefficients(mean + s) + coefficients(mean - s) - 2 * coefficients(mean) for s in steps
    )
    oracles.assert_near(piece.moments.mean - piece.surrogate.coefficients, bend / 2 / 0.02**2, 1e-3)


@pytest.mark.parametrize(("case", "margin"), [("nominal", 0), ("margin", 0.1)])
def test_the_cases_at_the_mean(study, case, margin):
    found = jaxdrsc.schedule(study.with_settings({"stability.margin": margin}), case, gap=1e-3)
    limit = 2 * (1 + margin)
    exact = jaxdrsc.schedule(study.with_settings({"stability.limit": limit}), "exact-nominal")
    assert min(oracles.gscr(study, *at, study.uncertainty.mean) for at in points(found)) >= limit
    assert exact.plan.bound_per_h <= found.cost_per_h <= 1.04 * exact.cost_per_h


def test_learned(study, result):
    found = jaxdrsc.schedule(study, "learned", gap=1e-3)
    assert least_gscr(found) >= 2
    assert found.cost_per_h <= 1.04 * result["exact"].cost_per_h


def test_a_users_index_sees_whole_statuses_and_every_mode_is_held(make):
    study = make({"surrogate.samples": 200}, **star(3))

    def headroom(online, power_mw, p):
        """Each site by itself, with a limit of 0."""
        whole = jnp.all(online == jnp.round(online))
        return jnp.where(whole, jnp.min(50 / p[1:] - power_mw), jnp.nan)

    own = study.with_index(headroom, 0.0)
    found = in_pieces(own)
    most = 50 / (0.22 * (1 + 0.05 * K))
    assert (found.status, found.safe) == ("optimal", True)
    np.testing.assert_array_less(found.power_mw[0, ~own.is_source], most)
    np.testing.assert_allclose(found.power_mw[0, ~own.is_source], most, rtol=0.02)


def test_past_a_size_the_studys_own_fit_has_no_products(study, monkeypatch):
    monkeypatch.setattr(features, "_MOST_WITH_PRODUCTS", 50)
    large = study.with_settings({"surrogate.seed": 1})
    slopes = jaxdrsc.sensitivities(large, hessian=False)
    assert len(slopes.features) == 1 + 5 + 12
    oracles.assert_near(slopes.jacobian, jaxdrsc.kkt_jacobian(large), 1e-7)


def test_an_index_that_needs_machines_in_pairs_is_not_called_infeasible(make):
    study = make(**meshed(0, 6, 4))

    def pairs(online, power_mw, p):
        return (online[1] * online[2] + online[3] * online[4]) * 0.08 / p[0]

    expected = cheapest(study, lambda u, w: [] if u[1] * u[2] + u[3] * u[4] else [w[0] <= -1])
    found = jaxdrsc.schedule(study.with_index(pairs, 0.5), "nominal")
    assert (found.status, found.cost_per_h) == ("optimal", pytest.approx(expected, rel=1e-4))


@pytest.mark.parametrize(("scale", "offset"), [(1, 1000), (1e-11, 0)])
def test_neither_the_scale_nor_the_offset_of_an_index_matters(make, scale, offset):
    study = make({"surrogate.samples": 200}, **star(3))

    def headroom(online, power_mw, p):
        return offset + scale * jnp.min(0.5 / p[1:] - power_mw / 100)

    own = study.with_index(headroom, float(offset))
    found = in_pieces(own)
    np.testing.assert_allclose(
        found.power_mw[0, ~own.is_source], 50 / (0.22 * (1 + 0.05 * K)), rtol=0.02
    )
    assert found.audit.worst_distribution_violation_rate == pytest.approx(0.15, rel=0.15)


def test_no_piece_is_started_once_the_time_is_gone(study):
    spent = Options("highs", 1e-4, 1, pytest.fail, running=Budget.of(-60))
    constraint = RefinedConstraint(study, CASES["robust"], spent)
    assert constraint.shortfall(np.eye(1, 6), np.ones((1, 12))) > 0
    assert constraint.pieces == []


@pytest.mark.parametrize(
    ("seed", "case", "twin"), [(1, "nominal", "exact-nominal"), (6, "robust", "exact")]
)
def test_pieces_do_not_start_from_a_commitment_that_an_outage_rejects(make, seed, case, twin):
    settings = {"stability.limit": 2.0, "security.outages": "all", "security.limit": 1.3}
    study = make(settings, **randomised(seed))
    refined, exact = jaxdrsc.schedule(study, case), jaxdrsc.schedule(study, twin)
    assert refined.cost_per_h == pytest.approx(exact.cost_per_h, rel=2e-3)
