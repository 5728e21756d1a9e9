"""Hours that are written into the .raw file which the study's network came from."""

import codecs
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import powerio
import pytest

import jaxdrsc
from jaxdrsc.results.export.matching import match_units
from jaxdrsc.study.network import Generator
from jaxdrsc.study.units import Unit
from tests.support.ac_grids import pypower_flow

EXAMPLES = Path(__file__).parents[3] / "docs/examples"
SOURCE = {"kind": "sg", "x_pu": 0.2, "marginal_cost": 20, "q_min_mvar": -90, "q_max_mvar": 90}
# G1 is too dear to run, the generator 3 'S' is no unit, and the farm is no generator.
UNITS = [
    SOURCE | {"name": "G1", "bus": 1, "p_max_mw": 50, "p_min_mw": 5, "no_load_cost": 1e6},
    SOURCE | {"name": "G2_B", "bus": 2, "p_max_mw": 100, "must_run": "yes", "v_set_pu": 1.03},
    SOURCE | {"name": "G2_A", "bus": 2, "p_max_mw": 150, "must_run": "yes", "marginal_cost": 30},
    {"name": "W6 é", "kind": "gfl", "bus": 6, "p_max_mw": 40, "profile": "wind", "group": "w"},
]


def grid(version=33, remote=0, has_generators=True):
    """Bus 4 is tied to bus 3, and bus 7 is isolated. The loads in the island sum to 200 MW."""
    long, later = version >= 34, "0," * (version >= 35)
    shunt, owner = ("0,0,", "") if version == 30 else ("", "1,")
    buses = [
        f"{bus},'BÜS {bus}',{kv},{kind},{shunt}1,1,{owner}1.0,0.0" + ",1" * (version == 30)
        for bus, kv, kind in zip(range(1, 8), (220,) * 4 + (110, 20, 220), "3221114", strict=True)
    ]
    loads = [
        "3,'A',1,1,1,50.0,10.0,0,0,0,0,1 / the town",
        "3,'B',1,1,1,10.0,2.0,20.0,4.0,30.0,-6.0,1",
        "3,'C',0,1,1,77.0,7.0,0,0,0,0,1",
        "4,'1',1,1,1,40.0,8.0,0,0,0,0,1",
        "5,'1',1,1,1," + ("60.0,12.0,0,0,0,0,1,1,0,10.0,2.0,1" if long else "50.0,10.0,0,0,0,0,1"),
        "6,'1',1,1,1,0.0,3.0,0,0,0,0,1",
        "7,'1',1,1,1,9.0,1.0,0,0,0,0,1",
    ]
    generators = [
        f"{place},10,0,90,-90,1.0,{ireg},{later}170.0,0,0.21,0,0,1.0,{on},100,{mw},0,{later}1,1.0"
        for place, ireg, on, mw in (
            *(("1,'1'", 0, 1, 50), ("2,'A'", remote, 1, 150), ("2,'B'", remote, 0, 100)),
            *(("3,'S'", 0, 1, 30), ("3,'X'", 0, 0, 30)),
        )
    ]
    ratings = ",".join(["0"] * (12 if long else 3))
    name = "'L'," * long
    lines = [
        f"{ends},{z},{name}{ratings},0,0,0,0,{on},1,0,1,1.0"
        for ends, z, on in (
            *(("1,2,'7'", "0.005,0.05,0.02", 1), ("2,3,'1'", "0.006,0.06,0.02", 1)),
            *(
                ("1,3,'1'", "0.008,0.08,0", 1),
                ("1,3,'2'", "0.01,0.1,0", 0),
                ("3,4,'T'", "0,0,0", 1),
            ),
        )
    ]
    transformers = [
        line
        for circuit, on in (("1", 0), ("2", 1))
        for line in (
            f"4,5,6,'{circuit}',1,1,1,0,0,2,'T{circuit}',{on},1,1.0",
            "0.002,0.08,100,0.002,0.10,100,0.002,0.12,100,1.0,0.0",
            *(f"{tap},0,0,{ratings},0,0,{later}1.1,0.9,1.1,0.9,33,0,0,0" for tap in (0.98, 1, 1)),
        )
    ]
    sections = [
        *[("SYSTEM-WIDE", [])] * long,
        *(("BUS", buses), ("LOAD", loads), *[("FIXED SHUNT", [])] * (version > 30)),
        *(("GENERATOR", generators * has_generators), ("BRANCH", lines)),
        *[("SYSTEM SWITCHING DEVICE", [])] * long,
        *(("TRANSFORMER", transformers), ("AREA", ["1,0,0,10,'ALL'"])),
    ]
    body = [line for title, rows in sections for line in (*rows, f"0 / END OF {title} DATA")]
    return "\n".join([f"0, 100.0, {version}, 0, 1, 60.0", "My grid", "of mine", *body, "Q", ""])


