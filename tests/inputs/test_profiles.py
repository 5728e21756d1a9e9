from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc import StudyError, study_from_frames
from tests.support.systems import PROFILES, UNITS, changed, hours

START, SERIAL_ORIGIN = datetime(2028, 2, 28), datetime(1899, 12, 30)
STYLES = {
    "month names": lambda t: {"hour": f"{t:%d-%b-%y %H:%M}"},
    "in words": lambda t: {"Timestamp": f"{t:%A, %B %d, %Y %I:%M %p}"},
    "no year": lambda t: {"hour": f"{t:%b %d %H:%M}"},
    "a bare midnight": lambda t: {"hour": f"{t:%m/%d/%Y %H:%M}".removesuffix(" 00:00")},
    "serial days": lambda t: {"hour": round((t - SERIAL_ORIGIN) / timedelta(days=1), 5)},
    "date and time": lambda t: {"Date": f"{t:%d.%m.%Y}", "Time": f"{t:%H:%M}"},
    "parts": lambda t: {
        "Year": t.year,
        "Month": t.month,
        "Day": t.day,
        "Hour": t.hour,
        "Minute": t.minute,
    },
    "with a zone": lambda t: {"snapshot": f"{t:%Y-%m-%dT%H:%M:%S}.000-05:00"},
}
HOURLY = {
    "24:00": lambda t: {"hour": f"{t:%Y-%m-%d} {t.hour + 1:02}:00"},
    "hours 1 to 24": lambda t: {"date": f"{t:%m/%d/%Y}", "hour": t.hour + 1},
    "hour ending": lambda t: {"date": (t - SERIAL_ORIGIN).days, "Hour Ending": f"{t.hour + 1}:00"},
    "periods": lambda t: {"Year": t.year, "Month": f"{t:%b}", "Day": t.day, "Period": t.hour + 1},
    "compact": lambda t: {"hour": f"{t:%Y%m%dT%H}"},
}


def series(style, minutes=60, days=3):
    stamps = [START + timedelta(minutes=m) for m in range(0, days * 24 * 60, minutes)]
    return [style(t) | {"demand_mw": 100 + i, "wind": i % 2} for i, t in enumerate(stamps)]


@pytest.mark.parametrize("style", [*STYLES, *HOURLY])
def test_hours_across_a_leap_day(make, style):
    rows = series((STYLES | HOURLY)[style])
    assert make(profiles=rows).profiles.demand_mw.tolist() == list(range(100, 172))
    with pytest.raises(StudyError, match=r"row 32: .* a gap"):
        make(profiles=rows[:30] + rows[31:])


@pytest.mark.parametrize("minutes", [5, 15, 30])
@pytest.mark.parametrize("style", [*STYLES, "periods"])
def test_short_steps_are_averaged(make, style, minutes):
    def periods(t):
        return {"date": t.date(), "period": (t.hour * 60 + t.minute) // minutes + 1}

    study, count = make(profiles=series(STYLES.get(style, periods), minutes, 1)), 60 // minutes
    assert study.profiles.demand_mw == pytest.approx(100 + (count - 1) / 2 + count * np.arange(24))
    assert study.profiles.factors["wind"].tolist() == [0.5] * 24
    assert f"steps of {minutes} minutes are averaged" in study.notes[-1]


def test_a_lost_day_is_refused_or_noted(make):
    rows = series(HOURLY["hours 1 to 24"])
    with pytest.raises(StudyError, match="row 26: "):
        make(profiles=rows[:24] + rows[48:])
    rows = series(STYLES["date and time"])
    assert "dates do not run on" in make(profiles=rows[:24] + rows[48:]).notes[-1]


def test_serial_dates_a_day_apart_are_not_hours(make):
    with pytest.raises(StudyError, match="a gap"):
        make(profiles=[{"date": 47000 + day, "demand_mw": 100, "wind": 1} for day in range(3)])


def test_hours_that_count_on_beside_one_date(make):
    rows = [row | {"date": "2030-01-05"} for row in hours([100] * 48, [1] * 48)]
    assert make(profiles=rows).hours == 48


def test_a_frame_with_an_index_of_times(folder):
    frame = pd.DataFrame(hours([100, 200], [0, 1])).drop(columns="hour")
    frame.index = pd.date_range("2030-03-31", periods=2, freq="30min", tz="UTC", name="snapshot")
    study = study_from_frames(folder / "grid.m", pd.DataFrame(UNITS), frame)
    assert study.profiles.demand_mw.tolist() == [150]


@pytest.mark.parametrize("setting", [True, ["Wind"]])
def test_a_profile_in_megawatts(make, setting):
    rows = hours([200, 200], [300, 75])
    assert make({"profiles_in_mw": setting}, profiles=rows).profiles.factors["wind"].tolist() == [
        1,
        0.25,
    ]
    with pytest.raises(StudyError, match="set profiles_in_mw"):
        make(profiles=rows)
    with pytest.raises(StudyError, match=r"wind is 301; .* 0 to 300"):
        make({"profiles_in_mw": setting}, profiles=hours([200], [301]))


def test_round_off_is_clipped_and_more_is_refused(make):
    study = make(profiles=hours([200, 200], [1 + 2e-16, -1e-12]))
    assert study.profiles.factors["wind"].tolist() == [1, 0]
    with pytest.raises(StudyError, match=r"wind is 1\.00001;"):
        make(profiles=hours([200], [1.00001]))


def test_a_spare_profile_is_named_when_a_farm_has_none(make):
    study = make(units=changed(W5={"profile": "", "group": ""}), profiles=PROFILES)
    assert "the profile sun" in study.notes[0] and "W5" in study.notes[0]


def with_profiles(folder, text):
    (folder / "profiles.csv").write_text(text)
    return jaxdrsc.load_study(folder)


def test_energy_in_quarter_hours_is_four_times_the_power(folder):
    rows = "".join(f"00:{minute:02},25,15\n" for minute in (0, 15, 30, 45))
    profiles = with_profiles(folder, f"hour,demand_mw,wind\n,MWh,MWh\n{rows}").profiles
    np.testing.assert_allclose([profiles.demand_mw, profiles.factors["wind"]], [[100], [0.2]])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("hour;demand_mw;wind\n0;1.200;1\n1;980;0\n", "if it marks thousands, write 1200"),
        ("settlement_period,demand_mw,wind\n1,5,1\n2,5,0\n", "the periods are taken as hours"),
    ],
)
def test_a_doubtful_reading_is_noted(folder, text, note):
    assert any(note in line for line in with_profiles(folder, text).notes)


@pytest.mark.parametrize(
    ("header", "cells", "first"),
    [
        ("hour_ending", ("2030-01-01 01:00", "2030-01-01 02:00"), "2030-01-01T00:00"),
        ("date,hour_ending", ("2030-01-01,01:00", "2030-01-01,02:00"), "2030-01-01T00:00"),
        ("hour", ("1/13/99 00:00", "1/13/99 01:00"), "1999-01-13T00:00"),
    ],
)
def test_the_first_timestamp(folder, header, cells, first):
    rows = "".join(f"{cell},5,1\n" for cell in cells)
    assert str(with_profiles(folder, f"{header},demand_mw,wind\n{rows}").profiles.times[0]) == first
