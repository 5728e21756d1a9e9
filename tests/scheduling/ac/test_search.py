"""Schedules under the AC equations, judged by PYPOWER."""

import itertools
import re

import pytest
from pypower.api import runopf

import jaxdrsc
from jaxdrsc import StudyError
from tests.support.ac_grids import QUIET, UNITS, as_case, excesses, lossy, pypower_flow
from tests.support.systems import BRANCHES, LOADS, changed, hours

AC = {"schedule.ac": True, "schedule.line_limits": True}
RATED = lossy({(3, 4): 70, (1, 2): 150})
STORE = {
    "name": "S",
    "kind": "gfl",
    "bus": 5,
    "p_max_mw": 30,
    "energy_mwh": 60,
    "power_factor": 0.9,
}
STORE |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}


def exported(schedule, folder):
    return [
        as_case(p.read_text())
        for p in jaxdrsc.export(schedule.study, schedule, folder).files.values()
    ]


def assert_pypower_agrees(schedule, folder):
    assert schedule.safe, (schedule.plan.message, schedule.audit and schedule.audit.breaches)
    assert schedule.audit.cost_per_h == pytest.approx(schedule.cost_per_h, rel=1e-6)
    assert (schedule.status, schedule.gap, schedule.plan.bound_per_h) == ("time_limit", None, None)
    for case, power_mw in zip(exported(schedule, folder), schedule.power_mw, strict=True):
        solved = pypower_flow(case)
        assert max(excesses(solved)) < 1e-4
        assert solved["gen"][:, 1] == pytest.approx(power_mw, abs=1e-4)


@pytest.mark.parametrize(
    "case",
    ["none", "nominal", "robust", "margin", "learned", "exact-nominal", "exact", "exact-joint"],
)
def test_every_case(make, tmp_path, case):
    schedule = jaxdrsc.schedule(make(AC, units=UNITS, network=RATED), case)
    assert not schedule.audit.breaches
    assert all(max(excesses(pypower_flow(hour))) < 1e-4 for hour in exported(schedule, tmp_path))
    assert (schedule.hourly().losses_mw > 1).all() and not schedule.hourly().shed_mw.any()
    assert schedule.safe or not schedule.method.robust
    assert case != "exact" or schedule.audit.proven_index >= 2


@pytest.mark.parametrize(
    "settings",
    [
        {"schedule.reserve_fraction": 0.3, "schedule.reserve_respects_ramps": True},
        {"rules.non_synchronous_share": 0.3, "rules.fault_level_mva": {4: 520}},
        {
            "security.outages": ["C", "1-3"],
            "security.limit": 1.8,
            "security.emergency_ratings": 1.4,
        },
        {
            "scenarios.quantiles": [0.2, 0.8],
            "scenarios.wind_error": 0.2,
            "scenarios.demand_error": 0.01,
        },
        {"surrogate.refine": True},
    ],
    ids=lambda settings: next(iter(settings)),
)
@pytest.mark.slow
def test_with_storage_and_each_other_constraint(make, tmp_path, settings):
    study = make(AC | settings, units=[*UNITS, STORE], network=RATED)
    schedule = jaxdrsc.schedule(study, "robust" if "surrogate.refine" in settings else "exact")
    assert_pypower_agrees(schedule, tmp_path)
    for table in (schedule.to_frame(), schedule.to_frame(scenarios=True)):
        audit = jaxdrsc.audit_schedule(study, table)
        assert audit.passed and audit.shed_mwh == pytest.approx(schedule.audit.shed_mwh, abs=0.01)


def test_cost_and_prices_against_every_commitment_in_pypower(make, tmp_path):
    """The lossless model runs the must-run unit alone, which cannot hold the voltages."""
    units = changed(UNITS, B={"startup_cost": 0}, W5={"power_factor": 1})
    study = make(
        AC, units=units, network=lossy({(1, 2): 400}, mvar=0.42), profiles=hours([260], [0.5])
    )
    assert (
        jaxdrsc.schedule(study.with_settings({"schedule.ac": False}), "none").online[0, 1:3].sum()
        == 0
    )
    schedule = jaxdrsc.schedule(study, "none")
    (case,), optima = exported(schedule, tmp_path), []
    for statuses in itertools.product((0, 1), repeat=2):
        gen = case["gen"].copy()
        gen[1:3, 7], gen[1:3, 3:5] = statuses, [[70, -30], [60, -20]]
        optima.append(runopf(case | {"gen": gen, "bus": case["bus"].copy()}, QUIET))
    assert not optima[0]["success"]
    best = min((one for one in optima if one["success"]), key=lambda one: one["f"])
    assert schedule.cost_per_h == pytest.approx(best["f"], rel=1e-4)
    assert schedule.prices().to_numpy()[0] == pytest.approx(best["bus"][:, 13], rel=1e-3)


