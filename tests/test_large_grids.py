"""The sparse and bounded routes of large grids, against the dense ones and plain NumPy."""

from contextlib import contextmanager
from dataclasses import replace
from threading import get_ident

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxdrsc
from jaxdrsc.audit.index.draws import draws_fail, index_at
from jaxdrsc.audit.index.failures import nearest_failures
from jaxdrsc.audit.index.large import LargeGrid, _bracket, committed_grid, mean_modes
from jaxdrsc.audit.index.limit_state import limit_state
from jaxdrsc.scheduling.search import centring
from jaxdrsc.stability.contingencies import Contingencies, contingencies
from jaxdrsc.stability.watch import Watch
from jaxdrsc.stability.worst_point import subspace
from jaxdrsc.stability.worst_point.backends import DENSE, SPARSE
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.points import Points
from tests.support import oracles
from tests.support.random_grids import OPEN_SETTINGS, machine, separate_areas, sprawling, weak_areas
from tests.support.systems import matpower, write_study

WITHSTAND = {
    "stability.index": "withstand",
    "stability.converter": "v",
    **{"converters.v.withstand_scr": 1.8, "converters.v.withstand_scr_idle": 1.0},
    "converters.v.cv": 0.04,
}


@contextmanager
def dense():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxdrsc.stability.worst_point.backends.LARGE", 10**6)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("sprawling"), **sprawling(0))


@pytest.fixture(scope="module")
def study(folder):
    return jaxdrsc.load_study(folder)


@pytest.fixture(scope="module")
def solved(study):
    return jaxdrsc.schedule(study, "exact", gap=2e-3)


def random_points(study, seed, count):
    rng = np.random.default_rng(seed)
    online = (rng.random((count, len(study.sources))) < 0.97).astype(float)
    return Points.at_full_output(online, rng.uniform(100, 300, (count, len(study.farms))))


def test_the_weakest_mode_equals_the_dense_search_and_numpy(study):
    points, ellipsoid = random_points(study, 0, 3), contingencies(study).ellipsoid(0)
    assert ellipsoid.backend is SPARSE
    modes = ellipsoid.weakest(points, 4.36, everywhere=True)
    with dense():
        plain = Ellipsoid(contingencies(study)[0])
    assert plain.backend is DENSE
    expected = plain.weakest(points, 4.36).gscr.min(axis=1)
    np.testing.assert_allclose(modes.gscr.min(axis=1), expected, rtol=1e-6)
    for row, best in enumerate(modes.gscr.argmin(axis=1)):
        p = ellipsoid.parameters(modes.scores[row, best])
        plain = oracles.gscr(study, points.online[row], points.power_mw[row], p)
        assert modes.gscr[row, best] == pytest.approx(plain, rel=1e-6)
    proven = contingencies(study).least(points, 4.36).proven
    assert (proven <= expected).all() and (proven > 0.995 * expected).all()


@pytest.mark.parametrize("cv", [0.05, 0.2])
@pytest.mark.parametrize("lines", [False, True])
def test_the_bounds_enclose_each_draw_and_settle_it_rightly(folder, cv, lines):
    more = {"uncertainty.lines": [{"from_bus": 1, "to_bus": 2, "cv": cv}]} if lines else {}
    study = jaxdrsc.load_study(folder, {"uncertainty.cv": cv} | more)
    point, requirement = random_points(study, 1, 1)[0], contingencies(study)[0]
    scores = np.random.default_rng(2).normal(size=(30, len(study.uncertainty.mean)))
    p = study.uncertainty.from_standard(scores)
    truth = np.array([oracles.gscr(study, point.online, point.power_mw, row) for row in p])
    grid = committed_grid(requirement, point.online, point.power_mw)
    assert isinstance(grid, LargeGrid)
    low, high = _bracket(grid, mean_modes(grid, point.power_mw), p)
    assert (low <= truth * (1 + 1e-10)).all() and (truth <= high * (1 + 1e-10)).all()
    scale = np.median(truth) / study.limit
    assert (draws_fail(requirement, point.scaled(scale), p) == (truth / scale < study.limit)).all()


@pytest.mark.parametrize("settings", [{}, WITHSTAND], ids=["gscr", "withstand"])
def test_a_point_that_is_passed_over_does_not_fail(folder, settings):
    study = jaxdrsc.load_study(folder, settings | {"uncertainty.cv": 0.1})
    point, requirement = random_points(study, 4, 1)[0], contingencies(study)[0]
    spread, rng = study.uncertainty, np.random.default_rng(5)
    # The quick bound is tightest where all parameters rise alike.
    scores = rng.uniform(-3, 3, (60, 1)) + 0.1 * rng.normal(size=(60, len(spread.mean)))
    p = spread.at_scores(scores)
    with dense():
        truth = index_at(requirement, point, p)
    limit = np.sort(truth)[9:11].mean()
    fails = draws_fail(replace(requirement, limit=limit), point, p)
    assert fails.sum() == 10 and (fails == (truth < limit)).all()


