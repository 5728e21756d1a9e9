"""The links table, and the links that `init` drafts from each format."""

import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc.inputs.template import draft_study
from tests.support.cgmes import Grid
from tests.support.formats import pandapower_json
from tests.support.linked import CABLE, UNITS, linked_study
from tests.support.pypsa_networks import optimum, ring


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"to_bus": 99}, r"row 2 \(Cable\): to_bus 99 is not in grid.m"),
        ({"efficiency": 1.02}, r"\(Cable\): efficiency is 1.02"),
        ({"efficiency": 0}, r"\(Cable\): efficiency is 0"),
        ({"from_bus": 13}, "both ends are at bus 13"),
        ({"p_min_mw": 300}, "p_min_mw 300 is above p_max_mw 200"),
        ({"kind": "vsc"}, "kind 'vsc' is unknown"),
        ({"name": "a"}, "the name 'a' is that of a unit"),
        ({"x_own_pu": 0.2}, "x_own_pu is for terminals of kind gfm"),
        ({"kind": "lcc", "to_q_max_mvar": 5}, "to_q_max_mvar is not for a terminal of kind lcc"),
        ({"price_profile": "cost"}, "no column 'cost', the price_profile of Cable"),
        ({"from_knd": "gfm"}, "looks like a misspelt 'from_kind'"),
        ({"in_service": "no"}, "2 separate islands"),
    ],
)
def test_a_bad_link_is_refused_by_its_name(tmp_path, change, message):
    with pytest.raises(jaxdrsc.StudyError, match=message):
        linked_study(tmp_path, links=[CABLE | change])


def test_an_island_without_a_source_exits_2_with_its_name(tmp_path, cli):
    with pytest.raises(jaxdrsc.StudyError):
        linked_study(tmp_path, units=UNITS[:2])
    code, _, errors = cli("check", tmp_path)
    assert code == 2 and "the island of bus 11 has no source of strength for Cable at 13" in errors


def test_a_link_of_no_stated_kind_needs_strength_and_is_noted(tmp_path):
    study = linked_study(tmp_path, links=[CABLE | {"kind": ""}])
    assert [farm.name for farm in study.farms] == ["W", "Cable at 3", "Cable at 13"]
    assert any("no stated kind" in note for note in study.notes)
    assert (
        study.fingerprint != linked_study(tmp_path, links=[CABLE | {"efficiency": 1}]).fingerprint
    )


def drafted(path):
    files, notes = draft_study(str(path), [])
    return files["links.csv"].iloc[0], notes, files


def test_a_matpower_dcline_joins_two_islands(tmp_path, cli):
    linked_study(tmp_path)
    text = (tmp_path / "grid.m").read_text().replace("40;", "40;\n11 0 0 99 -99 1 100 1 300 0;", 1)
    line = "mpc.dcline = [3 13 1 10 9 0 0 1 1 -80 100 -20 30 -9999 9999 1 0.02];"
    (tmp_path / "two.m").write_text(text + line + "\nmpc.dclinecost = [2 0 0 2 1.5 0];")
    link, *_ = drafted(tmp_path / "two.m")
    assert link[["from_bus", "to_bus", "p_min_mw", "p_max_mw"]].tolist() == [3, 13, -80, 100]
    assert (link.efficiency, link.marginal_cost, link.from_q_max_mvar) == pytest.approx(
        (0.97, 1.5, 30)
    )
    assert cli("init", tmp_path / "two.m", "--out", tmp_path / "new")[0] == 0
    study = jaxdrsc.load_study(tmp_path / "new")
    assert study.network.islands == 2 and any("the kinds of" in a for a in study.assumptions)
    assert jaxdrsc.schedule(study.with_settings({"schedule.hours": 2}), "exact").safe
    without = jaxdrsc.study_from_frames(
        tmp_path / "two.m", pd.DataFrame(UNITS[2:]), pd.read_csv(tmp_path / "profiles.csv")
    )
    assert any("1 HVDC link(s) are left out" in note for note in without.notes)


def test_a_pandapower_dcline_goes_one_way(tmp_path):
    buses = [{"vn_kv": 220}] * 2
    gens = [{"bus": bus, "p_mw": 50, "max_p_mw": 200} for bus in (0, 1)]
    line = {"name": "Sea", "from_bus": 0, "to_bus": 1, "p_mw": 40, "loss_percent": 2, "loss_mw": 1}
    tables = {"bus": buses, "gen": gens, "load": [{"bus": 1, "p_mw": 90}]}
    (tmp_path / "net.json").write_text(pandapower_json(dcline=[line | {"max_p_mw": 100}], **tables))
    link, *_ = drafted(tmp_path / "net.json")
    assert link[["name", "from_bus", "to_bus", "p_min_mw", "p_max_mw"]].tolist() == [
        "Sea",
        1,
        2,
        0,
        100,
    ]
    assert link.efficiency == pytest.approx(0.97) and "to_kind=gfl" in link.assumed