def test_the_price_of_stability_is_the_slope_of_the_cost(make):
    units = changed(UNITS, B={"must_run": True}, C={"must_run": True})
    study = make(
        AC | {"stability.limit": 3}, units=units, network=lossy(), profiles=hours([330], [0.9])
    )
    low, high = (
        jaxdrsc.schedule(study.with_settings({"stability.limit": x}), "exact") for x in (3, 3.01)
    )
    slope = (high.cost_per_h - low.cost_per_h) / 0.01
    assert slope > 100 and low.hourly().stability_price[0] == pytest.approx(slope, rel=0.02)


@pytest.mark.parametrize(
    ("network", "named"),
    [
        (lossy(mvar=0.9), r"in hour 1.*bus 5 lacks [\d.]+ Mvar"),
        (lossy({(4, 5): 30, (2, 5): 30}), r"in hour 1.*branch [24]-5 is [\d.]+ MVA above"),
    ],
    ids=["voltage", "rating"],
)
def test_an_impossible_hour_is_proven_and_named(make, network, named):
    parts = {"units": UNITS, "network": network, "profiles": hours([100, 380], [0.3, 0.1])}
    study = make(AC | {"schedule.allow_shedding": False}, **parts)
    schedule = jaxdrsc.schedule(study, "none")
    assert (schedule.status, schedule.cost_per_h) == ("infeasible", None)
    assert re.search(named, schedule.plan.message), schedule.plan.message
    shedding = jaxdrsc.schedule(study.with_settings({"schedule.allow_shedding": True}), "none")
    assert not shedding.audit.breaches and list(shedding.hourly().shed_mw > 0) == [False, True]


def test_a_solver_that_fails_proves_nothing(make, monkeypatch):
    monkeypatch.setattr("jaxdrsc.powerflow.blocks.solve_optimal", lambda *_: None)
    schedule = jaxdrsc.schedule(make(AC, units=UNITS, network=RATED), "none")
    assert (schedule.status, schedule.reason, schedule.cost_per_h) == (
        "time_limit",
        "ac_not_found",
        None,
    )


def test_ctrl_c_passes_through_the_solver(make, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxdrsc.powerflow.equations.Equations.curvature", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jaxdrsc.schedule(make(AC, units=UNITS, network=RATED), "none")


def test_what_is_refused(make):
    with pytest.raises(StudyError, match=r"grid.m lacks: resistances, line charging and reactive"):
        make(AC)
    with pytest.raises(StudyError, match=r"schedule.ac cannot be combined with schedule.window_h"):
        make(AC | {"schedule.window_h": 2}, network=lossy())


def test_tied_buses_whose_voltage_limits_do_not_overlap_are_refused(make):
    tied = lossy(loads=LOADS | {70: 10}, branches=[*BRANCHES, (3, 70, 0, 0, 0, 0, 1)])
    make(AC, network=tied.replace("1.06 0.94;\n];", "1.1 1.05;\n];"))
    with pytest.raises(StudyError, match="overlap those of the tied buses at bus 3"):
        make(AC, network=tied.replace("1.06 0.94;\n];", "1.1 1.07;\n];"))


def test_ac_data_count_in_the_fingerprint_only_when_asked_for(make, small):
    assert make(units=UNITS, network=lossy()).fingerprint == small.fingerprint
    variants = [
        (UNITS, lossy()),
        (UNITS, lossy(mvar=0.2)),
        (changed(UNITS, A={"q_max_mvar": 5}), lossy()),
    ]
    assert len({make(AC, units=u, network=n).fingerprint for u, n in variants}) == 3
