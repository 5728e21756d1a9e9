import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.report.short_circuit import short_circuit_section
from jaxdrsc.results.explain import explained
from jaxdrsc.results.run import run_of
from jaxdrsc.schedules.short_circuit import short_circuit_tables
from tests.support.systems import matpower

# A chain: the machine behind 0.1, then 0.15 to bus 2 and 0.25 more to bus 3.
NETWORK = matpower({1: 100, 2: 0, 3: 0}, [(1, 2, 0.15, 0, 0, 0, 1), (2, 3, 0.25, 0, 0, 0, 1)])
UNITS = [
    {
        "name": "G",
        "kind": "sg",
        "bus": 1,
        "p_max_mw": 900,
        "x_pu": 0.1,
        "marginal_cost": 9,
        "must_run": "yes",
    },
    *(
        {"name": name, "kind": "gfl", "bus": bus, "p_max_mw": mw, "profile": "wind"}
        for name, bus, mw in [("A", 2, 200), ("B", 3, 99), ("C", 3, 1)]
    ),
]


@pytest.fixture
def schedule(make):
    profiles = [
        {"hour": hour, "demand_mw": 500, "wind": wind} for hour, wind in enumerate((0.5, 0))
    ]
    return jaxdrsc.schedule(
        make(
            {"schedule.hours": 2, "stability.limit": 3},
            units=UNITS,
            network=NETWORK,
            profiles=profiles,
        ),
        "none",
    )


def test_the_figures_of_a_chain(schedule):
    plants, areas = short_circuit_tables(schedule.audit, schedule.weak_spots())
    assert plants.fault_level_mva.tolist() == pytest.approx([400, 200, 200] * 2)
    assert plants.scr.tolist() == pytest.approx([2] * 6)
    assert plants.scr_at_output.tolist() == pytest.approx([4] * 3 + [np.nan] * 3, nan_ok=True)
    assert areas.plants.tolist() == ["A, B, C"] * 2
    weighted = (400 * 200 + 200 * 100) / 300**2
    assert areas.wscr.tolist() == pytest.approx([weighted] * 2)
    assert areas.wscr_at_output.tolist() == pytest.approx([2 * weighted, np.nan], nan_ok=True)
    assert short_circuit_section(explained(run_of(schedule))[schedule.case])["areas"][1] == (
        "1",
        "A, B, C",
        "300",
        "0",
        "1.11",
        "2.22",
    )


@pytest.mark.parametrize("limit", [3, 1])
def test_they_are_in_the_files_and_the_report(schedule, tmp_path, limit):
    study = schedule.study.with_settings({"stability.limit": limit})
    jaxdrsc.write_results(jaxdrsc.schedule(study, "none"), tmp_path / "out")
    tables, page = (
        jaxdrsc.load_results(tmp_path / "out")["none"].tables,
        (tmp_path / "out/report.html").read_text(),
    )
    assert tables["scr"].scr.tolist() == pytest.approx([2] * 6)
    assert "<td>400</td>" in page
    assert ("weighted_scr" in tables, "<td>1.11</td>" in page) == (limit == 3,) * 2
