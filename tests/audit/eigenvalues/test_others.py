"""Sources and loads that are joined to the plants, against the loop in frequency and in time."""

from dataclasses import replace

import numpy as np
import pytest

import jaxdrsc
from benchmarks.scan_data import VOLTAGE_CONTROL, plant
from jaxdrsc.audit.eigenvalues import others
from jaxdrsc.audit.eigenvalues.equivalents import equivalent
from jaxdrsc.audit.eigenvalues.findings import MEAN, plants_of, system_at
from jaxdrsc.audit.eigenvalues.modes import find_modes, whole_modes
from jaxdrsc.audit.eigenvalues.plants import Plants
from jaxdrsc.audit.eigenvalues.simulation import simulate
from jaxdrsc.dynamics.effective import effective_reactance, probes
from jaxdrsc.study.outages import INTACT
from jaxdrsc.study.points import Points
from tests.support import ac_grids
from tests.support.devices import DROOP_C, WITHSTAND, margin_on_the_whole_network
from tests.support.random_grids import meshed
from tests.support.systems import UNITS, changed, matpower

TYPICAL = WITHSTAND | {"stability.machine": "typical"}


def with_vendor(study):
    model = plant(VOLTAGE_CONTROL).model
    return study.with_converter("vendor", model.equations, VOLTAGE_CONTROL, [1] + 12 * [0])


def at_full_output(study):
    capacity = np.array([farm.p_max_mw for farm in study.farms])
    return Plants(study, Points(np.ones(len(study.sources)), capacity, capacity))


@pytest.mark.parametrize("source", [{}, DROOP_C | {"rating_mva": 250}], ids=["sg", "gfm"])
def test_one_plant_behind_one_source_has_nyquists_margin(make, source):
    network = matpower({1: 0, 4: 100}, [(1, 4, 0.1, 0, 0, 0, 1)])
    study = with_vendor(make(TYPICAL, units=[UNITS[0] | source, UNITS[3]], network=network))
    (model,), rating = study.source_models, study.source_models[0].rating_mva
    probe, line_pu = probes([study.converters[0].tuning], [1.0]), 0.1 * rating / 100
    loop = effective_reactance(
        model.tuning, model.x_own_pu, [220 / rating], probe, [line_pu / model.x_own_pu]
    )
    margin = find_modes(system_at(at_full_output(study), 0.0)).margin
    assert margin == pytest.approx(rating / 170 / loop.crossing.gain, rel=1e-3)


@pytest.fixture
def under_ac(make):
    """The systems of one AC hour, for other units and settings."""
    settings, network = WITHSTAND | {"schedule.ac": True}, ac_grids.lossy()
    table = jaxdrsc.schedule(
        make(settings, units=ac_grids.UNITS, network=network), "none"
    ).to_frame()

    def plants(more, units, has_vendor=False):
        study = make(settings | more, units=units, network=network)
        study = with_vendor(study) if has_vendor else study
        audit = jaxdrsc.audit_schedule(study, table)
        return plants_of(study, audit.record, INTACT, audit.ac, 0)

    return plants


@pytest.mark.parametrize("has_vendor", [False, True])
@pytest.mark.parametrize(
    ("more", "units", "within"),
    [
        ({"stability.machine": "typical"}, ac_grids.UNITS, 0.005),
        ({}, changed(ac_grids.UNITS, A=DROOP_C | {"rating_mva": 250}), 0.005),
        (
            {"stability.machine": "typical", "stability.constant_power_share": 0.5},
            ac_grids.UNITS,
            0.03,
        ),
        ({"stability.constant_power_share": 0.5}, ac_grids.UNITS, 0.03),
    ],
    ids=["machines", "an inverter", "machines and loads", "loads"],
)
def test_under_ac_the_margin_is_that_of_the_whole_network(
    under_ac, more, units, within, has_vendor
):
    plants = under_ac(more, units, has_vendor)
    margin = find_modes(system_at(plants, 0.0)).margin
    assert margin == pytest.approx(margin_on_the_whole_network(plants), rel=within)


@pytest.mark.parametrize("margin", [0.97, 1.02])
def test_a_simulated_oscillation_grows_at_its_eigenvalues_rate(under_ac, margin):
    more = {"stability.machine": "typical", "stability.constant_power_share": 0.3}
    plants = under_ac(more, changed(ac_grids.UNITS, C=DROOP_C))
    growth = find_modes(system_at(plants, 0.0)).margin / margin
    system = plants.system(plants.study.uncertainty.of_reactances.mean, np.array([growth]))
    modes = find_modes(system)
    time_s, voltage_pu = simulate(system, growth * plants.size_pu, 2.0, 1e-5)
    # By the matrix pencil, since the stators and the swings ring too.
    hankel = np.lib.stride_tricks.sliding_window_view(voltage_pu[100:, modes.shares.argmax()], 300)
    basis = np.linalg.svd(np.diff(hankel), full_matrices=False)[2][:14].T
    rates = np.log(np.linalg.eigvals(np.linalg.pinv(basis[:-1]) @ basis[1:]) + 0j) / time_s[1]
    assert np.abs(rates - modes.mode).min() < 0.02
    assert (modes.mode.real > 0) == (margin < 1)


@pytest.mark.parametrize("seed", [0, 1])
def test_equivalent_plants_are_close_and_fewer_sources_err_weak(make, monkeypatch, seed):
    study = with_vendor(make(TYPICAL, **meshed(seed, 14, 8, 1)))
    system = system_at(at_full_output(study), 0.0)
    whole = whole_modes(system).margin
    assert len(equivalent(system)[0].power_pu) < len(system.power_pu)
    assert 0.985 * whole < find_modes(system).margin < whole
    monkeypatch.setattr(others, "MOST_SOURCES", 3)
    assert 0.8 * whole < find_modes(system_at(at_full_output(study), 0.0)).margin < whole


def test_a_drift_is_still_judged_with_fixed_voltages(make):
    gains = {"converters.damped.pll_kp": 60, "converters.damped.pll_ki": 300}
    study = make(TYPICAL | gains)
    system = system_at(at_full_output(study), 0.0)
    fixed = find_modes(system.fixed)
    assert 1 / fixed.margin == pytest.approx(system.weak_modes[0][0], rel=0.05)
    assert find_modes(system).margin <= fixed.margin * (1 + 1e-5)


@pytest.mark.slow
def test_fixed_voltages_hide_unstable_hours_and_the_models_mend_them(bundled):
    study = bundled("ieee39-scan")
    units = tuple(replace(u, converter="") if u.is_source else u for u in study.listed_units)
    fixed = replace(study, listed_units=units).with_settings({"stability.machine": None})
    trusting = jaxdrsc.schedule(fixed, "exact-nominal")
    assert trusting.audit.modes.unstable_hours(MEAN) == []
    assert len(jaxdrsc.audit_schedule(study, trusting.to_frame()).modes.unstable_hours(MEAN)) > 5
    for case in ("exact", "robust"):
        found = jaxdrsc.schedule(study, case)
        assert found.safe and found.audit.modes.stable
