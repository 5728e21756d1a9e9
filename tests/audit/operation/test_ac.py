import pickle

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.audit.eigenvalues.ac_network import ac_impedance
from jaxdrsc.audit.operation.ac import AcCheck
from jaxdrsc.audit.scenarios import single_path_record
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.report.answer import headline
from tests.support.ac_grids import UNITS, as_case, lossy, pypower_flow
from tests.support.systems import changed, hours, write_study

AC = {"schedule.ac": True, "schedule.line_limits": True}


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = write_study(tmp_path_factory.mktemp("ac"), UNITS, network=lossy({(3, 4): 70}))
    return jaxdrsc.schedule(jaxdrsc.load_study(folder, AC), "exact")


def test_losses_are_neither_a_surplus_nor_shed(solved):
    audit = jaxdrsc.audit_schedule(solved.study, solved.to_frame().round(5))
    assert audit.passed and audit.shed_mwh < 0.01
    surplus_mw = solved.power_mw.sum(axis=1) - solved.study.profiles.demand_mw
    assert audit.ac.losses_mw == pytest.approx(surplus_mw, abs=1e-3) and surplus_mw.min() > 0.5


@pytest.mark.parametrize(
    ("unit", "column", "change", "breach"),
    [
        ("A", "power_mw", 5, "balance"),
        ("A", "q_mvar", 200, "reactive power"),
        ("A", "v_pu", 0.05, "voltage"),
        ("W4", "power_mw", 60, "line limit"),
        ("W4", "power_mw", 2000, "AC power flow"),
    ],
)
def test_the_audit_believes_no_column(solved, unit, column, change, breach):
    table = solved.to_frame()
    table.loc[(table.hour == 0) & (table.unit == unit), column] += change
    breaches = jaxdrsc.audit_schedule(solved.study, table).breaches
    assert (0, breach) in {(one.hour, one.constraint) for one in breaches}


def test_a_lossless_schedule_is_checked_and_keeps_its_verdict(make, tmp_path):
    study = make(
        units=changed(UNITS, A={"p_max_mw": 900}),
        network=lossy(),
        profiles=hours([120, 800], [0.2, 0.02]),
    )
    run = jaxdrsc.run(study, "exact")
    assert run["exact"].safe and list(run["exact"].flows().flow) == ["solved", "none exists"]
    assert sum("no flow exists in 1 of 2 hours" in line for line in headline(run)) == 1
    files, skipped = jaxdrsc.export(study, run, tmp_path)
    assert skipped == {1: "it has no AC power flow"}
    flow = pypower_flow(as_case(files[0].read_text()))
    assert run["exact"].voltages().v_pu.to_numpy() == pytest.approx(flow["bus"][:, 7], abs=1e-7)
    assert run["exact"].flows().losses_mw[0] == pytest.approx(flow["gen"][:, 1].sum() - 120)


def test_a_flow_that_newton_misses_is_not_called_impossible(solved, monkeypatch):
    monkeypatch.setattr("jaxdrsc.powerflow.hours.solve_flow", lambda *_: None)
    audit = jaxdrsc.audit_schedule(solved.study, solved)
    assert audit.ac.flow_states == ["not found"] * 3
    assert {one.constraint for one in audit.breaches} == {"AC power flow"}


def test_the_flow_after_a_binding_outage(make, tmp_path):
    settings = AC | {"security.outages": ["1-2"], "security.limit": 2}
    schedule = jaxdrsc.schedule(make(settings, units=UNITS, network=lossy()), "exact")
    after = schedule.flows().dropna(subset="outage").iloc[0]
    flow = schedule.audit.ac.after(after.hour, schedule.study.outages[0])
    case = as_case(jaxdrsc.export(schedule.study, schedule, tmp_path).files[after.hour].read_text())
    case["branch"][0, 10] = 0
    case["gen"][:, 1], case["gen"][:, 5] = (
        flow.output_mva.real,
        abs(flow.voltage_pu[[0, 2, 1, 3, 4]]),
    )
    assert (after.outage, after.flow) == ("line 1-2", "solved")
    assert after.v_min_pu == pytest.approx(pypower_flow(case)["bus"][:, 7].min())