def study_of(network, units=UNITS, **settings):
    profiles = pd.DataFrame({"hour": [0], "demand_mw": [160], "wind": [0.5]})
    return jaxdrsc.study_from_frames(network, pd.DataFrame(units), profiles, settings)


def exported(folder, data, units=UNITS, **settings):
    (folder / "own.raw").write_bytes(data if isinstance(data, bytes) else data.encode())
    study = study_of(folder / "own.raw", units, **settings)
    schedule = jaxdrsc.schedule(study, "none")
    result = jaxdrsc.export(study, schedule, folder / "hour.raw", hour=0)
    return result.files[0], "\n".join(result.notes), schedule


def record(text, start):
    return next(line for line in text.splitlines() if line.startswith(start)).split(",")


def with_star(path, version=33):
    """The file of `grid` as a case. powerio reads versions from 32 and gives PYPOWER no
    three-winding transformer, so older records are rearranged and the star is worked by hand."""
    text = path.read_text("utf-8")
    if version == 30:
        text = re.sub(r"(BÜS.*?,.*?,.),0,0,1,1,(.*),1\n", r"\1,1,1,1,\2\n", text)
        text = text.replace("LOAD DATA\n", "LOAD DATA\n0 / END OF FIXED SHUNT DATA\n")
    copy = path.with_name("copy.raw")
    copy.write_text(re.sub("^0, 100.0, 3[01]", "0, 100.0, 32", text), "utf-8")
    case = powerio.parse(copy).value.to_ppc()
    v_pu, angle = map(float, record(text.split("'T2'")[1], "0.002")[9:])
    star = [8, 1, 0, 0, 0, 0, 1, v_pu, angle, 1, 1, 1.1, 0.9]
    arms = [
        [bus, 8, 0.001, x_pu, 0, 0, 0, 0, tap, 0, 1, -360, 360]
        for bus, x_pu, tap in ((4, 0.05, 0.98), (5, 0.03, 1), (6, 0.07, 1))
    ]
    branches = np.vstack([case["branch"][:, :13], arms])
    return case | {"bus": np.vstack([case["bus"], star]), "branch": branches}


def assert_solved(case):
    """PYPOWER finds the written voltages and outputs again. It needs an impedance in a tie."""
    case["branch"][case["branch"][:, 3] == 0, 3] = 1e-5
    solved, live, on = pypower_flow(case), case["bus"][:, 1] < 4, case["gen"][:, 7] > 0
    assert solved["bus"][live, 7] == pytest.approx(case["bus"][live, 7], abs=1e-5)
    assert solved["bus"][live, 8] == pytest.approx(case["bus"][live, 8], abs=1e-3)
    assert solved["gen"][on, 1] == pytest.approx(case["gen"][on, 1], abs=1e-3)
    assert solved["gen"][on, 2].sum() == pytest.approx(case["gen"][on, 2].sum(), abs=1e-2)


