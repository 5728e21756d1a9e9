import pytest

from jaxdrsc import StudyError
from tests.support.systems import UNITS, changed


def renamed(**names):
    return [{names.get(key, key): value for key, value in unit.items()} for unit in UNITS]


@pytest.mark.parametrize(
    "names",
    [
        {"p_max_mw": "p_nom", "min_up_h": "min_up_time", "min_down_h": "min_down_time"},
        {"startup_cost": "start_up_cost", "no_load_cost": "stand_by_cost"},
        {"bus": "GEN_BUS", "p_max_mw": "PMAX", "p_min_mw": "Pmin"},
        {"p_max_mw": "P max (MW)", "p_min_mw": "p_min [MW]"},
    ],
)
def test_other_names(make, small, names):
    study = make(units=renamed(**names))
    assert (study.fingerprint, "read column" in study.notes[0]) == (small.fingerprint, True)


def test_a_least_output_per_unit(make):
    assert make(units=changed(B={"p_min_mw": "", "p_min_pu": 0.25})).units[1].p_min_mw == 30


@pytest.mark.parametrize(
    ("column", "value"),
    [("in_service", 0), ("In Service", "no"), ("status", "Retired"), ("active", False)],
)
def test_a_unit_out_of_service_is_left_out_unchecked(make, column, value):
    study = make(units=changed(C={column: value, "bus": 99}))
    assert study.fingerprint == make(units=UNITS[:2] + UNITS[3:]).fingerprint
    assert "out of service and left out: C" in study.notes[-1]


def test_an_unknown_status(make, small):
    with pytest.raises(StudyError, match=r"row 4 \(C\): in_service 'soon'"):
        make(units=changed(C={"in_service": "soon"}))
    study = make(units=changed(C={"status": "leased"}))
    assert (study.fingerprint, "'leased'" in study.notes[-1]) == (small.fingerprint, True)


def test_check_names_each_ignored_column(cli, folder):
    text = (folder / "units.csv").read_text()
    (folder / "units.csv").write_text(text.replace("\n", ",ramp_mw,inertia,pmax,assumed\n", 1))
    notes = [line for line in cli("check", folder)[1].splitlines() if line.startswith("note")]
    assert [note.split()[-1] for note in notes] == ["ramp_mw_per_h", "inertia_s", "p_max_mw"]


def test_inertia_is_kept_as_energy_and_counts_in_the_fingerprint(make, small):
    study = make(units=changed(B={"inertia_s": 4, "rating_mva": 150}))
    assert (study.units[1].inertia_mws, study.fingerprint != small.fingerprint) == (600, True)
    assert "inertia" not in repr(small.units)
    assert "inertia_s is not used" in make(units=changed(B={"inertia_s": 4})).notes[0]


def test_only_a_source_may_have_no_output(make):
    assert make(units=changed(C={"p_max_mw": 0, "p_min_mw": ""})).units[2].p_max_mw == 0
    with pytest.raises(StudyError, match="positive for a gfl unit"):
        make(units=changed(W4={"p_max_mw": 0}))


def test_a_status_that_is_offline_or_an_unknown_number(make):
    words = [unit | {"status": "offline" if unit["name"] == "C" else "online"} for unit in UNITS]
    assert [unit.name for unit in make(units=words).sources] == ["A", "B"]
    with pytest.raises(StudyError, match="row 4"):
        make(units=[unit | {"status": -1 if unit["name"] == "C" else 1} for unit in UNITS])
