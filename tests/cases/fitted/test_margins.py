"""Cones on the margins of modes."""

import json

import clarabel
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxdrsc
from jaxdrsc.surrogate.features import feature_values
from tests.support import oracles
from tests.support.enumeration import cheapest
from tests.support.random_grids import machine, meshed, sprawling
from tests.support.systems import TWO_GROUPS, UNITS, hours, randomised

K = np.sqrt(19)
REFINED = {"surrogate.refine": True, "surrogate.levels": None, "surrogate.samples": 500}
WITHSTAND = {
    "stability.index": "withstand",
    "stability.limit": 1.0,
    "stability.converter": "sheet",
    "converters.sheet": {"withstand_scr": 3.0, "withstand_scr_idle": 0.5, "cv": 0.04},
}
VARIANTS = {
    "gscr": {},
    "scr": {"stability.index": "scr", "stability.limit": 6},
    "withstand": WITHSTAND,
    "outages": {"security.outages": "all", "security.limit": 2.2},
    "lines": {"uncertainty.lines": [{"from_bus": 3, "to_bus": 4}], "uncertainty.correlation": 0.4},
    "sampled": {"uncertainty.propagation": "sampled", "uncertainty.refits": 64},
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def clarabel_calls(monkeypatch):
    """The second-order cones of each problem that the library itself is given."""
    calls, real = [], clarabel.DefaultSolver

    def solver(*arguments):
        calls.append(sum(isinstance(cone, clarabel.SecondOrderConeT) for cone in arguments[4]))
        return real(*arguments)

    monkeypatch.setattr(clarabel, "DefaultSolver", solver)
    return calls


def varied(make, name):
    return make(REFINED | {"stability.limit": 3.5} | VARIANTS[name], units=TWO_GROUPS)


def least_cone(found):
    online, need = found.record.online[:, found.study.is_source], found.record.need
    return np.min([piece.cone.values(online, need) for piece in found.pieces], axis=0)


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_robust_equals_an_enumeration_under_the_cones_of_all_modes(make, seed):
    study = make(REFINED | {"stability.limit": 3}, **randomised(seed))
    mean, std = study.uncertainty.mean, study.uncertainty.std

    def stable(online, w):
        """Taylor's 1/x is linear in the scores, and the least ratio over them meets every cone."""

        def ratio(z):
            linear = 1 / mean + std**2 / mean**3 - K * std * z / np.linalg.norm(z) / mean**2
            return oracles.gscr(study, online, study.group_capacity_mw[0], 1 / linear)

        most = minimize(ratio, np.ones(len(mean))).fun / 3 if any(online) else 0.0
        return [w[0] <= most]

    found = jaxdrsc.schedule(study, "robust", gap=1e-6)
    assert found.outcome == "optimal"
    assert found.cost_per_h == pytest.approx(cheapest(study, stable), rel=2e-6)
    assert found.cost_per_h > (1 + 1e-4) * jaxdrsc.schedule(study, "exact").cost_per_h


@pytest.mark.parametrize("name", VARIANTS)
def test_the_fitted_cones_are_those_that_the_search_held(make, clarabel_calls, name):
    found = jaxdrsc.schedule(varied(make, name), "robust")
    assert (found.outcome, found.safe) == ("optimal", True)
    assert len(clarabel_calls) == found.solvers["clarabel"]["calls"] == 2 and all(clarabel_calls)
    binds = found.record.stability_price > 0
    assert binds.any() and least_cone(found).min() >= found.study.limit * (1 - 1e-9)
    np.testing.assert_allclose(least_cone(found)[binds], found.study.limit, rtol=1e-4)


@pytest.mark.parametrize("name", ["gscr", "scr", "withstand", "outages", "lines"])
def test_a_piece_has_no_residual_and_the_kkt_route_gives_its_jacobian(make, name):
    found = jaxdrsc.schedule(varied(make, name), "robust")
    piece, uncertainty = found.pieces[0], found.study.uncertainty
    oracles.assert_near(piece.surrogate.fitted, piece.surrogate.labels, 1e-10)
    for p in (uncertainty.mean, uncertainty.mean + uncertainty.std):
        by_jaxopt = jaxdrsc.sensitivities(piece, p).jacobian
        oracles.assert_near(jaxdrsc.kkt_jacobian(piece, p), by_jaxopt, 1e-8)
    by_kkt = jaxdrsc.kkt_jacobian(piece) @ uncertainty.factor
    oracles.assert_near(piece.moments.factor, by_kkt, 1e-8)


def test_a_piece_rejects_no_stable_point_anywhere(make):
    study = make({}, **meshed(3, 12, 5, 2))
    rng, mean = np.random.default_rng(0), study.uncertainty.mean
    online = np.column_stack([np.ones(40), rng.random((40, 5)) < 0.5])
    rays = rng.random((40, 12))
    ratios = [
        oracles.gscr(study, u, w @ study.group_capacity_mw, mean)
        for u, w in zip(online, rays, strict=True)
    ]
    on_the_limit = rays * np.array(ratios)[:, None] / study.limit
    for piece in jaxdrsc.schedule(study, "robust", gap=1e-3).pieces:
        x = feature_values(piece.cone.features, online, on_the_limit)
        assert (x @ piece.surrogate.coefficients).min() >= study.limit - 1e-9


def test_the_true_index_has_the_last_word_where_many_sources_share_a_mode(make):
    """Forty equal machines on one bus gain more from Taylor's mean than its spread takes."""
    units = [machine(f"M{i}", 1, 12.0, p_max_mw=20, p_min_mw=0, must_run="yes") for i in range(40)]
    units += [unit for unit in UNITS if unit["kind"] == "gfl"]
    study = make(REFINED | {"uncertainty.cv": 0.15}, units=units, profiles=hours([300], [1.0]))
    robust, exact = (jaxdrsc.schedule(study, case, gap=1e-6) for case in ("robust", "exact"))
    assert robust.outcome == "optimal" and robust.audit.proven_index >= study.limit
    assert robust.cost_per_h == pytest.approx(exact.cost_per_h, rel=1e-5)
    assert least_cone(robust).min() > 1.001 * study.limit


@pytest.mark.parametrize("cv", [0.19, 0.23, 0.5])
def test_a_wide_spread_never_counts_a_source_as_harm(make, cv):
    study = make(REFINED | {"uncertainty.cv": cv, "uncertainty.distribution": "lognormal"})
    found = jaxdrsc.schedule(study, "robust")
    assert (found.outcome, found.safe) == ("optimal", True) and found.hourly().wind_mw.all()
    assert ("in place of" in found.plan.message) == (cv > 0.22)
    assert least_cone(found).min() >= study.limit * (1 - 1e-9)


def test_a_large_grid_is_fitted_and_its_cones_are_solved(make, clarabel_calls):
    study = make({}, **sprawling(0, farms=45))
    robust = jaxdrsc.schedule(study, "robust", gap=2e-3)
    assert robust.safe and robust.pieces and clarabel_calls[-1] > 0
    exact = jaxdrsc.schedule(study, "exact", gap=2e-3)
    assert exact.plan.bound_per_h <= robust.cost_per_h <= 1.02 * exact.cost_per_h


@pytest.mark.parametrize(("name", "gap"), [("ieee39-converters", 1e-4), ("ieee118", 0.015)])
def test_the_bundled_studies_take_the_whole_path(bundled, clarabel_calls, name, gap):
    robust = jaxdrsc.schedule(bundled(name), "robust", gap=gap)
    assert robust.safe and len(clarabel_calls) >= 2 and all(clarabel_calls)
    assert robust.cost_per_h <= 1.02 * jaxdrsc.schedule(bundled(name), "exact", gap=gap).cost_per_h


def test_the_results_name_only_the_solvers_that_ran(small, clarabel_calls, tmp_path):
    for case, cone in (("exact", None), ("robust", "clarabel")):
        jaxdrsc.write_results(jaxdrsc.schedule(small, case), tmp_path / case)
        content = json.loads((tmp_path / case / "results.json").read_text())
        ran = content["cases"][case]["solvers"]
        assert content["solvers"]["cone"] == cone and ran["highs"]["seconds"] > 0
        assert ran.get("clarabel", {"calls": 0})["calls"] == len(clarabel_calls)