@pytest.mark.parametrize("version", range(30, 36))
def test_only_the_hours_values_change_and_they_are_solved(tmp_path, version):
    path, notes, _ = exported(tmp_path, grid(version))
    text, later = path.read_text("utf-8"), version >= 35
    new = [line for line in text.splitlines() if not line.endswith("/ W6 é")]
    v_at = 8 if version == 30 else 7
    for before, after in zip(grid(version).splitlines()[1:], new[1:], strict=True):
        pairs = enumerate(zip(before.split(","), after.split(","), strict=True))
        free = set()
        if "BÜS" in before and before[0] != "7":
            free = {3, v_at, v_at + 1}
        elif "170.0" in before and "'X'" not in before:
            free = {2, 3, 6, 14 + later}
        elif before.startswith("0.002"):
            free = {9, 10}
        elif re.match("[3-6],'.',1,1,1,", before):
            free = {*range(5, 11), 14, 15}
        assert {place for place, (a, b) in pairs if a != b} <= free, after
    assert new[0] == f"0, 100.0, {version}, 0, 1, 60.0 / Hour 0 of the case none solved by jaxdrsc"
    assert [record(text, f"{bus},'BÜS")[3] for bus in range(1, 8)] == list("1311124")
    generators = [line.split(",") for line in new if "170.0" in line]
    assert [g[14 + later] for g in generators] == list("01100")
    assert float(generators[2][2]) > 100 > float(generators[1][2]) > 40
    assert "W6 é (bus 6 '1')" in notes and "out of service: bus 3 'S'\n" in notes
    assert "keep their values: 7" in notes

    # The demand is 0.8 of the file's, and each part draws that at the solved voltage.
    v = float(record(text, "3,'BÜS")[v_at])
    drawn = np.array(record(text, "3,'B',")[5:11], dtype=float) * v ** np.repeat([0, 1, 2], 2)
    assert drawn == pytest.approx([8, 1.6, 16, 3.2, 24, -4.8]) and abs(v - 1) > 1e-3
    case = with_star(path, version)
    assert case["bus"][3, 2:4] == pytest.approx([32, 6.4])
    assert case["bus"][5, 2:4] == pytest.approx([0, 2.4])
    # PYPOWER knows only constant power, and no distributed generation.
    case["bus"][2, 2:4] = 88, 17.6
    if version >= 34:
        load = np.array(record(text, "5,'1',"))[[5, 6, 14, 15]].astype(float)
        assert load == pytest.approx([48, 9.6, 8, 1.6])
        case["bus"][4, 2:4] = 40, 8
    assert_solved(case)


def test_the_dyr_file_still_fits(cli, tmp_path):
    def drafted(network, name):
        words = "--dyr", EXAMPLES / "valley.dyr", "--out", tmp_path / name
        assert cli("init", network, *words)[0] == 0
        units = pd.read_csv(tmp_path / name / "units.csv").set_index("name").sort_index()
        return units.drop(columns=["v_set_pu", "in_service", "assumed"], errors="ignore")

    original = drafted(EXAMPLES / "valley.raw", "first")
    study = jaxdrsc.load_study(tmp_path / "first", {"schedule.hours": 1})
    jaxdrsc.write_results(jaxdrsc.schedule(study, "none"), tmp_path / "out")
    words = "export", tmp_path / "first", tmp_path / "out", "--hour", 0, "--to"
    for _ in range(2):
        code, said, _ = cli(*words, path := tmp_path / "hour.raw")
        assert code == 0 and "note" not in said
    assert_solved(powerio.parse(path).value.to_ppc())
    pd.testing.assert_frame_equal(drafted(path, "second"), original)
    assert original.inertia_s.dropna().tolist() == [4.5, 3.2, 5.5]
    for name in ("first", "second"):
        before = (network := tmp_path / name / "network.raw").read_bytes()
        code, _, errors = cli(*words, network)
        assert (code, "study's network" in errors, network.read_bytes()) == (2, True, before)


def test_an_export_that_became_the_network_is_not_overwritten(tmp_path):
    study = study_of(path := exported(tmp_path, grid())[0])
    schedule = jaxdrsc.schedule(study, "none")
    with pytest.raises(jaxdrsc.StudyError, match="is a study's network"):
        jaxdrsc.export(study, schedule, path, hour=0)
    again = jaxdrsc.export(study, schedule, tmp_path / "again.raw", hour=0).files[0]
    assert again.read_text("utf-8").count("by jaxdrsc") == again.read_text("utf-8").count("W6") == 1


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_the_encoding_and_line_ends_stay(tmp_path, encoding):
    path, notes, _ = exported(tmp_path, grid().replace("\n", "\r\n").encode(encoding))
    data = path.read_bytes()
    assert data.startswith(codecs.BOM_UTF8) == (encoding == "utf-8-sig")
    if encoding == "utf-16":
        assert "is in UTF-8" in notes and "'BÜS 1'" in data.decode()
    else:
        assert "\r\n1,'BÜS 1'" in data.decode(encoding) and data.count(b"\r") == data.count(b"\n")