def test_the_plants_impedance_reproduces_the_flow(solved):
    """With loads as impedances, the voltage is that of the sources alone plus Z times the
    current."""
    study, flow, online = solved.study, solved.audit.ac.flows[0], solved.online[0, :3]
    x_pu, at = study.uncertainty.mean, [0, 2, 1, 3, 4]
    current = np.conj(flow.output_mva / 100 / flow.voltage_pu[at])
    current[:3] += online * flow.voltage_pu[at[:3]] / (1j * x_pu)
    impedance = ac_impedance(study, flow, online, x_pu, np.array(at))
    assert impedance @ current == pytest.approx(flow.voltage_pu[at])


@pytest.mark.slow
def test_converters_are_judged_and_tightened_at_the_ac_point(make):
    settings = AC | {"stability.index": "withstand", "stability.converter": "published"}
    schedule = jaxdrsc.schedule(make(settings, units=UNITS, network=lossy()), "exact")
    modes = schedule.audit.modes
    assert schedule.safe and modes.stable and all(one.at_ac_point for one in modes.findings)
    lossless = jaxdrsc.audit_schedule(
        schedule.study.with_settings({"schedule.ac": False}), schedule
    )
    assert np.abs(modes.margins() / lossless.modes.margins() - 1).max() > 0.01


@pytest.mark.slow
def test_a_plant_has_the_mvar_of_all_that_a_table_says_is_connected(make, solved):
    units = changed(UNITS, W5={"q_min_mvar": -40, "q_max_mvar": 40, "power_factor": ""})
    study = make({"stability.converter": "published"}, units=units, network=lossy())
    table = solved.to_frame()
    table["connected_mw"] = np.where(table.unit == "W5", 130, np.nan)
    assert AcCheck(study, as_record(study, table)).mvar_ranges[1][:, 4] == pytest.approx(40)
    assert AcCheck(study, as_record(study, solved)).mvar_ranges[1][:, 4].min() < 39


@pytest.mark.slow
@pytest.mark.parametrize("ac", [False, True])
def test_connected_capacity_tells_the_scenario_of_a_curtailed_schedule(make, ac):
    settings = {"stability.converter": "published", "schedule.ac": ac}
    settings |= {"scenarios.quantiles": [0.2, 0.8], "scenarios.wind_error": 0.2}
    study = make(settings, units=UNITS, network=lossy(), profiles=hours([120, 120], [0.6, 0.6]))
    schedule = jaxdrsc.schedule(study, "none")
    record = as_record(study, schedule.to_frame())
    assert record.availability == pytest.approx(schedule.record.availability[:2])


def test_mvar_tell_the_scenario_where_outputs_cannot(make):
    settings = AC | {"scenarios.quantiles": [0.7, 0.9], "scenarios.wind_error": 0.4}
    units = changed(UNITS, W5={"v_set_pu": 0.9})  # it absorbs, so a wider range adds losses
    study = make(settings, units=units, network=lossy(), profiles=hours([200, 200], [0.6, 0.6]))
    online, power_mw = np.tile([1, 0, 0, 1, 1], (2, 1)), np.tile([110.0, 0, 0, 34, 26], (2, 1))
    q_mvar = np.full((2, 5), np.nan)
    forecast = single_path_record(study, online, power_mw)
    q_mvar[1, 4] = 1.05 * AcCheck(study, forecast).mvar_ranges[0][1, 4]
    assert forecast.availability[1, 4] == 0.6
    assert single_path_record(study, online, power_mw, q_mvar=q_mvar).availability[1, 4] < 0.55


def test_a_checked_schedule_can_be_pickled(solved):
    assert pickle.loads(pickle.dumps(solved)).flows().equals(solved.flows())


def test_one_bus_has_no_losses(make):
    units = [unit | {"bus": 1} for unit in UNITS]
    study = make(AC, units=units, network=lossy(loads={1: 100}, branches=[]))
    schedule = jaxdrsc.schedule(study, "none")
    assert not schedule.audit.breaches and schedule.flows().losses_mw.abs().max() < 1e-6
