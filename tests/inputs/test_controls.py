"""The steps of shunts and taps in each format, against the same file read at every step."""

import pytest

from jaxdrsc.inputs.pandapower.network import read_pandapower
from jaxdrsc.inputs.psse.raw import read_raw
from tests.scheduling.ac.test_settling import RAW
from tests.support.cgmes import Grid
from tests.support.formats import pandapower_json

TRAFO = {"hv_bus": 0, "lv_bus": 1, "sn_mva": 100, "vn_hv_kv": 230, "vn_lv_kv": 110}
TRAFO |= {"vk_percent": 12, "vkr_percent": 0.3, "tap_side": "hv", "tap_neutral": 0, "oltc": True}
TRAFO |= {"tap_min": -2, "tap_max": 2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}


def pandapower(step, **changes):
    tables = {"bus": [{"vn_kv": 220}, {"vn_kv": 110}], "gen": [{"bus": 0, "p_mw": 50}]}
    shunt = {"bus": 1, "q_mvar": -10, "p_mw": 0, "vn_kv": 100, "step": step, "max_step": 4}
    text = pandapower_json(trafo=[TRAFO | {"tap_pos": step - 2} | changes], shunt=[shunt], **tables)
    notes = []
    return read_pandapower("net.json", text, notes), notes


def cgmes(step):
    grid = Grid(220, 110)
    grid.transformer({"ratedU": 230, "x": 60}, {"ratedU": 110})
    changer = {"lowStep": 0, "highStep": 4, "neutralStep": 2, "normalStep": 2, "ltcFlag": "true"}
    changer = {f"TapChanger.{key}": value for key, value in changer.items()}
    grid.add(
        "RatioTapChanger", "tap", changer | {"TransformerEnd": "#e1", "stepVoltageIncrement": 1.5}
    )
    grid.state("RatioTapChanger", "tap", {"TapChanger.step": step})
    bank = {"bPerSection": 0.001, "gPerSection": 0, "ShuntCompensator.maximumSections": 4}
    grid.place("LinearShuntCompensator", "bank", [2], bank)
    state = {"ShuntCompensator.sections": step, "RegulatingCondEq.controlEnabled": "true"}
    grid.state("LinearShuntCompensator", "bank", state)
    return grid.read(), grid.notes


@pytest.mark.parametrize("read", [pandapower, cgmes])
def test_steps_are_what_the_file_gives_at_each_position(read):
    networks = [read(step)[0] for step in range(5)]
    bank, tap = sorted(networks[1].controls, key=lambda control: control.branch is not None)
    assert bank.is_marked and tap.is_marked
    assert bank.steps == pytest.approx([one.ac.shunt_mva[1].imag for one in networks])
    assert tap.steps == pytest.approx([one.tap[0] for one in networks])
    assert (bank.now, tap.now) == pytest.approx((bank.steps[1], tap.steps[1]))


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ({"tap_side": "lv"}, "stay where they are: trafo 0"),
        ({"tap_step_degree": 30}, "stay where they are: trafo 0"),
        ({"leakage_reactance_ratio_hv": 0.7}, "leakage_reactance_ratio_hv of trafo 0 is not used"),
        ({"leakage_resistance_ratio_hv": 0}, "leakage_resistance_ratio_hv of trafo 0 is not used"),
    ],
)
def test_what_pandapower_would_use_and_a_study_cannot_is_noted(change, note):
    assert not any(note in one for one in pandapower(2)[1])
    assert any(note in one for one in pandapower(2, **change)[1])


def test_a_vsc_line_and_a_remote_set_point_of_a_raw_file():
    ends = "2,1,1,200,1,500,1,0,100,0,1,40,-30\n5,2,1,60,1,500,1,0,120,0,1,50,-50\n"
    text = RAW.replace("0 / VSC", f"'Light',1,4\n{ends}0 / VSC").replace("-20,1.0,0,", "-20,1.0,2,")
    notes = []
    link = read_raw("grid.raw", text, notes).links[1]
    # At 100 MW and 200 kV, 500 A lose 1 MW in each converter and 1 MW in the 4 ohm.
    assert link[:6] == ("Light", 2, 5, -100, 100, pytest.approx(0.97))
    assert link.mvar == ((-30, 40), (-50, 50))
    assert any("IREG" in note for note in notes)