def test_short_records_blanks_and_bare_names(tmp_path):
    text = grid().replace("5,'BÜS 5',110,1,1,1,1,1.0,0.0", "5 'a, b' 110 / it's short")
    text = text.replace("4,'BÜS 4',220,1,1,1,1,1.0,0.0", "4,OLD 4/B,220,,,,,,")
    text = text.replace("1,'1',10,0,90,-90,1.0,0,170.0,0,0.21,0,0,1.0,1,100,50,0,1,1.0", "1,'1',10")
    path, _, schedule = exported(tmp_path, text)
    lines, v = path.read_text("utf-8").splitlines(), schedule.voltages().set_index("bus").v_pu
    assert lines[7].startswith("5 'a, b' 110 1 1 1 1 ") and lines[7].endswith(" / it's short")
    assert lines[6].startswith("4,OLD 4/B,220,1,,,,")
    assert [float(lines[6].split(",")[7]), float(lines[7].split()[8])] == pytest.approx(v[[4, 5]])
    assert "1,'1',0,0,9999,-9999,1,0,100,0,1,0,0,1,0" in lines


@pytest.mark.parametrize("is_swing", [False, True])
def test_a_remote_set_point_is_the_voltage_there(tmp_path, is_swing):
    units = [UNITS[0] | ({} if is_swing else {"must_run": "yes"}), *UNITS[1:]]
    path, notes, _ = exported(tmp_path, grid(remote=3), units)
    text = path.read_text("utf-8")
    held = record(text, "2,'BÜS" if is_swing else "3,'BÜS")[7]
    assert record(text, "2,'A'")[6:8] == [held, "0" if is_swing else "3"]
    assert ("G2_A (bus 2 for bus 3)" in notes) == is_swing


def test_new_records_in_an_empty_section_and_for_an_area(tmp_path):
    (tmp_path / "own.raw").write_text(grid(has_generators=False), "utf-8")
    profiles = pd.DataFrame({"hour": [0], "demand_mw": [170], "wind": [0.5], "west": [10]})
    settings = {"schedule.demand_areas": {"west": [1]}}
    study = jaxdrsc.study_from_frames(tmp_path / "own.raw", pd.DataFrame(UNITS), profiles, settings)
    result = jaxdrsc.export(study, jaxdrsc.schedule(study, "none"), tmp_path / "a.raw", hour=0)
    case = with_star(result.files[0])
    assert case["gen"][:, 0].tolist() == [1, 2, 2, 6] and case["bus"][0, 2] == pytest.approx(10)
    assert any("bus 1 gets the new load '1'" in note for note in result.notes)
    case["bus"][2, 2:4] = 88, 17.6
    assert_solved(case)


def test_what_the_file_cannot_hold_is_noted(tmp_path):
    text = grid().replace("1.0,1,100,150,0", "1.0,1,100,20,0")
    text = text.replace("AREA DATA\n", "AREA DATA, BEGIN FACTS DATA\n'F',3,0,1\n0\n")
    _, notes, _ = exported(tmp_path, text)
    assert "finds another flow: G2_A" in notes and "the FACTS records are kept" in notes


def test_a_network_changed_in_python_gets_a_new_file(tmp_path):
    network = exported(tmp_path, grid())[2].study.network
    study = study_of(replace(network, x_pu=network.x_pu * 1.5))
    result = jaxdrsc.export(study, jaxdrsc.schedule(study, "none"), tmp_path / "a.raw", hour=0)
    assert result.files[0].read_text("utf-8").startswith("0, 100, 33, 0, 1, 60\n")
    assert "was changed after own.raw was read" in result.notes[0]
    assert_solved(powerio.parse(result.files[0]).value.to_ppc())


@pytest.mark.parametrize(
    ("units", "expected", "is_noted"),
    [
        ([("W1", "gfl", 30), ("G1", "sg", 80)], {1: 0}, False),
        ([("W1", "gfl", 30)], {}, False),
        ([("W1", "gfl", 80)], {0: 0}, False),
        ([("G1_2", "sg", 80), ("G1", "sg", 60)], {0: 1, 1: 0}, False),
        ([("small", "sg", 60), ("large", "sg", 80)], {0: 1, 1: 0}, True),
    ],
    ids=["farm beside", "farm in its place", "inverter by its model", "names", "renamed"],
)
def test_which_generator_a_unit_is(units, expected, is_noted):
    generators = [Generator(1, name, 0, mw, 0, 0, 100) for name, mw in (("1", 80), ("2", 60))]
    notes = []
    assert match_units([Unit(n, k, 1, mw) for n, k, mw in units], generators, notes) == expected
    assert bool(notes) == is_noted
