import pandas as pd
import pytest

import jaxdrsc
from tests.support.systems import PROFILES

TIMES = pd.date_range("2030-01-30", periods=72, freq="h")


def rows(label=lambda t: {"hour": f"{t:%Y-%m-%d %H:%M}"}):
    return [label(t) | {"demand_mw": 200 + i, "wind": 0.9} for i, t in enumerate(TIMES)]


@pytest.mark.parametrize(
    "label",
    [
        lambda t: {"hour": f"{t:%d.%m.%Y %H:%M}"},
        lambda t: {"hour": f"{t:%Y-%m-%dT%H:%M}+05:30"},
        lambda t: {"hour": round((t - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1), 6)},
        lambda t: {"date": f"{t:%Y-%m-%d}", "hour": t.hour},
        lambda t: {"year": t.year, "month": t.month, "day": t.day, "period": t.hour + 1},
    ],
)
def test_a_date_picks_its_row(make, label):
    study = make({"schedule.start": "2030-01-31", "schedule.hours": 2}, profiles=rows(label))
    assert study.profiles.demand_mw.tolist() == [224, 225]
    later = study.with_settings({"schedule.start": "2030-02-01 06:00"})
    assert later.profiles.demand_mw.tolist() == [254, 255]
    assert len(later.with_settings({"schedule.start": None}).profiles.demand_mw) == 72


@pytest.mark.parametrize("rolling", [{}, {"schedule.window_h": 3}])
def test_a_start_equals_a_table_without_the_earlier_rows(make, rolling):
    settings = {"schedule.hours": 2} | rolling
    started = make(settings | {"schedule.start": 30}, profiles=rows())
    found, plain = (
        jaxdrsc.schedule(s, "none") for s in (started, make(settings, profiles=rows()[30:]))
    )
    assert len(started.profiles.demand_mw) == (4 if rolling else 2)
    assert found.cost_per_h == pytest.approx(plain.cost_per_h)
    assert found.hourly().timestamp.tolist() == list(TIMES[30:32])
    assert jaxdrsc.audit_schedule(started, found.to_frame()).breaches == ()
    with pytest.raises(jaxdrsc.StudyError, match="starts at 2030-01-31 06:00"):
        jaxdrsc.audit_schedule(started.with_settings({"schedule.start": 0}), found.to_frame())


@pytest.mark.parametrize(
    ("start", "profiles", "message"),
    [
        (72, rows(), "have hours 0 to 71"),
        (71, rows(), r"have 1 hour\(s\) from"),
        ("2030-03-01", rows(), "run from 2030-01-30 00:00 to 2030-02-01 23:00"),
        ("soon", rows(), "should be the number of an hour"),
        ("2030-01-30", PROFILES, "no dates"),
        ("2030-01-02", rows(lambda t: {"hour": f"01/02/2030 {t:%H:%M}"})[:9], "no dates"),
    ],
)
def test_a_start_that_is_not_there_is_refused(make, start, profiles, message):
    with pytest.raises(jaxdrsc.StudyError, match=message):
        make({"schedule.start": start, "schedule.hours": 2}, profiles=profiles)


def test_a_sweep_over_days_sums_months_and_plants_and_resumes(make, tmp_path):
    study, cases = make({"schedule.hours": 2}, profiles=rows()), ("none", "exact-nominal")
    study, said = study.with_settings({"stability.limit": 3}), []
    jaxdrsc.sweep(study, {"schedule.start": ["2030-01-30"]}, cases, out=tmp_path)
    days = {"schedule.start": "2030-01-30..2030-02-01"}
    jaxdrsc.sweep(study, days, cases, out=tmp_path, progress=said.append)
    assert said[0] == "sweep: 4 of 6 points to solve"
    free, held = (
        [jaxdrsc.schedule(study.with_settings({"schedule.start": h}), case) for h in (0, 24, 48)]
        for case in cases
    )
    extra = [2 * (b.cost_per_h - a.cost_per_h) for a, b in zip(free, held, strict=True)]
    months = pd.read_csv(tmp_path / "sweep_months.csv").query("case != 'none'")
    assert (months.month.tolist(), min(extra) > 0) == (["2030-01", "2030-02"], True)
    assert months.stability_cost.tolist() == pytest.approx([extra[0] + extra[1], extra[2]])
    plants = pd.read_csv(tmp_path / "sweep_plants.csv").set_index(["plant", "case"])
    spilt = sum((0.9 * 170 - found.power_mw[:, 3]).sum() for found in held)
    assert plants.curtailed_mwh["W4", cases[1]] == pytest.approx(spilt, abs=0.01)
