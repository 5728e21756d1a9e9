import pytest


def read(make, form, step_min, start_min=0):
    def clock(minutes):
        return f"{minutes // 60 % 24:02}:{minutes % 60:02}"

    starts = range(start_min, start_min + 240, step_min)
    rows = [
        {
            "time": form.format(clock(at), clock(at + step_min), day=1 + at // 1440),
            "demand_mw": 100 + (at - start_min) // 60,
            "wind": 0.5,
        }
        for at in starts
    ]
    return make({"schedule.hours": 4}, profiles=rows).profiles


@pytest.mark.parametrize("step_min", [15, 30, 60])
@pytest.mark.parametrize(
    "form",
    [
        "{}-{}",
        "{} – {}",
        "{} to {}",
        "2030-01-0{day} {}-{}",
        "2030-01-0{day} {} - 2030-01-0{day} {} (CET)",
    ],
)
def test_a_range_counts_from_its_start(make, form, step_min):
    profiles = read(make, form, step_min)
    assert profiles.demand_mw.tolist() == [100, 101, 102, 103]
    assert "day" not in form or str(profiles.times[1]) == "2030-01-01T01:00"


def test_ranges_run_past_midnight(make):
    assert read(make, "2030-01-0{day} {}-{}", 30, 22 * 60).demand_mw.tolist() == [
        100,
        101,
        102,
        103,
    ]


def test_an_offset_is_no_range(make):
    clocks = ("00:00-05:00", "01:00-05:00", "03:00-04:00", "04:00-04:00")
    rows = [{"time": f"2030-03-10 {clock}", "demand_mw": 100, "wind": 0.5} for clock in clocks]
    assert len(make({"schedule.hours": 4}, profiles=rows).profiles.demand_mw) == 4
