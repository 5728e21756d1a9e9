import pytest

from jaxdrsc import StudyError, load_study
from jaxdrsc.inputs.labels import MACHINE, labelled, meaning
from jaxdrsc.inputs.psse.dyr import with_dynamics
from jaxdrsc.inputs.template import draft_study
from jaxdrsc.study.network import Generator
from tests.inputs.test_draft_units import EXAMPLES
from tests.support.systems import BRANCHES, LOADS, matpower


@pytest.fixture
def drafted(tmp_path):
    """With a second generator, of 80 MW at bus 4."""

    def draft(tail, *kinds, status=1):
        text = matpower(tail=tail).replace("400 40;", f"400 40;\n4 0 0 9 -9 1 100 {status} 80 0;")
        (tmp_path / "grid.m").write_text(text)
        files, notes = draft_study(str(tmp_path / "grid.m"), [], None, kinds)
        return files["units.csv"].set_index("bus"), "\n".join(notes)

    return draft


def valley(tmp_path, dyr, *kinds):
    (tmp_path / "a.dyr").write_text(dyr)
    files, notes = draft_study(str(EXAMPLES / "valley.raw"), [], tmp_path / "a.dyr", kinds)
    return files["units.csv"].set_index("name"), "\n".join(notes)


def test_worded_labels():
    expected = {
        "wind": ["Onshore Wind Turbine", "WND (Wind)", "offwind-ac", "W3"],
        "solar": ["Solar Photovoltaic", "SolarPV", "SUN (Solar)", "Solar1 (Coal Creek)"],
        "storage": ["Batteries", "MWH (Electricity use for Energy Storage)"],
        "inverter": ["Natural Gas Fuel Cell"],
        "static compensator": ["CapBank/SVC/StatCom/SynCon", "Static synchronous compensator"],
        MACHINE: ["BlackCoal", "Hydroelectric Pumped Storage", "Solar Thermal with Energy Storage"],
        "": [
            *("All Other", "Turbine", "Tidal", "St Mary", "Non-synchronous", "Gas microturbine"),
            *("Virtual synchronous machine", "Variable-speed pumped hydro", "Hydro import"),
        ],
    }
    assert {label: meaning(label) for labels in expected.values() for label in labels} == {
        label: name for name, labels in expected.items() for label in labels
    }


@pytest.mark.parametrize(
    "tail",
    [
        "%column_names% name type fuel\nmpc.gen_name = {'a' 'ST' 'Coal'; 'b c' '' 'Wind'};",
        "%column_names% cost fuel\n\nmpc.gen_data = {\n1.5, 'Coal'\n0, 'Wind'\n};",
        "mpc.gen_name = {'a' 'STEAM' 'Coal'; 'b' 'WIND' 'Wind'};",
    ],
)
def test_fuel_in_a_table(drafted, tail):
    units, notes = drafted(tail)
    assert units.name.tolist() == ["G1", "W4"]
    assert "kind gfl: 1 unit, 80 MW; by label: 1 unit, 80 MW" in notes


@pytest.mark.parametrize(
    ("label", "fuel", "doubt"),
    [
        ("", "Tidal", "Tidal"),
        ("XQ", "ng", "XQ"),
        ("CT", "wind", "wind"),
        ("UN", "other", "UN"),
        ("CT", "solar", "solar"),
        ("PS", "battery", "battery"),
        ("sync", "wind", "wind"),
    ],
)
def test_a_doubt_gives_no_strength_until_the_user_settles_it(drafted, label, fuel, doubt):
    tail = f"mpc.gentype = {{'ST'; '{label}'}}; mpc.genfuel = {{'coal'; '{fuel}'}};"
    units, notes = drafted(tail)
    assert (units.kind[4], f"'{doubt}' (1 unit, 80 MW)" in notes) == ("gfl", True)
    units, notes = drafted(tail, f"{doubt.upper()}=sg")
    assert (units.kind.tolist()[:2], "not understood" in notes) == (["sg", "sg"], False)
    assert "by --kind: 1 unit, 80 MW" in notes and "EXAMPLE farm" in notes
    assert drafted(tail, f"{doubt}=solar")[0].profile[4] == "solar"
    assert drafted(tail, f"{doubt}=other")[0].kind.tolist() == ["sg", "other", "gfl"]


