import pytest

from jaxdrsc import StudyError, load_study
from tests.support.systems import PROFILES, UNITS, as_csv, changed


def test_other_columns_prove_a_decimal_comma(folder):
    (folder / "profiles.csv").write_text("hour;demand_mw;wind\n0;230,352;0,5\n")
    assert load_study(folder).profiles.demand_mw.tolist() == [230.352]
    for row in ("0;230,352;1", "0;230,352;0.5", "0;230.352;0,5"):
        (folder / "profiles.csv").write_text(f"hour;demand_mw;wind\n{row}\n")
        with pytest.raises(StudyError, match="ambiguous"):
            load_study(folder)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("$1,200.50", 1200.5),
        ("35,5 €", 35.5),
        ("-£4", -4),
        ("($4.50)", -4.5),
        ("EUR 7", 7),
        ("－３５．５", -35.5),
    ],
)
def test_costs(make, text, value):
    assert make(units=changed(B={"marginal_cost": text})).units[1].marginal_cost == value


@pytest.mark.parametrize(
    ("units", "message"),
    [
        (changed(A={"marginal_cost": "$20"}, B={"startup_cost": "€200"}), "one currency"),
        (changed(B={"marginal_cost": "$1,200"}), "ambiguous"),
        (changed(B={"p_max_mw": "$120"}), "not a number"),
        (changed(B={"p_max_mw": "12²"}), "not a number"),
        ([{"p_max_mw": "MW", "marginal_cost": "$/MMBtu"}, *UNITS], r"is in '\$/MMBtu'"),
    ],
)
def test_what_could_be_misread_is_refused(make, units, message):
    with pytest.raises(StudyError, match=message):
        make(units=units)


def test_a_row_of_units(make, small):
    measures = {"name": "-", "p_max_mw": "[MW]", "x_pu": "p.u.", "marginal_cost": "€/MWh"}
    units = [measures | {"min_up_h": "min"}, *changed(B={"min_up_h": 120})]
    scaled = [
        row | {"demand_mw": row["demand_mw"] / 1000, "wind": row["wind"] * 100} for row in PROFILES
    ]
    profiles = [
        {"hour": "h", "demand_mw": "GW", "wind": "%"},
        scaled[0] | {"wind": "90%"},
        *scaled[1:],
    ]
    assert make(units=units, profiles=profiles).fingerprint == small.fingerprint


def test_a_row_of_units_that_leaves_power_to_the_header(make, small):
    units = [{"p_max_mw": "-", "min_up_h": "h"}, *changed(B={"kind": "ｓｇ"})]
    assert make(units=units).fingerprint == small.fingerprint
    with pytest.raises(StudyError, match="row 2: demand_mw is '-'"):
        make(profiles=[PROFILES[0] | {"demand_mw": "-"}, *PROFILES[1:]])


def test_full_width_digits(folder, small):
    wide = {ord(c): ord(c) + 0xFEE0 for c in "0123456789."}
    (folder / "profiles.csv").write_text(as_csv(PROFILES).translate(wide), "utf-8")
    assert load_study(folder).fingerprint == small.fingerprint


def test_a_row_of_units_for_energy_and_stops(make):
    store = {"name": "S", "kind": "gfl", "bus": 3, "p_max_mw": 10, "energy_mwh": 0.04}
    measures = {"p_max_mw": "MW", "energy_mwh": "GWh", "shutdown_cost": "k$"}
    units = make(units=[measures, *changed(B={"shutdown_cost": 2}), store]).units
    assert (units[1].shutdown_cost, units[-1].energy_mwh) == (2000, 40)
