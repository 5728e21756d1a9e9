from pathlib import Path

import pytest

from jaxdrsc.inputs.template import draft_study
from tests.support.systems import matpower

EXAMPLES = Path(__file__).parents[2] / "docs/examples"


@pytest.fixture
def drafted(tmp_path):
    """The units and notes for the small network, with a second generator and more statements."""

    def draft(generator, tail=""):
        text = matpower(tail=tail).replace("400 40;", f"400 40;\n{generator};")
        (tmp_path / "grid.m").write_text(text)
        files, notes = draft_study(str(tmp_path / "grid.m"), [])
        return files["units.csv"].set_index("bus"), " ".join(notes)

    return draft


@pytest.mark.parametrize(
    ("label", "fuel", "kind", "profile"),
    [
        ("WT", "unknown", "gfl", "wind"),
        ("UN", "Solar", "gfl", "solar"),
        ("ST", "solar", "sg", None),
    ],
)
def test_labels(drafted, label, fuel, kind, profile):
    tail = f"mpc.gentype = {{'ST'; '{label}'}}; mpc.genfuel = {{'coal'; '{fuel}'}};"
    units, _ = drafted("4 0 0 9 -9 1 100 1 80 0", tail)
    assert (units.kind[4], units.p_max_mw[4], len(units)) == (kind, 80, 2 + (kind == "sg"))
    assert kind == "sg" or units.profile[4] == profile


def test_storage_and_loads_are_left_out_by_name(drafted):
    tail = "mpc.genfuel = {'coal'; 'ess'; 'ng'};"
    units, notes = drafted("4 0 0 9 -9 1 100 1 80 -80; 2 0 0 9 -9 1 100 1 0 -50", tail)
    assert not {2, 4} & set(units.index)
    assert ("store energy" in notes, "4 '1'" in notes, "2 '1'" in notes) == (True, True, True)


def test_a_condenser_is_rated_by_its_reactive_power(drafted):
    units, notes = drafted("4 0 0 60 -30 1 100 1 0 0")
    assert units.loc[4, ["name", "kind", "p_max_mw", "rating_mva"]].tolist() == ["SC4", "sg", 0, 60]
    assert "synchronous condensers, at bus 4" in notes


@pytest.mark.parametrize(
    ("row", "capacity"), [("80 0 9 -9 1 100 1 Inf 0", 100), ("80 0 9 -9 1 200 1 9999 -9999", 180)]
)
def test_a_placeholder_capacity_is_assumed(drafted, row, capacity):
    units, _ = drafted(f"4 {row}")
    assert (units.p_max_mw[4], units.p_min_mw[4], "p_max_mw" in units.assumed[4]) == (
        capacity,
        0,
        True,
    )


def test_a_cost_curve_goes_on_at_both_ends(drafted):
    tail = "mpc.gencost = [2 0 0 2 10 0; 1 70 0 3 20 500 40 900 60 1700];"
    units, _ = drafted("4 0 0 9 -9 1 100 1 100 0", tail)
    assert units.loc[4, ["cost_curve", "startup_cost"]].tolist() == ["0:100 40:900 100:3300", 70]
    assert units.loc[1, ["no_load_cost", "marginal_cost"]].tolist() == [0, 10]


@pytest.mark.parametrize(
    ("row", "curve", "note"),
    [
        ("2 0 9 3 0.1 10 5", "20:245 40:565 60:965 80:1445 100:2005", "4 straight segments"),
        ("1 0 9 4 20 200 40 700 60 800 100 2000", "20:200 60:800 100:2000", "convex envelope"),
    ],
)
def test_a_curve_that_must_be_changed_is_noted(drafted, row, curve, note):
    units, notes = drafted("4 0 0 9 -9 1 100 1 100 20", f"mpc.gencost = [2 0 0 2 10 0; {row}];")
    assert (units.cost_curve[4], units.shutdown_cost[4], note in notes) == (curve, 9, True)


@pytest.mark.parametrize(
    ("dynamics", "expected"),
    [(None, [0.32, 0.35, 0.37]), (EXAMPLES / "valley.dyr", [0.18 + 0.12, 0.24 + 0.1, 0.16 + 0.12])],
)
def test_a_reactance_is_the_machines_plus_its_step_ups(dynamics, expected):
    units = draft_study(str(EXAMPLES / "valley.raw"), [], dynamics)[0]["units.csv"]
    assert units.kind.tolist() == ["sg"] * 3 + ["gfl"] * 2
    assert units.x_own_pu[:3].tolist() == pytest.approx(expected)
    assert units.rating_mva[:3].tolist() == [300, 160, 120]
    # The third machine's ZX is PSS/E's default of 1.
    assert ["x_own_pu" in text for text in units.assumed[:3]] == [False, False, not dynamics]
    assert not dynamics or units.inertia_s[:3].tolist() == [4.5, 3.2, 5.5]