def test_labels_that_do_not_match_their_generators_are_a_doubt(drafted):
    with pytest.raises(StudyError, match=r"'unreadable' \(2 units, 480 MW\)"):
        drafted("mpc.genfuel = {'wind'};")


@pytest.mark.parametrize(
    ("text", "message"), [("sg", "LABEL=KIND"), ("coal=steam", "no kind"), ("cole=sg", "'cole'")]
)
def test_a_bad_kind_is_refused(drafted, text, message):
    with pytest.raises(StudyError, match=message):
        drafted("mpc.genfuel = {'coal'; 'wind'};", text)


def test_a_generator_out_of_service_keeps_its_row(drafted):
    units, notes = drafted("", status=0)
    assert units.set_index("name").in_service[["G1", "G4"]].tolist() == ["yes", "no"]
    assert "kind sg: 1 unit, 400 MW; by assumption" in notes


def test_dynamic_models(tmp_path):
    dyr = "10 'SEXS' 1 1 /\n10 'ACME7' 1 1 /\n20 'REGCA1' 1 1 /\n20 'REECB1' 1 1 /"
    units, notes = valley(tmp_path, dyr)
    assert (units.kind["U10"], units.profile["W20"]) == ("gfl", "wind")
    assert "'ACME7' (1 unit, 260 MW)" in notes
    assert valley(tmp_path, dyr, "acme7=sg")[0].kind["G10"] == "sg"


def test_a_machine_model_lifts_no_doubt_about_an_inverter(tmp_path):
    model = "1 'GENCLS' 1 3 0 /\n"
    windy = labelled(Generator(1, "1", 0.0, 80.0, 0.0, 0.0, 100.0), "CT", "wind")
    assert with_dynamics([windy], "a.dyr", model, [])[0].doubt == "wind"
    units, _ = valley(tmp_path, "10 'GENCLS' 1 3 0 /\n10 'WT12T1' 1 1 /")
    assert units.kind["U10"] == "gfl"


def test_the_sun_may_raise_steam_and_stored_water_may_turn_a_machine():
    bare = Generator(1, "1", 0.0, 80.0, 0.0, 0.0, 100.0)
    for labels in (("ST", "SUN"), ("PS", "MWH"), ("Base load coal", "")):
        assert labelled(bare, *labels).kind == "sg"


def test_an_island_can_be_chosen(cli, tmp_path):
    text = matpower(LOADS | {70: 5, 90: 0}, [*BRANCHES, (70, 90, 0.1, 0, 0, 0, 1)])
    (tmp_path / "g.m").write_text(text.replace("400 40;", "400 40;\n90 0 0 9 -9 1 100 1 80 0;"))
    _, said, _ = cli("init", tmp_path / "g.m", "--out", tmp_path / "a")
    said = " ".join(said.split())
    assert "that of bus 70 (2 buses, 1 generator(s), 5 MW" in said and "isolated" not in said
    assert "sources at bus 90 stand on a load bus" in " ".join(
        cli("init", tmp_path / "g.m", "--out", tmp_path / "b", "--island", "70")[1].split()
    ).replace("bus 1, ", "")
    assert load_study(tmp_path / "b").network.buses.tolist() == [70, 90]
    assert cli("init", tmp_path / "g.m", "--out", tmp_path / "c", "--island", "71")[0] == 2


def test_a_machines_model_on_an_inverter_is_a_doubt(tmp_path):
    units, notes = valley(tmp_path, "60 'GENCLS' W 3 0 /")
    assert (set(units.kind[units.bus == 60]), "'inverter' (1 unit" in notes) == ({"gfl"}, True)


def test_an_infinite_bus_keeps_its_reactance_of_1(tmp_path):
    units, _ = valley(tmp_path, "30 'GENCLS' 1 0 0 /")
    assert units.x_own_pu["G30"] == pytest.approx(1 + 0.12)
