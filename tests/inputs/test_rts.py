import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.inputs.template import draft_study
from tests.support.systems import as_csv

MACHINE = {"Base MVA": 200, "Unit X p.u.": 0.3, "Transformer X p.u.": 0.1}
STEAM = {
    **{"PMin MW": 20, "Min Down Time Hr": 1.5, "Min Up Time Hr": 2.2, "Ramp Rate MW/Min": 1},
    **{"Fuel Price $/MMBTU": 2, "VOM": 1, "HR_avg_0": 12000, "HR_incr_1": 8000, "HR_incr_2": 9000},
    **{"Output_pct_0": 0.2, "Output_pct_1": 0.6, "Output_pct_2": 1, "Output_pct_3": "NA"},
    **{"Start Time Warm Hr": 4, "Start Time Cold Hr": 9, "Non Fuel Start Cost $": 5},
    **{"Start Heat Hot MBTU": 10, "Start Heat Warm MBTU": 20, "Start Heat Cold MBTU": 30},
}
UNITS = [
    ("st", 1, "STEAM", 100, MACHINE | STEAM),
    ("hy", 1, "HYDRO", 10, MACHINE),
    ("sc", 2, "SYNC_COND", 0, {"QMax MVAR": 50}),
    ("w", 2, "WIND", 80, {}),
    ("roof", 2, "RTPV", 4, {}),
    ("bat", 2, "STORAGE", 10, {"Pump Load MW": 8, "Storage Roundtrip Efficiency": 81}),
]
POINTERS = [
    *("Area,1,MW Load", "Area,2,MW Load", "Generator,w,PMax MW"),
    *(f"Generator,{name},P{end} MW" for name in ("hy", "roof") for end in ("Max", "Min")),
    *("Reserve,Spin_Up_R1,Requirement", "Reserve,Reg_Up,Requirement"),
]


def layout(folder, old="", new=""):
    keys = ("GEN UID", "Bus ID", "Unit Type", "PMax MW")
    files = {
        "SourceData/bus.csv": "Bus ID,MW Load,Area\n1,10,1\n2,10,2\n",
        "SourceData/branch.csv": "From Bus,To Bus,X,Cont Rating\n1,2,0.1,35\n",
        "SourceData/gen.csv": as_csv([dict(zip(keys, u[:4], strict=True)) | u[4] for u in UNITS]),
        "SourceData/storage.csv": "GEN UID,Max Volume GWh,Initial Volume GWh\nbat,0.03,0.01\n",
        "SourceData/timeseries_pointers.csv": "Simulation,Category,Object,Parameter,Data File\n"
        + "".join(f"DAY_AHEAD,{pointer},../SERIES/all.csv\n" for pointer in POINTERS),
        "series/all.csv": "Year,Month,Day,Period,1,2,w,hy,roof,Spin_Up_R1\n"
        + "".join(f"2020,3,{d},{p},{50 + d},{p},40,5,1,3\n" for d in (1, 2) for p in range(1, 25)),
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text.replace(old, new))
    return str(folder)


def test_the_layout_becomes_the_study_worked_out_from_its_tables(cli, tmp_path):
    code, output, _ = cli("init", layout(tmp_path), "--out", tmp_path / "s")
    assert (code, "left out: Reg_Up" in output) == (0, True)
    study = jaxdrsc.load_study(tmp_path / "s", {"schedule.start": "2020-03-02"})
    steam, _, condenser, _, roof, battery = study.units
    assert steam.cost_curve == ((20, 500), (60, 500 + 40 * 17), (100, 1180 + 40 * 19))
    assert steam.startup_costs == ((2, 25), (4, 45), (9, 65))
    assert (steam.x_pu, steam.min_up_h, steam.ramp_up_mw_per_h) == (pytest.approx(0.2), 3, 60)
    assert (condenser.x_pu, roof.kind) == (pytest.approx(0.8), "other")
    assert (battery.energy_mwh, battery.charge_mw, battery.charge_efficiency) == (30, 8, 0.9)
    assert study.profiles.demand_mw.tolist() == list(range(53, 77))
    found = jaxdrsc.schedule(study.with_settings({"schedule.hours": 2}), "none")
    assert not found.audit.breaches
    assert found.power_mw[:, [1, 4]] == pytest.approx(np.tile([5, 1], (2, 1)), abs=1e-4)
    table = found.hourly()
    assert table.wind_available_mw.tolist() == [40, 40]
    assert (table.discharge_mw - table.charge_mw).tolist() == pytest.approx(found.power_mw[:, 5])
    assert found.curtailment().index.tolist() == ["w"]
    jaxdrsc.write_results(jaxdrsc.run(found.study, "none"), tmp_path / "out")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1,2,0.1", "1,7,0.1", "branch.csv, row 2: bus 7 is not in bus.csv"),
        ("12000", "high", "gen.csv, row 2: hr_avg_0 'high' is not a number"),
        ("bat,0.03", "x,0.03", "gen.csv, row 7: storage.csv has no row for bat"),
        ("2,3,52,3,40", "2,3,52,3,", "all.csv, 2020-03-02 02:00: w is ''"),
        (",roof,Spin", ",x,Spin", "all.csv: no column 'roof'"),
        ("2020,3,2,1,", "2020,13,2,1,", "all.csv: its times cannot be read"),
    ],
)
def test_bad_tables_are_refused_with_their_place(tmp_path, old, new, message):
    with pytest.raises(jaxdrsc.StudyError, match=message):
        draft_study(layout(tmp_path, old, new), [])


