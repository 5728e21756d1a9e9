import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc import StudyError, load_study
from tests.support.systems import PROFILES, TOML, UNITS, changed, matpower, write_study


@pytest.mark.parametrize(
    ("name", "sources", "farms"),
    [("ieee39", 11, 3), ("ieee39-steep", 11, 3), ("ieee39-stochastic", 11, 3), ("ieee118", 54, 6)],
)
def test_bundled_studies(bundled, name, sources, farms):
    study = bundled(name)
    assert (len(study.sources), len(study.farms), study.hours) == (sources, farms, 24)


def test_a_folder_and_its_toml_file_are_one_study(folder):
    assert load_study(folder).fingerprint == load_study(folder / "study.toml").fingerprint


def test_frames_give_the_same_study_as_files(folder):
    settings = {"surrogate": {"levels": 10, "nu": 1.0, "big_m": 1000, "steepness": 0.5}}
    units = pd.DataFrame(UNITS).set_index("name")
    study = jaxdrsc.study_from_frames(folder / "grid.m", units, pd.DataFrame(PROFILES), settings)
    assert study.fingerprint == load_study(folder).fingerprint


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bus": 320}, r"units.csv, row 3 \(B\): bus 320 is not in grid.m, whose buses are 1 to 5"),
        ({"x_pu": -0.2}, r"row 3 \(B\): x_pu is -0.2; it must be positive"),
        ({"x_pu": ""}, "exactly one of x_pu and x_own_pu"),
        ({"name": "a"}, "duplicate name, first used in row 2"),
        ({"kind": "gf"}, "kind 'gf' is unknown"),
        ({"p_min_mw": 500}, "p_min_mw 500 is above p_max_mw 120"),
        ({"p_max_mw": "inf"}, "p_max_mw 'inf' is not a number"),
        ({"min_up_h": 1.5}, "whole number"),
        ({"must_run": "perhaps"}, "must_run 'perhaps'"),
        ({"profile": "wnd"}, "did you mean 'wind'"),
        ({"initial_h": -2, "initial_mw": 40}, "initial_h says off"),
        ({"name": "B\x1b[2J"}, "control character"),
    ],
)
def test_a_bad_unit_is_named(make, change, message):
    with pytest.raises(StudyError, match=message):
        make(units=changed(B=change))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"stability.confidence": 1.2}, "stability.confidence = 1.2 should be less than 1"),
        ({"stability.confidance": 0.9}, "did you mean 'confidence'"),
        ({"uncertainty.cv": float("nan")}, "uncertainty.cv"),
        ({"schedule.hours": 4}, "the profiles have 3 rows"),
        ({"audit.draws": 100}, "audit.draws"),
        ({"format": 2}, "format = 2 is not one this version reads"),
        ({"units": "gone.csv"}, "gone.csv: no such file"),
        ({"network": "os"}, "neither a file nor a named case"),
        ({"network": "runpf"}, "neither a file nor a named case"),
        ({"surrogate.levels": 10**6}, "Use surrogate.samples"),
        ({"schedule.hours": 10**6}, "17568"),
        (
            {"scenarios.quantiles": [0.1, 0.5, 0.9], "scenarios.branch_hours": [*range(1, 9)]},
            "limit of 250",
        ),
    ],
)
def test_a_bad_setting_is_named(folder, settings, message):
    with pytest.raises(StudyError, match=message):
        load_study(folder, settings)


def test_all_problems_come_at_once(tmp_path):
    units = changed(A={"bus": 9}, C={"x_pu": -1})
    profiles = [PROFILES[0] | {"wind": 64}, *PROFILES[1:]]
    write_study(tmp_path, units, profiles, toml=TOML + "[stability]\nconfidence = 2\nlimt = 3\n")
    with pytest.raises(StudyError) as caught:
        load_study(tmp_path)
    assert len(caught.value.problems) == 5


def test_enumerating_the_118_bus_system_is_refused():
    with pytest.raises(StudyError, match=r"Use surrogate\.samples"):
        load_study("ieee118", {"surrogate.levels": 10})


def test_an_oversized_file_is_refused_unread(folder):
    with open(folder / "units.csv", "wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(StudyError, match="past the limit of 200,000,000"):
        load_study(folder)


def test_a_reactance_on_the_machines_own_base(make):
    study = make(units=changed(B={"x_pu": "", "x_own_pu": 0.3, "rating_mva": 150}))
    assert study.sources[1].x_pu == pytest.approx(0.2)


def test_wind_capacity_scales_inverter_plant_only(bundled):
    before = bundled("ieee39")
    after = before.with_settings({"system.wind_capacity_mw": 3000})
    assert [u.p_max_mw for u in after.units[-4:]] == [750] * 4
    assert after.sources[-1].x_pu == pytest.approx(0.04)
    assert after.units[:-4] == before.units[:-4]


def test_the_fingerprint_follows_every_input(make, small):
    others = [
        make({"uncertainty.cv": 0.06}),
        make(units=changed(B={"marginal_cost": 36})),
        make(profiles=[*PROFILES[:2], PROFILES[2] | {"wind": 0.7}]),
        make(network=matpower(base=101)),
    ]
    assert len({study.fingerprint for study in [small, make(), *others]}) == 5


def test_wind_cannot_be_scaled_where_there_is_none():
    units = pd.DataFrame({"name": ["G"], "kind": ["sg"], "p_max_mw": [10]})
    profiles = pd.DataFrame({"hour": [0], "demand_mw": [5]})
    with pytest.raises(StudyError, match="wind_capacity_mw needs wind or solar plant"):
        jaxdrsc.study_from_frames(None, units, profiles, {"system.wind_capacity_mw": 5})
