"""Links, shunts, taps and outages under AC, against PYPOWER and against trying every step."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.inputs.psse.raw import read_raw
from jaxdrsc.study.controls import with_settings
from tests.support.ac_grids import UNITS, as_case, excesses, lossy, pypower_admittance, pypower_flow
from tests.support.linked import CABLE, LOADS, linked_study
from tests.support.linked import UNITS as LINKED
from tests.support.systems import BRANCHES, changed, hours

AC = {"schedule.ac": True, "schedule.line_limits": True}
RUNNING = changed(UNITS, B={"must_run": True, "ramp_mw_per_h": ""}, C={"must_run": True})
RAW = """0, 100, 33, 0, 1, 60

two islands
1,'a',230,3,1,1,1,1,0,1.05,0.95
2,'b',230,1,1,1,1,1,0,1.05,0.95
3,'c',115,1,1,1,1,1,0,1.02,0.98
4,'d',230,3,1,1,1,1,0,1.05,0.95
5,'e',230,1,1,1,1,1,0,1.05,0.95
0 / buses
3,'1',1,1,1,150,70
5,'1',1,1,1,100,20
0 / loads
5,'1',1,0,20
0 / fixed shunts
1,'1',100,0,30,-20,1.0,0,300,0,0.2,0,0,1,1,100,400,0
4,'1',100,0,90,-60,1.0,0,300,0,0.2,0,0,1,1,100,300,0
0 / generators
1,2,'1',0.01,0.08,0.02
4,5,'1',0.005,0.05,0.02
0 / branches
2,3,0,'1',1,1,1,0,0,2,' ',1
0.004,0.1,100
1.05,0,0,0,0,0,1,3,1.05,0.9,1.02,0.98,4,0
1,0
0 / transformers
0 / areas
'Sea',1,5,40,250
2,2
5,2
0 / two-terminal DC
0 / VSC
0 / correction
0 / multi-terminal
0 / multi-section
0 / zones
0 / transfers
0 / owners
0 / FACTS
3,1,0,1,1.02,0.98,0,100,' ',0,1,-20,3,45
0 / switched shunts
0 / GNE
0 / induction
Q
"""


def solved_hours(study, found, folder):
    files, skipped = jaxdrsc.export(study, found, folder / "hours")
    assert not skipped
    for path in files.values():
        written = as_case(path.read_text())
        solved = pypower_flow(written)
        assert solved["bus"][:, 7] == pytest.approx(written["bus"][:, 7], abs=1e-6)
        assert solved["gen"][:, 1] == pytest.approx(written["gen"][:, 1], abs=1e-3)
        assert max(excesses(solved)) < 1e-3
        yield solved


@pytest.mark.parametrize("kind", ["gfl", "lcc", "gfm"])
def test_pypower_solves_each_island_of_a_linked_day(tmp_path, kind):
    study = linked_study(tmp_path, AC, [CABLE | {"kind": kind}], ac=True)
    found = jaxdrsc.schedule(study, "exact")
    assert found.safe and found.audit.shed_mwh == 0 and found.links().flow_mw.abs().max() > 100
    assert found.audit.cost_per_h == pytest.approx(found.cost_per_h, rel=1e-6)
    for solved in solved_hours(study, found, tmp_path):
        assert (solved["bus"][:, 1] == 3).sum() == 2
    ends = found.to_frame().query("unit.str.startswith('Cable')")
    if kind == "lcc":
        assert ends.q_mvar.tolist() == pytest.approx(-ends.power_mw.abs() / 2, abs=1e-3)


def test_an_island_without_load_is_balanced_under_ac(tmp_path):
    loads = LOADS | {2: 0, 3: 0}
    study = linked_study(tmp_path, AC, ac=True, loads=loads)
    found = jaxdrsc.schedule(study, "exact")
    assert found.safe and found.audit.shed_mwh == 0
    assert len(list(solved_hours(study, found, tmp_path))) == 3
    table = found.to_frame()
    table.loc[table.unit == "A", "power_mw"] += 3
    assert "island of bus 1" in str(jaxdrsc.audit_schedule(study, table).breaches)


@pytest.fixture
def switched(tmp_path, cli):
    (tmp_path / "grid.raw").write_text(RAW)
    assert cli("init", tmp_path / "grid.raw", "--out", tmp_path / "study")[0] == 0
    (tmp_path / "study/profiles.csv").write_text("hour,demand_mw\n0,250\n1,60\n")
    settings = {"schedule.ac": True, "schedule.hours": 2, "schedule.allow_shedding": False}
    settings |= {"schedule.switch_shunts": "file", "schedule.switch_taps": "file"}
    return jaxdrsc.load_study(tmp_path / "study", settings)


def test_a_raw_file_gives_its_steps_and_its_link(switched):
    shunt, tap = switched.controls.values()
    assert [*switched.controls] == ["shunt at bus 3", "tap of 2-3"]
    assert shunt.steps == (-20, 0, 45, 90, 135) and tap.steps == (0.9, 0.95, 1.0, 1.05)
    (link,) = switched.links.each
    assert (link.p_max_mw, link.efficiency) == (40, pytest.approx(1 - 5 * 0.16**2 / 40))
    assert all(end.is_lcc for end in switched.farms) and switched.network.frequency_hz == 60


def test_steps_are_as_good_as_the_best_of_all_settings(switched, tmp_path):
    found, costs = jaxdrsc.schedule(switched, "exact"), np.full(2, np.inf)
    plain = switched.with_settings({"schedule.switch_shunts": None, "schedule.switch_taps": None})
    assert found.safe and jaxdrsc.schedule(plain, "exact").cost_per_h is None
    controls = [*switched.controls.values()]
    for hour, steps in product((0, 1), product(*(control.steps for control in controls))):
        one = plain.with_settings({"schedule.start": hour, "schedule.hours": 1})
        one = replace(one, network=with_settings(one.network, controls, np.array(steps)))
        costs[hour] = min(costs[hour], jaxdrsc.schedule(one, "none").cost_per_h or np.inf)
    assert found.cost_per_h == pytest.approx(costs.mean(), rel=1e-3)
    rows = zip(solved_hours(switched, found, tmp_path), found.record.settings, strict=True)
    for solved, (mvar, ratio) in rows:
        assert mvar in controls[0].steps and ratio in controls[1].steps
        assert (solved["bus"][2, 5], solved["branch"][2, 8]) == pytest.approx((mvar, ratio))


def test_settings_go_through_stored_results_into_the_users_file(switched, tmp_path, cli):
    study = switched.with_settings({"schedule.switch_shunts": "all"})
    run = jaxdrsc.run(study, "exact", advice_time=0)
    jaxdrsc.write_results(run, tmp_path / "out")
    stored = jaxdrsc.load_results(tmp_path / "out")
    table = stored["exact"].to_frame()
    assert jaxdrsc.audit_schedule(study, table).passed
    off_step = table.assign(setting=table.setting + 7 * (table.unit == "shunt at bus 3"))
    assert "can be no nearer than" in str(jaxdrsc.audit_schedule(study, off_step).breaches)
    with pytest.raises(jaxdrsc.StudyError, match="does not set the shunt at bus 5"):
        jaxdrsc.audit_schedule(switched, table)
    exported = jaxdrsc.export(tmp_path / "study", stored, tmp_path / "hour.raw", hour=1)
    assert any("DC lines are blocked" in note for note in exported.notes)
    network = read_raw("hour.raw", (tmp_path / "hour.raw").read_text(), [])
    assert [control.now for control in network.controls] == pytest.approx(
        run["exact"].record.settings[1]
    )
    assert not network.links[0].in_service and len(network.generators) == 4


def test_a_band_narrows_the_voltages_and_a_shunt_makes_room(make, tmp_path):
    network = lossy().replace(" 0 10 1 ", " 0 150 1 ")
    settings = AC | {"schedule.voltage_band_pu": [0.99, 1.02], "schedule.allow_shedding": False}
    study = make(settings, units=RUNNING, network=network, profiles=hours([150, 300], [0.3, 0.3]))
    assert jaxdrsc.schedule(study, "exact").cost_per_h is None
    study = study.with_settings({"schedule.switch_shunts": "all", "schedule.switch_taps": "all"})
    found = jaxdrsc.schedule(study, "exact")
    assert found.safe and 0 < found.record.settings[0, 0] < found.record.settings[1, 0] < 150
    for solved in solved_hours(study, found, tmp_path):
        assert 0.99 - 1e-6 < solved["bus"][:, 7].min() < solved["bus"][:, 7].max() < 1.02 + 1e-6
    with pytest.raises(jaxdrsc.StudyError, match=r"within schedule.voltage_band_pu"):
        study.with_settings({"schedule.voltage_band_pu": [1.07, 1.1]})


@pytest.mark.parametrize("switching", ["none", "all"])
def test_voltages_and_ratings_hold_after_outages(make, tmp_path, switching):
    spur = {
        "loads": {1: 0, 2: 60, 3: 120, 4: 0, 5: 120, 6: 15},
        "branches": [*BRANCHES, (3, 6, 0.1, 0, 0, 0, 1)],
    }
    settings = AC | {"security.outages": "all", "security.limit": 1}
    settings |= {"schedule.switch_shunts": switching, "schedule.switch_taps": switching}
    network, day = lossy({(2, 3): 75}, **spur), hours([240, 270], [0.5, 0.3])
    plain = make(settings, units=UNITS, network=network, profiles=day)
    study, loose = plain.with_settings({"security.ac": True}), jaxdrsc.schedule(plain, "exact")
    assert loose.safe and "after the outage of" in str(
        jaxdrsc.audit_schedule(study, loose).breaches
    )
    found = jaxdrsc.schedule(study, "exact")
    assert found.safe and found.cost_per_h > loose.cost_per_h
    for hour, solved in enumerate(solved_hours(study, found, tmp_path)):
        for outage in found.audit.ac.outages_in(hour):
            flow, case = (
                found.audit.ac.after(hour, outage),
                solved | {"branch": solved["branch"].copy()},
            )
            case["branch"][:, 10] = np.arange(7) != outage.branch
            voltage = flow.voltage_pu[: 6 - outage.splits]
            needed = voltage * np.conj(
                pypower_admittance(case)[: len(voltage), : len(voltage)] @ voltage
            )
            given = flow.output_mva @ found.audit.ac.sites.gather - flow.load_mva
            assert 100 * needed == pytest.approx(given[: len(voltage)], abs=1e-4)
            assert (np.abs(np.abs(voltage) - 1) < 0.0601).all() and flow.loading.max() < 1.002


@pytest.mark.parametrize("case", ["none", "exact"])
def test_an_island_imports_no_more_than_its_machines_could_make_up(tmp_path, case):
    units = changed(LINKED[:3], C={"p_max_mw": 130}) + LINKED[4:]
    settings = AC | {"security.outages": "links", "security.limit": 1}
    plain = linked_study(tmp_path, settings, ac=True, units=units, profiles=hours([300], [0.1]))
    study, loose = plain.with_settings({"security.ac": True}), jaxdrsc.schedule(plain, case)
    assert "the sources that stay have room" in str(jaxdrsc.audit_schedule(study, loose).breaches)
    found = jaxdrsc.schedule(study, case)
    power_mw = found.to_frame().set_index("unit").power_mw
    assert power_mw["C"] + power_mw["Cable at 13"] <= 130.01 and found.audit.shed_mwh > 20
    assert not found.audit.breaches


def test_an_outage_that_no_dispatch_survives_is_named(make):
    settings = AC | {"security.outages": ["4-5"], "security.ac": True, "security.limit": 0.1}
    settings |= {"schedule.allow_shedding": False}
    study = make(
        settings, units=RUNNING, network=lossy({(2, 5): 60}), profiles=hours([250], [0.05])
    )
    found = jaxdrsc.schedule(study, "exact")
    assert found.cost_per_h is None and "after the outage of line 4-5" in found.message
