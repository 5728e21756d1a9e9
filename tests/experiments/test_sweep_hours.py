"""A sweep's hours, its varied tables, and the variations that it refuses."""

from collections import Counter

import pandas as pd
import pytest

import jaxdrsc
from tests.support.systems import UNITS, as_csv, hours, write_study


def test_the_hours_are_those_of_each_schedule(make, tmp_path):
    profiles = hours([290, 330, 270, 280], [0.9, 0.15, 0.75, 0.8])
    study = make({"stability.limit": 3, "schedule.hours": 2}, profiles=profiles)
    jaxdrsc.sweep(study, {"schedule.start": [0, 2]}, ["none", "exact"], out=tmp_path)
    table = pd.read_csv(tmp_path / "sweep_hours.csv").fillna({"stability_machines": ""})
    free, held = (table[table.case == case] for case in ("none", "exact"))
    assert ((free.shortfall_mva > 0) == (free["index"] < 3)).all() and free.shortfall_mva.any()
    assert len(held) == 4 and not held.shortfall_mva.any() and not free.stability_machines.any()
    last = jaxdrsc.schedule(study.with_settings({"schedule.start": 2}), "exact")
    hourly = last.hourly()
    assert held["index"].tolist()[2:] == pytest.approx(hourly["index"].tolist())
    curtailed = hourly.wind_available_mw - hourly.wind_mw
    assert held.curtailed_mw.tolist()[2:] == pytest.approx(curtailed.tolist(), abs=1e-2)
    counts = pd.read_csv(tmp_path / "sweep_must_run.csv").set_index("machine").must_run_hours
    assert counts.to_dict() == Counter(" ".join(held.stability_machines).replace(";", "").split())
    assert all(
        f'id="sweep_{name}"' in (tmp_path / "sweep.html").read_text("utf-8")
        for name in ("duration", "days", "must_run")
    )


@pytest.mark.parametrize(
    ("key", "value"), [("schedule.window_h", "2"), ("rules.non_synchronous_share", "0.5")]
)
def test_a_setting_that_is_varied_to_none_keeps_its_points(tmp_path, cli, key, value):
    folder = write_study(tmp_path / "grid", profiles=hours([290] * 6, [0.9, 0.2, 0.8] * 2))
    words = "--vary", "schedule.start=0,3", "--vary", f"{key}={value},none", "--case", "none"
    words += "--set", "schedule.hours=3", "--workers", 1, "--out", tmp_path
    code, text, _ = cli("sweep", folder, *words)
    points, months, duration = (
        pd.read_csv(tmp_path / f"sweep{name}.csv") for name in ("", "_months", "_duration")
    )
    unset = months[months[key] == "none"]
    assert code == 0 and months.periods.tolist() == [2, 2] and duration.hours.tolist() == [6, 6]
    assert unset.cost.item() == pytest.approx(3 * points.cost_per_h[points[key].isna()].sum())
    for shown in (" ".join(text.split()), (tmp_path / "sweep.html").read_text("utf-8")):
        assert ("speak of each window alone" in shown) == (key == "schedule.window_h")


def test_fleets_are_compared_under_the_same_settings(make, tmp_path, cli):
    folder = write_study(tmp_path / "grid")
    fleet = [*UNITS, {"name": "SC", "kind": "sg", "bus": 4, "p_max_mw": 0, "x_pu": 0.4}]
    (folder / "more.csv").write_text(as_csv(fleet))
    words = "--case", "exact", "--set", "stability.limit=3", "--out", tmp_path, "--workers", 1
    assert cli("sweep", folder, "--vary", "units=units.csv,more.csv,lost.csv", *words)[0] == 1
    table = pd.read_csv(tmp_path / "sweep.csv")
    alone = [
        jaxdrsc.schedule(make({"stability.limit": 3}, units=u), "exact") for u in (UNITS, fleet)
    ]
    assert table.cost_per_h[:2].tolist() == pytest.approx([one.cost_per_h for one in alone], 2e-4)
    assert table.cost_per_h[0] > table.cost_per_h[1] and "lost.csv" in table.error[2]


@pytest.mark.parametrize(
    ("vary", "why"),
    [
        ({"strength.condenser_mva": [100, 200]}, "only a run's advice"),
        ({"security.limit": [1.5, 2]}, "without security.outages"),
        ({"schedule.step_h": [1, 2]}, "without schedule.window_h"),
        ({"stability.margin": [0.1, 0.2]}, "only the case margin"),
    ],
)
def test_a_variation_that_changes_nothing_is_refused(make, vary, why):
    with pytest.raises(jaxdrsc.StudyError, match=f"would change nothing.*{why}"):
        jaxdrsc.sweep(make(), vary, "exact")


def test_a_setting_that_counts_at_some_points_is_varied(make):
    vary = {"security.limit": [1.0, 2.0], "security.outages": ["none", "sources"]}
    assert jaxdrsc.sweep(make(), vary, "exact").cost_per_h.round().nunique() > 1
