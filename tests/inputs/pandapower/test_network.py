import json
import math

import pytest

from jaxdrsc import StudyError
from jaxdrsc.inputs.pandapower.network import read_pandapower
from jaxdrsc.inputs.template import draft_study
from tests.support.formats import pandapower_json

BUSES = [{"vn_kv": kv, "name": f"b{i}"} for i, kv in enumerate((200, 200, 100, 20))]
LINE = {"from_bus": 0, "to_bus": 1, "length_km": 100, "x_ohm_per_km": 0.4, "max_i_ka": 1}
TRAFO = {"hv_bus": 1, "lv_bus": 2, "sn_mva": 50, "vn_hv_kv": 200, "vn_lv_kv": 100}
TRAFO |= {"vk_percent": 13, "vkr_percent": 5}
TAP = {"tap_pos": 3, "tap_neutral": 1, "tap_step_percent": 5}
TABLED = {"tap_dependency_table": True, "id_characteristic_table": 7}


def read(**tables):
    return read_pandapower("a.json", pandapower_json(bus=BUSES, **tables), [])


def test_an_open_switch_takes_its_branch_out_and_a_closed_one_joins_buses():
    switches = [
        {"et": et, "bus": bus, "element": element, "closed": closed}
        for et, bus, element, closed in [
            ("l", 1, 0, False),
            ("l", 1, 1, True),
            ("t", 1, 0, False),
            ("b", 2, 3, True),
            ("b", 0, 1, False),
        ]
    ]
    network = read(line=[LINE, LINE | {"parallel": 2}], trafo=[TRAFO], switch=switches)
    assert (network.ends.tolist(), network.x_pu.tolist()) == ([[1, 2], [3, 4]], [0.05, 0])
    assert network.rating_mw[0] == pytest.approx(400 * 3**0.5)


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({}, (0.24, 1, 0)),
        (TAP | {"tap_side": "hv"}, (0.24, 1.1, 0)),
        (TAP | {"tap_side": "lv"}, (0.24 * 1.21, 1 / 1.1, 0)),
        (
            TAP | {"tap_side": "lv", "tap_changer_type": "Ideal", "tap_step_degree": 2},
            (0.24, 1, -0.0698132),
        ),
    ],
)
def test_a_transformer(more, expected):
    network = read(trafo=[TRAFO | more])
    assert (network.x_pu[0], network.tap[0], network.shift_rad[0]) == pytest.approx(expected)


def test_three_windings_keep_the_reactance_of_each_pair():
    row = {"hv_bus": 1, "mv_bus": 2, "lv_bus": 3}
    for side, mva, kv, vk in [("hv", 100, 200, 10), ("mv", 50, 100, 4), ("lv", 25, 20, 6)]:
        row |= {f"sn_{side}_mva": mva, f"vn_{side}_kv": kv, f"vk_{side}_percent": vk}
    high, middle, low = read(trafo3w=[row]).x_pu
    assert (high + middle, middle + low, low + high) == pytest.approx((0.2, 0.16, 0.24))


def test_machines_keep_their_reactances_and_static_generators_give_no_strength(tmp_path):
    text = pandapower_json(
        bus=BUSES[:2],
        line=[LINE],
        load=[{"bus": 1, "p_mw": 100, "scaling": 0.5}],
        ext_grid=[{"bus": 0, "s_sc_max_mva": 2000, "s_sc_min_mva": 900, "max_p_mw": 300}],
        gen=[
            {"bus": 1, "max_p_mw": 80, "sn_mva": 90, "xdss_pu": 0.2, "vn_kv": 220, "type": "sync"}
        ],
        sgen=[{"bus": 1, "p_mw": 30, "type": kind} for kind in ("PV", "wye", "CHP")],
        pwl_cost=[{"et": "gen", "element": 0, "points": [[0, 40, 10], [40, 80, 20]]}],
        tcsc=[{"from_bus": 0}],
    )
    (tmp_path / "a.json").write_text(text)
    files, notes = draft_study(str(tmp_path / "a.json"), [])
    units = files["units.csv"]
    assert units.name.tolist() == ["G1", "G2", "PV2_2", "W2_3", "W2_4"]
    assert (units.x_own_pu[:2].tolist(), units.rating_mva[:2].tolist()) == ([1, 0.242], [900, 90])
    assert units.cost_curve[1] == "0:0 40:400 80:1200"
    assert files["profiles.csv"].demand_mw.max() == 50
    assert files["buses.csv"].to_numpy().tolist() == [[1, "b0"], [2, "b1"]]
    assert "a.json: these tables are left out: tcsc (1)" in notes


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"line": [LINE | {"to_bus": 9}]}, "line 0: to_bus is 9"),
        ({"line": [LINE | {"x_ohm_per_km": None}]}, "line 0: x_ohm_per_km is None"),
        ({"trafo": [TRAFO | {"sn_mva": 0}]}, "trafo 0: sn_mva is 0"),
        ({"trafo": [TRAFO | {"tap_dependent_impedance": True}]}, "of pandapower 2"),
        ({"trafo": [TRAFO | TAP | TABLED]}, "no row with id_characteristic 7 and step 3"),
        (
            {"line": [LINE], "switch": [{"et": "l", "bus": 2, "element": 0, "closed": False}]},
            "at bus 2, which is none of its ends",
        ),
    ],
)
def test_a_fault_is_named(tables, message):
    with pytest.raises(StudyError, match=message):
        read(**tables)