def drafted(tmp_path, old="", new="", kinds=(), **more):
    folder = layout(tmp_path, old, new)
    for name, text in more.items():
        (tmp_path / ("series" if name == "all" else "SourceData") / f"{name}.csv").write_text(text)
    files, notes = draft_study(folder, [], None, kinds)
    return files["units.csv"].set_index("name"), files["profiles.csv"], " ".join(notes)


HEADER = "Year,Month,Day,Period,1,2,w,hy,roof,Spin_Up_R1\n"


@pytest.mark.parametrize(
    ("first", "per_day", "runs_on"), [(0, 24, 0), (0, 48, 0), (1, 48, 0), (1, 24, 1)]
)
def test_periods_start_at_midnight_however_they_are_counted(tmp_path, first, per_day, runs_on):
    rows = (
        f"2020,3,{1 + day},{first + p + runs_on * day * per_day},{1 + p},0,40,5,1,3\n"
        for day in range(2)
        for p in range(per_day)
    )
    profiles = drafted(tmp_path, all=HEADER + "".join(rows))[1]
    assert profiles.iloc[[0, per_day], :2].to_numpy().tolist() == [
        ["2020-03-01 00:00", 1],
        ["2020-03-02 00:00", 1],
    ]


def test_a_day_of_48_columns_is_read_whole(tmp_path):
    periods = ",".join(map(str, range(1, 49)))
    profiles = drafted(tmp_path, all=f"Year,Month,Day,{periods}\n2020,3,1,{periods}\n")[1]
    assert profiles.iloc[-1, :2].tolist() == ["2020-03-01 23:30", 96]
    hourly = "Simulation_Parameters,DAY_AHEAD\nPeriod_Resolution,3600\n"
    (tmp_path / "SourceData/simulation_objects.csv").write_text(hourly)
    with pytest.raises(jaxdrsc.StudyError, match="a day has 48 periods"):
        draft_study(str(tmp_path), [])


def test_blanks_and_constant_reserves(tmp_path):
    reserves = "Reserve Product,Requirement (MW)\nSpin_Up_R1,99\nSpin_Up_R2,7\nFlex_Up,5\n"
    units, profiles, notes = drafted(tmp_path, "WIND,80", "WIND,", reserves=reserves)
    assert (units.p_max_mw["w"], set(profiles.reserve_mw), "left out: Flex_Up" in notes) == (
        40,
        {10},
        True,
    )
    assert drafted(tmp_path, "5,10,20,30", "5,10,,")[0].startup_costs["st"].count(":25") == 3
    assert (
        "bat"
        not in drafted(tmp_path, "STORAGE", "Batteries", storage="GEN UID,Max Volume GWh\n")[
            0
        ].index
    )


def test_worded_and_unknown_types(tmp_path):
    units, _, notes = drafted(tmp_path, "WIND", "Onshore Wind Turbine")
    assert (units.kind["w"], "not understood" in notes) == ("gfl", False)
    units, _, notes = drafted(tmp_path, "STEAM", "Mystery")
    assert (units.kind["st"], "'Mystery' (1 unit, 100 MW)" in notes) == ("gfl", True)
    assert drafted(tmp_path, "STEAM", "Mystery", ["mystery=sg"])[0].x_own_pu["st"] == 0.4


def test_missing_data_name_their_extra(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxdrsc.inputs.rts.source._PACKAGE", "not_installed")
    code, _, errors = cli("init", "rts-gmlc", "--out", tmp_path)
    assert (code, "jaxdrsc[data]" in errors) == (2, True)


def test_only_a_single_bus_needs_no_branches(cli, tmp_path):
    source = layout(tmp_path, "1,2,0.1,35\n", "")
    code, _, errors = cli("init", source, "--out", tmp_path / "two")
    assert (code, "branch.csv: the table has a header and no rows" in errors) == (2, True)
    for name, text in {
        "bus.csv": "Bus ID,MW Load,Area\n2,10,1\n",
        "gen.csv": "GEN UID,Bus ID,Unit Type,PMax MW\nhy,2,HYDRO,10\nw,2,WIND,80\n",
    }.items():
        (tmp_path / "SourceData" / name).write_text(text)
    pointers = tmp_path / "SourceData/timeseries_pointers.csv"
    pointers.write_text(pointers.read_text().replace("DAY_AHEAD,Area,2", "REAL_TIME,Area,2"))
    assert cli("init", source, "--out", tmp_path / "one")[0] == 0
    assert jaxdrsc.load_study(tmp_path / "one").network.buses.tolist() == [2]