def test_cgmes_converters_that_a_dc_line_joins_are_a_link():
    grid = Grid(400, 400)
    for key, bus, mw in (("a", 1, 100), ("b", 2, -98)):
        grid.add("DCNode", f"{key}node")
        grid.place("CsConverter", key, [bus], {"ACDCConverter.ratedUdc": 400})
        grid.state("CsConverter", key, {"ACDCConverter.p": mw})
        node = {"DCBaseTerminal.DCNode": f"#{key}node"}
        grid.add("ACDCConverterDCTerminal", f"{key}dc", node | {"DCConductingEquipment": f"#{key}"})
        grid.add("DCTerminal", f"{key}line", node | {"DCConductingEquipment": "#line"})
    grid.add("DCLineSegment", "line", {"IdentifiedObject.name": "Sea", "resistance": 1})
    grid.add("DCGround", "ground")
    (link,) = grid.read().links
    assert link[:6] == ("Sea", 1, 2, -100, 100, 0.98) and link.kinds == ("lcc", "lcc")


def overseas(n):
    n.add("Bus", ["isle", "cape"], v_nom=220)
    n.add("Line", "ic", bus0="isle", bus1="cape", x=30, r=1, s_nom=70)
    n.add("Load", "port", bus="cape", p_set=[60, 90, 120, 40, 100, 80])
    n.add("Generator", "diesel", bus="cape", carrier="oil", p_nom=130, marginal_cost=90)
    n.add("Generator", "isle wind", bus="isle", carrier="onwind", p_nom=150, p_max_pu=[1, 0] * 3)
    return n


def in_one_island():
    n = ring(rating=60)
    n.add("Link", "across", bus0="north", bus1="south", p_nom=50, p_min_pu=-1)
    return n


def lossy_pair():
    n = overseas(ring(1))
    ends = {"bus0": ["north", "isle"], "bus1": ["isle", "north"]}
    n.add("Link", ["out", "back"], **ends, p_nom=60, efficiency=[0.95, 0.9], marginal_cost=2)
    return n


def with_a_store_and_an_outage():
    n = overseas(ring(2, storage=True))
    up = [1, 1, 0.5, 0, 1, 1]
    n.add("Link", "sea", bus0="east", bus1="isle", p_nom=80, efficiency=0.93, p_max_pu=up)
    n.add("Link", "firm", bus0="cape", bus1="west", p_nom=20, p_set=5, efficiency=0.8)
    return n


def through_a_dc_grid():
    n, dc = overseas(ring(3)), ["d1", "d2", "d3"]
    n.add("Bus", dc, v_nom=320, carrier="DC")
    n.add("Line", ["l1", "l2", "l3"], bus0=dc, bus1=dc[1:] + dc[:1], r=[1, 2, 4], s_nom=25)
    n.add(
        "Link", ["c1", "c2", "c3"], bus0=["north", "isle", "south"], bus1=dc, p_nom=90, p_min_pu=-1
    )
    return n


@pytest.mark.parametrize(
    "build", [in_one_island, lossy_pair, with_a_store_and_an_outage, through_a_dc_grid]
)
def test_none_is_pypsas_optimum(build):
    n = build()
    study = jaxdrsc.study_from_pypsa(n)
    found = jaxdrsc.schedule(study, "none", gap=1e-7)
    assert len(study.links.each) == len(n.c.links.static) and found.links().flow_mw.abs().max() > 1
    assert found.cost_per_h == pytest.approx(optimum(n), rel=1e-6) and not found.audit.breaches
    theirs = jaxdrsc.audit_schedule(study, jaxdrsc.schedule_from_pypsa(n, study))
    assert not theirs.breaches and theirs.cost_per_h == pytest.approx(found.cost_per_h, rel=1e-6)
    jaxdrsc.schedule_to_pypsa(found, n)
    assert n.c.links.dynamic["p0"].to_numpy().ravel() == pytest.approx(found.links().flow_mw)


@pytest.mark.slow
def test_limits_on_terminals_make_pypsa_safe():
    n = overseas(ring(1))
    n.add("Link", "sea", bus0="north", bus1="cape", p_nom=200, p_min_pu=-1)
    study = jaxdrsc.study_from_pypsa(n, {"stability.limit": 5})
    limits = jaxdrsc.limit_equations(jaxdrsc.schedule(study, "exact"))
    optimum(n)
    assert not jaxdrsc.audit_schedule(study, jaxdrsc.schedule_from_pypsa(n, study)).passed
    optimum(n, lambda network, _: jaxdrsc.add_limits(network, limits, study))
    assert jaxdrsc.audit_schedule(study, jaxdrsc.schedule_from_pypsa(n, study)).passed