def test_losing_each_source_gives_what_numpy_does(study):
    cases = Contingencies.of(contingencies(study)[0], study.elements.of_sources, study.limit)
    point, mean = random_points(study, 6, 1), study.uncertainty.mean
    found, online, sources = cases.ratios(point)[0], point.online[0], np.arange(len(study.sources))
    for place in (0, *np.argsort(found)[:3], *range(1, len(cases), 20)):
        plain = oracles.gscr(study, online * (sources != place - 1), point.power_mw[0], mean)
        assert found[place] == pytest.approx(plain, rel=1e-8)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("count", [6, 124])
def test_a_capacitor_beside_an_uncertain_line_with_idle_units(make, count):
    buses = range(1, count + 1)
    units = [machine(f"G{bus}", bus, 0.5, p_max_mw=300) for bus in buses]
    units += [{"name": f"F{bus}", "kind": "gfl", "bus": bus, "p_max_mw": 200} for bus in (2, 5)]
    ring = [(bus, bus % count + 1, 0.1) for bus in buses]
    branches = [(*b, 0, 0, 0, 1) for b in (*ring, (1, count + 1, 0.3), (count + 1, 3, -0.12))]
    study = make(
        {"uncertainty.lines": [{"from_bus": 1, "to_bus": 2, "cv": 0.1}]}
        | {"security.outages": "sources"},
        units=units,
        profiles=[{"hour": 0, "demand_mw": 100}],
        network=matpower(dict.fromkeys(range(1, count + 2), 10), branches),
        toml=OPEN_SETTINGS,
    )
    online = np.array([np.ones(count), np.arange(count) == 0])
    points = Points.at_full_output(online, np.array([[100.0, 0.0]] * 2))
    cases = contingencies(study)
    modes, proven = (
        cases.ellipsoid(0).weakest(points, 4.36),
        cases.intact.least(points, 4.36).proven,
    )
    for row in range(2):
        p = study.uncertainty.at_scores(modes.scores[row, 0])
        plain = oracles.gscr(study, online[row], points.power_mw[row], p)
        assert 0.99 * plain < proven[row] <= plain * (1 + 1e-9)
    assert cases.ratios(points, 4.36, below=None)[1].min() == 0


def test_a_schedule_is_safe_and_near_the_dense_optimum(folder, study, solved):
    with dense():
        best = jaxdrsc.schedule(jaxdrsc.load_study(folder), "exact", gap=2e-3)
    assert solved.safe and solved.status == "optimal"
    assert solved.plan.bound_per_h <= best.cost_per_h and best.plan.bound_per_h <= solved.cost_per_h
    assert solved.cost_per_h > 1.02 * jaxdrsc.schedule(study, "none").cost_per_h
    assert solved.audit.proven_index >= study.limit


@pytest.mark.slow
def test_the_audit_gives_the_dense_rates(folder, solved):
    stricter = {"stability.limit": float(solved.audit.spread.nominal.min()) * 0.9995}
    found = jaxdrsc.audit_schedule(jaxdrsc.load_study(folder, stricter), solved.to_frame())
    with dense():
        plain = jaxdrsc.audit_schedule(jaxdrsc.load_study(folder, stricter), solved.to_frame())
    assert 0.1 < plain.worst_hour_violation_rate < 1
    np.testing.assert_array_equal(found.rates.rate, plain.rates.rate)
    assert found.proven_index == pytest.approx(plain.proven_index, rel=1e-4)
    assert found.worst_distribution_violation_rate == pytest.approx(
        plain.worst_distribution_violation_rate, rel=0.02
    )


def test_the_report_says_where_the_network_sets_the_limit(study, solved, tmp_path):
    spots, everything = solved.weak_spots(), np.ones(len(study.sources))
    available = solved.record.availability[:, study.is_farm] * [f.p_max_mw for f in study.farms]
    at_mean = [oracles.gscr(study, everything, mw, study.uncertainty.mean) for mw in available]
    assert max(at_mean) < study.limit and spots.network_hours == (0, 1)
    curtailed = solved.curtailment().curtailed_mwh.sum()
    assert spots.network_curtailed_mwh == pytest.approx(curtailed, abs=0.1)
    jaxdrsc.write_results(solved, tmp_path)
    assert "the network sets the limit" in (tmp_path / "report.html").read_text()


