from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import jaxdrsc
from benchmarks.unstable_draws import unstable_draws
from jaxdrsc.audit.eigenvalues.findings import MEAN, WORST, audit_eigenvalues
from jaxdrsc.audit.eigenvalues.modes import find_modes
from jaxdrsc.audit.eigenvalues.plants import Plants
from jaxdrsc.audit.eigenvalues.worst_point import ellipsoid, worst_point
from jaxdrsc.audit.verdict import audit_record
from jaxdrsc.dynamics.ranges import only_ratio
from jaxdrsc.schedules.modes import converter_remarks, stability_phrase
from jaxdrsc.study.checks.converters import converter_notes
from jaxdrsc.study.points import Points
from jaxdrsc.study.record import hourly_record
from tests.support.random_grids import meshed
from tests.support.systems import hours, matpower

DAMPED = {"stability.converter": "damped"}
FULL, HALF, IDLE, RADIUS = 1.8450, 1.4562, 1.0855, np.sqrt(19)
MACHINE = {"name": "G", "kind": "sg", "bus": 1, "p_max_mw": 300, "x_pu": 0.2}
FARM = {"name": "W", "kind": "gfl", "bus": 2, "p_max_mw": 100, "profile": "wind"}


@pytest.fixture
def judged(make):
    """Farms behind two lines of 0.6 p.u. and a machine of 0.2 ± 0.02 p.u., for one hour."""

    def judge(power_mw, farms=({},), wind=1.0, online=1, settings=None):
        study = make(
            DAMPED | {"uncertainty.cv": 0.1} | (settings or {}),
            units=[MACHINE, *(FARM | farm for farm in farms)],
            network=matpower({1: 100, 2: 0}, 2 * [(1, 2, 0.6, 0, 0, 0, 1)]),
            profiles=hours([200], [wind]),
        )
        power = np.array([[200.0 - sum(power_mw), *power_mw]])
        return audit_record(
            study, hourly_record(study, np.array([[online, *[1] * len(farms)]]), power)
        )

    return judge


def test_one_plant_has_the_closed_form_margin_at_the_mean_and_the_worst_point(judged):
    audit = judged([100], settings={"stability.limit": 1.0})
    mean, worst = audit.modes.findings
    assert mean.margin == pytest.approx(1 / (0.5 * FULL), rel=1e-4)
    assert worst.margin == pytest.approx(1 / ((0.5 + 0.02 * RADIUS) * FULL), rel=1e-4)
    assert (mean.stable, worst.stable, mean.plants) == (True, False, ("W",))
    assert audit.meets_confidence and not audit.breaches and not audit.passed
    assert (audit.modes.unstable_rows(MEAN), audit.modes.unstable_rows()) == ([], [0])
    assert "1 hour at the worst point" in stability_phrase(audit.modes)


@pytest.mark.parametrize(
    ("power_mw", "farm", "wind", "need_pu"),
    [
        (25, {}, 0.5, 0.5 * HALF),
        (0, {"stays_connected": "true"}, 0.5, IDLE),
        (-100, {"energy_mwh": 400, "profile": ""}, 1.0, 1.0253),
    ],
)
def test_what_is_connected_needs_strength(judged, power_mw, farm, wind, need_pu):
    margin = judged([power_mw], [farm], wind).modes.margins(MEAN)[0]
    assert margin == pytest.approx(1 / (0.5 * need_pu), rel=2e-4)


def test_capacity_that_a_table_says_is_connected_counts(judged):
    audit = judged([50])
    record = replace(audit.record, connected_mw=np.array([[np.nan, 100.0]]))
    assert audit_eigenvalues(audit.study, record).margins(MEAN) == pytest.approx(2 / HALF, 2e-4)


def test_the_worst_point_follows_a_correlation_of_factor_and_reactance(judged):
    settings = {"stability.index": "withstand", "converters.damped.cv": 0.05}
    modes = judged([50], settings=settings | {"uncertainty.correlation": [[1, 1], [1, 1]]}).modes
    strain = (0.5 + 0.02 * RADIUS) * (1 + 0.05 * RADIUS) * 0.5 * FULL
    assert modes.margins(WORST) == pytest.approx(1 / strain, rel=1e-4)


def test_no_plant_is_stable_and_no_source_is_not(judged):
    assert judged([0]).modes.margins().tolist() == [np.inf]
    alone = judged([50], online=0).modes
    assert not alone.stable and "no source is online" in stability_phrase(alone)


def test_the_binding_outage_is_judged(judged):
    modes = judged([70], settings={"security.outages": "branches"}).modes
    assert [f.stable for f in modes.findings] == [True, True, False, False]
    assert modes.tightest(MEAN).margin == pytest.approx(1 / (0.8 * 0.7 * FULL), rel=1e-4)
    assert "after the outage of" in modes.tightest().place


