"""Tables as people save them give the same study as clean ones, or a message."""

import datetime
import re

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdrsc import StudyError, load_study
from jaxdrsc.inputs.numbers import parse_number
from tests.support.systems import PROFILES, UNITS, as_csv, changed, write_study

TABLES = {"units.csv": UNITS, "profiles.csv": PROFILES}
FORMS = {
    "semicolons": lambda rows: as_csv(rows, ";"),
    "tabs": lambda rows: as_csv(rows, "\t"),
    "decimal commas": lambda rows: as_csv(rows, ";").replace(".", ","),
    "quoted decimal commas": lambda rows: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', as_csv(rows)),
    "CRLF": lambda rows: as_csv(rows).replace("\n", "\r\n"),
    "CR": lambda rows: as_csv(rows).replace("\n", "\r"),
    "upper case": lambda rows: as_csv(
        [
            {k.upper(): v if k in ("name", "group") else str(v).upper() for k, v in row.items()}
            for row in rows
        ]
    ),
    "stray spaces": lambda rows: as_csv(rows).replace(",", " , "),
    "columns reversed": lambda rows: as_csv([dict(reversed(row.items())) for row in rows]),
    "an extra column": lambda rows: as_csv(
        [row | {"comment": "as built; see, also"} for row in rows]
    ),
    "empty rows": lambda rows: as_csv(rows).replace("\n", "\n\n,,,\n"),
    "a title": lambda rows: "Planning data, winter\n\n" + as_csv(rows),
    "yes": lambda rows: as_csv(rows).replace("true", "Yes"),
    "1": lambda rows: as_csv(rows).replace("true", "1"),
    "30.0 for a bus": lambda rows: as_csv(
        [{k: float(v) if k in ("bus", "hour") else v for k, v in row.items()} for row in rows]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_layouts(folder, small, form):
    for name, rows in TABLES.items():
        (folder / name).write_bytes(FORMS[form](rows).encode())
    assert load_study(folder).fingerprint == small.fingerprint


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_encodings_of_every_file(tmp_path, encoding):
    write_study(tmp_path, changed(B={"name": "Møre"}))
    clean = load_study(tmp_path)
    for path in tmp_path.iterdir():
        comment = {".m": "% réseau\n", ".toml": "# étude\n"}.get(path.suffix, "")
        path.write_bytes((path.read_text("utf-8") + comment).encode(encoding))
    study = load_study(tmp_path)
    assert study.fingerprint == clean.fingerprint
    assert any("Windows-1252" in note for note in study.notes) == (encoding == "cp1252")


def test_damaged_utf8_is_not_read_as_a_code_page(folder):
    (folder / "units.csv").write_bytes(as_csv(changed(B={"name": "Bîné-Teçsâ"})).encode() + b"\xeb")
    with pytest.raises(StudyError, match=r"units.csv: byte \d+ is not utf-8"):
        load_study(folder)


def test_a_study_file_pasted_from_a_page(folder, small):
    text = (folder / "study.toml").read_text().replace("= 1\n", '= "1"\n').replace(" ", "\u00a0")
    (folder / "study.toml").write_text(text, "utf-8")
    assert load_study(folder).fingerprint == small.fingerprint


def test_a_named_code_page(folder):
    (folder / "units.csv").write_bytes(as_csv(changed(B={"name": "Волга"})).encode("cp1251"))
    assert load_study(folder, {"encoding": "cp1251"}).units[1].name == "Волга"


def test_workbooks(folder, small):
    stamps = [row | {"hour": datetime.datetime(2030, 1, 31, row["hour"])} for row in PROFILES]
    book = openpyxl.Workbook()
    for rows in (UNITS, stamps):
        sheet, columns = book.create_sheet(), list(dict.fromkeys(k for row in rows for k in row))
        for cells in (["A title"], [], columns, *([row.get(c) for c in columns] for row in rows)):
            sheet.append(cells)
    book.save(folder / "data.xlsx")
    files = {"units": "data.xlsx", "profiles": "data.xlsx"}
    assert load_study(folder, files).fingerprint == small.fingerprint
    book.worksheets[1]["E4"] = "=10*3"
    book.save(folder / "data.xlsx")
    with pytest.raises(StudyError, match=r"p_min_mw '=10\*3' is not a number"):
        load_study(folder, files)


def test_optional_columns_may_be_absent(make):
    needed = ("name", "kind", "bus", "p_max_mw", "x_pu")
    study = make(units=[{k: v for k, v in unit.items() if k in needed} for unit in UNITS])
    assert study.groups == ("W4", "W5")
    assert (study.units[1].ramp_mw_per_h, study.units[1].p_min_mw) == (None, 0)


def with_hours(labels):
    return [row | {"hour": label} for row, label in zip(PROFILES, labels, strict=True)]


@pytest.mark.parametrize(
    "labels",
    [
        (1, 2, 3),
        ("2030-01-31 23:00", "2030-02-01 00:00", "2030-02-01 01:00"),
        ("31.01.2030 23:00", "01.02.2030 00:00", "01.02.2030 01:00"),
        ("2030-03-31T01:00+01:00", "2030-03-31T03:00+02:00", "2030-03-31T04:00+02:00"),
        ("23:00", "00:00", "01:00"),
    ],
)
def test_hours(make, small, labels):
    assert make(profiles=with_hours(labels)).fingerprint == small.fingerprint


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"units": changed(A={"p_max_mw": "1,500"})}, "'1,500' is ambiguous"),
        (
            {"units": changed(B={"must_rum": "yes"}, A={"must_rum": "yes"})[1:]},
            "misspelt 'must_run'",
        ),
        ({"units": changed(A={"marginal_cost": "NaN"})}, "marginal_cost 'NaN' is not a number"),
        ({"profiles": [PROFILES[0] | {"wind": 64}]}, "a capacity factor is 0 to 1"),
        ({"profiles": with_hours((0, 1, 3))}, "row 4: .* a gap"),
        ({"profiles": with_hours((0, 1, 1))}, "row 4: .* a repeat"),
        ({"profiles": with_hours(("00:00", "00:30", "01:00"))}, "a step of 0.5 hours"),
        ({"profiles": [PROFILES[0] | {"demand_mw": ""}]}, "demand_mw .* needs a number"),
    ],
)
def test_what_is_ambiguous_is_refused(make, parts, message):
    with pytest.raises(StudyError, match=message):
        make(**parts)


@given(st.floats(-1e9, 1e9), st.sampled_from(".,"))
def test_numbers_survive_either_decimal_mark(value, mark):
    assert parse_number(repr(value).replace(".", mark), {mark}, {mark}) == value