def test_the_screen_finds_the_worst_outage_that_numpy_does(folder):
    study = jaxdrsc.load_study(folder, {"security.outages": "all", "security.limit": 1.5})
    points, cases = random_points(study, 3, 2), contingencies(study).outaged
    quick = cases.ratios(points, below=None)
    with dense():
        whole = Contingencies(cases).ratios(points)
    assert (quick <= whole * (1 + 1e-9)).all()
    np.testing.assert_allclose(quick.min(axis=1), whole.min(axis=1), rtol=1e-9)
    # The first row is screened whole, and the same point again by the watched outages alone.
    watched = Watch(cases, np.inf).multiples(points[[0, 0]], np.zeros(2), False)
    assert np.isfinite(watched[1]).sum() < 10
    assert watched[1].min() == pytest.approx(whole[0].min() / 1.5)
    watch = Watch(cases, np.inf)
    watch.attend_to(points, np.zeros(2))
    least = watch.multiples(points, np.zeros(2), False).min(axis=1)
    assert least == pytest.approx(whole.min(axis=1) / 1.5)


def test_a_centre_that_is_not_found_ends_no_search(study, solved, monkeypatch):
    monkeypatch.setattr("jaxdrsc.scheduling.search.centring.best_within", lambda *_: None)
    found = jaxdrsc.schedule(study, "exact", gap=2e-3)
    assert found.safe and found.status == "optimal"
    assert found.cost_per_h == pytest.approx(solved.cost_per_h, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        WITHSTAND,
        {"security.outages": "all", "security.limit": 1.8},
        {"uncertainty.correlation": 0.3, "rules.fault_level_mva": {5: 300}},
    ],
    ids=["withstand", "outages", "correlated"],
)
def test_with_other_features_the_dense_proof_agrees(folder, settings):
    found = jaxdrsc.schedule(jaxdrsc.load_study(folder, settings), "exact", gap=0.01, time_limit=30)
    with dense():
        study = jaxdrsc.load_study(folder, settings)
        proven = contingencies(study).least(found.record.points(study), safety_factor(study)).proven
    assert found.safe and found.gap < 0.02
    assert (proven >= study.limit * (1 - 1e-4)).all() and proven.min() < 1.01 * study.limit


def test_with_very_many_groups_a_fitted_case_is_near_the_true_index(make):
    study = make({"stability.limit": 3.5}, **sprawling(1, farms=42, hours=1))
    robust, exact = (jaxdrsc.schedule(study, case, gap=2e-3) for case in ("robust", "exact"))
    assert robust.safe and robust.pieces and "clarabel" in robust.solvers
    assert robust.cost_per_h == pytest.approx(exact.cost_per_h, rel=2e-3)
    raised = study.with_settings({"stability.margin": 0.1})
    found = jaxdrsc.schedule(raised, "margin", gap=2e-3)
    point = found.record.points(study)[0]
    at_mean = oracles.gscr(study, point.online, point.power_mw, study.uncertainty.mean)
    assert 3.85 <= at_mean < 3.87
    assert robust.cost_gradient().limit > 0


def test_the_nearest_failure_may_be_at_a_strong_but_uncertain_site(make):
    farms_mw = np.array([125.0] * 23 + [110.0])
    study = make(**separate_areas(farms_mw, 0.02, last_cv=0.15))
    point, spread = Points.at_full_output(np.ones((1, 126)), farms_mw[None])[0], study.uncertainty

    def slack(score):
        p = spread.mean + score * spread.std * (np.arange(126) == 24)
        return oracles.gscr(study, point.online, point.power_mw, p) - study.limit

    found = nearest_failures(limit_state(contingencies(study)[0], point))
    assert found.distance == pytest.approx(brentq(slack, 0, 5), rel=1e-3)


def test_the_proof_is_tight_for_many_like_sites(make):
    study = make(**separate_areas([110.0] * 24, 0.05))
    points = Points.at_full_output(np.ones((1, 126)), np.full((1, 24), 110.0))
    p = study.uncertainty.mean + 4.36 * study.uncertainty.std * (np.arange(126) == 1)
    one_site = oracles.gscr(study, points.online[0], points.power_mw[0], p)
    assert 0.999 * one_site < contingencies(study).least(points, 4.36).proven[0] <= one_site


@pytest.mark.slow
def test_many_like_sites_share_their_curtailment(make):
    study = make(**separate_areas([200.0] * 24, 0.05))
    found = jaxdrsc.schedule(study, "exact", gap=2e-3)
    assert found.safe and found.status == "optimal"
    assert np.ptp(found.record.points(study).power_mw) < 1