@pytest.mark.parametrize(
    ("index", "farm", "power_mw", "need_pu"),
    [
        ("gscr", {"stays_connected": "true"}, 0, IDLE),
        ("scr", {"stays_connected": "true"}, 0, IDLE),
        ("withstand", {"energy_mwh": 400, "converter": "slow"}, -100, 1.0253),
    ],
)
def test_an_outage_that_does_not_bind_the_index_is_judged(make, index, farm, power_mw, need_pu):
    """The index fears most for W at bus 2. V at bus 3 is left behind 1.1 + 0.02 p.u."""
    slow = {"converters.slow": {"pll_kp": 50, "pll_ki": 500}}
    lines = [(1, 2, 0.6), (1, 2, 0.6), (1, 3, 0.3), (1, 3, 1.1)]
    study = make(
        DAMPED | slow | {"stability.index": index, "security.outages": "branches"},
        units=[MACHINE | {"x_pu": 0.02}, FARM, FARM | {"name": "V", "bus": 3} | farm],
        network=matpower({1: 100, 2: 0, 3: 0}, [(*line, 0, 0, 0, 1) for line in lines]),
        profiles=hours([200], [1.0]),
    )
    power = np.array([[130.0 - power_mw, 70, power_mw]])
    modes = audit_eigenvalues(study, hourly_record(study, np.ones((1, 3)), power))
    tightest = modes.tightest(MEAN)
    assert not modes.stable and (tightest.outage, tightest.plants) == ("line 1-3 #1", ("V",))
    assert tightest.margin == pytest.approx(1 / (1.12 * need_pu), rel=5e-3)
    assert any("while it charges" in note for note in converter_notes(study)) == (power_mw < 0)


def test_a_data_sheet_converter_counts_but_is_never_called_checked(judged):
    sheet = {"converters.sheet": {"withstand_scr": 3.0}}
    audit = judged([40, 10], [{}, {"name": "V", "converter": "sheet"}], settings=sheet)
    assert audit.modes.margins(MEAN)[0] == pytest.approx(2 / (0.4 * FULL + 0.1 * 3), rel=1e-4)
    assert audit.modes.unmodelled == ("V",) and "is stable" not in stability_phrase(audit.modes)
    assert "do not check V" in converter_remarks(audit.study)[0]


def test_the_worst_point_takes_the_likeliest_gains_or_scales_the_plants(judged):
    certain = {"uncertainty.cv": 0.0}
    scaled = judged([80], settings=certain | {"converters.damped.cv": 0.05}).modes
    assert scaled.margins(MEAN) / scaled.margins(WORST) == pytest.approx(1 + 0.05 * RADIUS, 1e-5)
    audit = judged([80], settings=certain | {"converters.damped.gain_cv.pll_ki": 0.1})
    (converter,) = audit.study.converters
    gains = converter.likeliest_gains(converter.factor_mean + RADIUS * converter.factor_std)
    ratio = only_ratio(converter.factor.model, gains, 1.0)
    assert ratio > 1.1 * FULL and audit.modes.margins(WORST) == pytest.approx(2.5 / ratio, 1e-5)


def test_draws_fail_as_often_as_the_closed_form_says(judged):
    audit = judged([100], settings={"uncertainty.cv": 0.25})
    rate = unstable_draws(audit.study, audit.record, 600).mean()
    assert rate == pytest.approx(ndtr((0.5 - 1 / FULL) / 0.05), abs=0.045)


def plants_on(study):
    availability = study.profiles.availability(study.farms)[0]
    capacity = np.array([farm.p_max_mw for farm in study.farms])
    return Plants(study, Points(np.ones(len(study.sources)), availability * capacity, capacity))


@pytest.mark.parametrize("seed", range(10))
def test_with_one_tuning_the_predicted_margin_is_within_1_percent(make, seed):
    study = make(
        {"stability.converter": ("published", "damped")[seed % 2]}, **meshed(seed, 3 + seed)
    )
    plants, p = plants_on(study), study.uncertainty.mean
    needs_mva = plants.needs_pu * study.network.base_mva
    predicted = jaxdrsc.stability_index(study)(plants.point.online, needs_mva, p)
    assert 0.99 < predicted / find_modes(plants.system(p)).margin < 1.0005


def test_no_point_on_the_ellipsoid_is_worse_than_the_worst(make):
    study = make(DAMPED | {"converters.damped.cv": 0.02}, **meshed(1, 4))
    plants, (mean, spread) = plants_on(study), ellipsoid(study)
    ways = np.random.default_rng(0).normal(size=(500, len(mean)))
    others = mean + 3 * ways / np.linalg.norm(ways, axis=1, keepdims=True) @ spread.T
    strain = max(plants.system(p[:-1], p[-1:]).weak_modes[0][0] for p in others)
    assert strain <= plants.system(*worst_point(plants, 3.0)).weak_modes[0][0] < 1.02 * strain


def test_the_papers_exact_schedule_is_unstable_in_21_hours(bundled):
    schedule = jaxdrsc.schedule(bundled("ieee39"), "exact")
    modes = audit_eigenvalues(schedule.study.with_settings(DAMPED), schedule.record)
    assert schedule.safe and len(modes.unstable_hours(MEAN)) == 21


@pytest.mark.parametrize(("power_mw", "limit", "waits"), [(95, 2.5, True), (95, 1.0, False)])
def test_eigenvalues_wait_only_where_the_draws_have_failed(judged, power_mw, limit, waits):
    """Under the lower limit the draws pass, so only its eigenvalues can fail it."""
    eager = judged([power_mw], settings={"stability.limit": limit, "uncertainty.cv": 0.3})
    lazy = audit_record(eager.study, eager.record, is_lazy=True)
    assert not lazy.passed and lazy.meets_confidence != waits
    assert (lazy.known_modes is None) == waits
    assert lazy.summary() == eager.summary()
