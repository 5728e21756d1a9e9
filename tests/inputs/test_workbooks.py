import datetime
import zipfile

import openpyxl
import pytest

from jaxdrsc import StudyError, load_study
from jaxdrsc.inputs.tables import read_table
from tests.support.systems import UNITS

COLUMNS = list(dict.fromkeys(key for unit in UNITS for key in unit))
FILES = {"units": "units.xlsx"}


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Fleet")
    for cells in (["A title"], COLUMNS, *([unit.get(c) for c in COLUMNS] for unit in UNITS)):
        sheet.append(cells)
    return book


def rewrite(path, *changes):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            for old, new in changes:
                data = data.replace(old, new)
            archive.writestr(name, data)


def test_a_merged_value_holds_for_its_range_and_the_sheet_is_named(book, folder, small):
    for cells in ("A1:E1", "B3:B5", "N6:N7", "O6:O7"):
        book["Fleet"].merge_cells(cells)
    book.save(folder / "units.xlsx")
    study = load_study(folder, FILES)
    assert study.fingerprint == small.fingerprint
    assert ("sheet 'Fleet', one of 2" in study.notes[0], "3 merged" in study.notes[1]) == (
        True,
        True,
    )


@pytest.mark.parametrize("cell", ["H4", "N6"])
def test_a_formulas_placeholder_is_refused(book, folder, cell):
    book["Fleet"][cell] = "=5*7"
    book.save(folder / "units.xlsx")
    rewrite(folder / "units.xlsx", (b"<v />", b"<v>0</v>"), (b"<v></v>", b"<v>0</v>"))
    with pytest.raises(StudyError, match=r"row \d: .* never calculated; open the workbook"):
        load_study(folder, FILES)


def test_a_calculated_zero_is_read(book, folder):
    book["Fleet"]["H4"] = "=5*0"
    book.calculation.fullCalcOnLoad = False
    book.save(folder / "units.xlsx")
    rewrite(folder / "units.xlsx", (b"<v />", b"<v>0</v>"), (b"<v></v>", b"<v>0</v>"))
    assert load_study(folder, FILES).units[1].marginal_cost == 0


def test_times_and_percentages_as_a_workbook_stores_them(folder):
    book = openpyxl.Workbook()
    first, second = datetime.date(2030, 1, 5), datetime.date(2030, 1, 6)
    for cells in (
        ["date", "time", "demand_mw", "wind"],
        [None, None, "MW", "%"],
        [first, datetime.time(23), 100, 0.5],
        [first, datetime.timedelta(hours=24), 100, 40],
        [second, datetime.time(1), 100, 30],
    ):
        book.active.append(cells)
    book.active["D3"].number_format = "0%"
    book.save(folder / "hours.xlsx")
    study = load_study(folder, {"profiles": "hours.xlsx"})
    assert study.profiles.factors["wind"].tolist() == [0.5, 0.4, 0.3]
    assert not any("dates" in note for note in study.notes)


@pytest.mark.parametrize(
    ("value", "style"), [(0.008, "0.0%"), (0.8, '0.0" %"'), (0.8, r"0.0\%"), (0.8, "0.0_%")]
)
def test_a_percent_sign_counts_as_the_sheet_shows_it(tmp_path, value, style):
    book = openpyxl.Workbook()
    for cells in (["hour", "demand_mw", "wind"], [None, "MW", "%"], [0, 100, value]):
        book.active.append(cells)
    book.active["C3"].number_format = style
    book.save(tmp_path / "p.xlsx")
    assert read_table(tmp_path / "p.xlsx", ["hour"], []).number(3, "wind") == pytest.approx(0.008)