def test_an_object_in_the_file_is_not_built(tmp_path):
    content = json.loads(pandapower_json(bus=BUSES, line=[LINE]))
    content["_object"]["extra"] = {
        "_module": "os",
        "_class": "mkdir",
        "_object": str(tmp_path / "made"),
    }
    assert len(read_pandapower("a.json", json.dumps(content), []).x_pu) == 1
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("side", "expected"), [("hv", (0.48, 1.2, 5)), ("lv", (0.48 * 1.44, 1 / 1.2, -5))]
)
def test_a_table_of_taps_replaces_the_transformers_own_values(side, expected):
    row = {"voltage_ratio": 1.2, "angle_deg": 5, "vk_percent": 26, "vkr_percent": 10}
    other = {"voltage_ratio": 1, "angle_deg": 0, "vk_percent": 13, "vkr_percent": 5}
    table = [
        {"id_characteristic": key, "step": step} | values
        for key, step, values in ((6, 3, other), (7, 2, other), (7, 3, row))
    ]
    trafo = TRAFO | TAP | TABLED | {"tap_side": side}
    network = read(trafo=[trafo], trafo_characteristic_table=table)
    found = network.x_pu[0], network.tap[0], math.degrees(network.shift_rad[0])
    assert found == pytest.approx(expected)


def test_a_table_of_steps_replaces_a_shunts_own_power():
    shunt = {"bus": 1, "q_mvar": -10, "step": 2, "step_dependency_table": True}
    network = read(
        shunt=[shunt | {"id_characteristic_table": 0}],
        shunt_characteristic_table=[{"id_characteristic": 0, "step": 2, "q_mvar": -13}],
    )
    assert network.ac.shunt_mva[1] == 13j


@pytest.mark.parametrize(
    ("opened", "live"), [([0], [0, 1]), ([1], [1, 0]), ([0, 1], [0, 0])], ids=str
)
def test_a_cable_that_is_open_at_one_end_keeps_its_charging(opened, live):
    """Each half of the capacitance has -1,000 ohms, and the far one lies behind 40 ohms."""
    cable = LINE | {"c_nf_per_km": 0.002 / (100 * math.pi) * 1e9 / 100}
    switches = [{"et": "l", "bus": bus, "element": 0, "closed": False} for bus in opened]
    network, mvar = read(line=[cable], switch=switches), 200**2 * (1 / 1000 + 1 / 960)
    assert not len(network.x_pu)
    assert network.ac.shunt_mva[:2] == pytest.approx([1j * mvar * end for end in live])


@pytest.mark.parametrize(
    ("columns", "size"),
    [
        ({"scaling": 10}, 30),
        ({"scaling": 10, "sn_mva": 4}, 40),
        ({"scaling": 10, "max_p_mw": 5}, 50),
        ({"scaling": 10, "max_p_mw": 35, "controllable": True}, 35),
        ({"scaling": 0.1}, 3),
    ],
)
def test_scaling_enlarges_a_static_generator_and_never_shrinks_it(columns, size):
    assert read(sgen=[{"bus": 1, "p_mw": 3} | columns]).generators[0].p_max_mw == size


def test_a_bus_has_the_narrowest_voltage_limits_of_its_own_and_its_gens():
    gens = [
        {"bus": 0, "min_vm_pu": 0.8, "max_vm_pu": 1.02},
        {"bus": 1, "min_vm_pu": 0.99, "max_vm_pu": 1.2},
        {"bus": 1, "max_vm_pu": 1.0, "in_service": False},
    ]
    buses = [bus | {"min_vm_pu": 0.9, "max_vm_pu": 1.1} for bus in BUSES[:2]]
    ac = read_pandapower("a.json", pandapower_json(bus=buses, gen=gens), []).ac
    assert (ac.v_min_pu.tolist(), ac.v_max_pu.tolist()) == ([0.9, 0.99], [1.02, 1.1])