def test_the_audit_does_not_depend_on_the_number_of_cores(study, solved, monkeypatch):
    def audited(cores):
        monkeypatch.setattr("jaxdrsc.runtime.threads.thread_count", lambda: cores)
        found = jaxdrsc.audit_schedule(study, solved)
        return found.summary(), found.spread.low.tolist()

    assert audited(1) == audited(4)


@pytest.mark.slow
def test_each_thread_of_a_search_frees_its_own_factors(study, monkeypatch):
    splu, makers, freed = subspace.splu, [], []

    class Factors:
        def __init__(self, *arguments, **options):
            self.solve, self.maker = splu(*arguments, **options).solve, get_ident()
            makers.append(self.maker)

        def __del__(self):
            freed.append((self.maker, get_ident()))

    monkeypatch.setattr(subspace, "splu", Factors)
    monkeypatch.setattr("jaxdrsc.scheduling.search.strategy._ALONE_S", 0.0)
    jaxdrsc.schedule(study, "exact", gap=1e-7, time_limit=4)
    subspace.drop_factorisations()
    assert makers and sorted(freed) == sorted(zip(makers, makers, strict=True))


def on_their_limits(study, distances):
    """A schedule in which each of `weak_areas` alone fails about so many deviations out."""
    x_pu = np.array([unit.x_pu for unit in study.sources]) * (1 + 0.01 * np.asarray(distances))
    farm_mw = 100 / study.limit / (1 / (1 / x_pu + 1 / 25) + 0.01)
    names, rest = [unit.name for unit in study.units], 150 - farm_mw
    return pd.DataFrame({"hour": 0, "unit": names, "online": 1, "power_mw": [*rest, *farm_mw]})


@pytest.mark.parametrize(("distance", "holds"), [(26.0, False), (50.0, True)])
def test_many_weak_areas_add_their_risks_on_both_sides_of_the_threshold(tmp_path, distance, holds):
    """Each area is far from failing, so only the sum over all 62 of them can reach 5%."""
    folder = write_study(tmp_path, **weak_areas(62))
    table = on_their_limits(jaxdrsc.load_study(folder), distance)
    found = jaxdrsc.audit_schedule(jaxdrsc.load_study(folder), table)
    with dense():
        plain = jaxdrsc.audit_schedule(jaxdrsc.load_study(folder), table)
    for audit, backend in ((found, SPARSE), (plain, DENSE)):
        assert contingencies(audit.study).ellipsoid(0).backend is backend
        assert (audit.passed, audit.holds_for_ambiguity_set) == (True, holds)
    worst, point = found.worst_distribution, found.record.points(found.study)[0]
    assert worst.violation_rate == pytest.approx(plain.worst_distribution_violation_rate, rel=0.01)
    assert found.proven_index == pytest.approx(plain.proven_index, rel=1e-4)
    fails = [oracles.gscr(found.study, point.online, point.power_mw, p) < 2 for p in worst.points]
    assert worst.probabilities @ fails == pytest.approx(worst.violation_rate)


def test_areas_of_several_plants_are_each_found(make):
    """Like areas have modes that mix them all, and no plant comes near the limit alone."""
    study = make(**weak_areas(40, plants=3))
    point = Points.at_full_output(np.ones(40), np.ones(120))
    power_mw = np.repeat([1 / unit.x_pu for unit in study.sources], 3)
    power_mw *= oracles.gscr(study, point.online, power_mw, study.uncertainty.mean) / 2 / 1.25
    state = limit_state(contingencies(study)[0], Points.at_full_output(point.online, power_mw))
    leaders = (nearest_failures(state).nearest @ state.basis.T).argmax(axis=1)
    assert set(leaders) == set(range(40))


@pytest.mark.parametrize("count", [60, 61, 90])
def test_many_weak_areas_are_scheduled_in_a_few_barrier_solves(make, monkeypatch, count):
    study, solves, solve = make(**weak_areas(count)), [], centring.best_within
    monkeypatch.setattr(centring, "best_within", lambda *a: solves.append(len(a[0])) or solve(*a))
    found = jaxdrsc.schedule(study, "exact", gap=0.01)
    assert found.safe and found.gap <= 0.01 and max(solves, default=0) < 12
    point, spread = found.record.points(study)[0], study.uncertainty
    ends = spread.mean + np.sqrt(19) * np.diag(spread.std)
    least = [oracles.gscr(study, point.online, point.power_mw, p) for p in ends[::7]]
    assert min(least) >= 2 and max(least) < 2.04
