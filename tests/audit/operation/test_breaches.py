import numpy as np
import pytest

from jaxdrsc.audit.operation.breaches import find_breaches
from jaxdrsc.audit.operation.costs import operating_cost
from jaxdrsc.study.record import hourly_record
from tests.support.systems import UNITS, changed, rated

# Units A, B, C, W4 and W5, against demands of 290, 330 and 270 MW.
POWER = np.array([[140, 0, 0, 85, 65], [220, 50, 30, 17, 13], [155, 25, 0, 51, 39]], dtype=float)


def record(study, **cells):
    power = POWER.copy()
    for name, value in cells.items():
        power[int(name[-1]), ["A", "B", "C", "W4_", "W5_"].index(name[:-1])] = value
    return hourly_record(study, (power > 0).astype(int), power)


def test_a_sound_schedule_and_its_cost(small):
    assert find_breaches(small, record(small)) == ()
    by_hand = 3 * 100 + 2 * 150 + 60 + 20 * 515 + 35 * 75 + 60 * 30 + 200
    assert operating_cost(small, record(small)) == pytest.approx(by_hand / 3)
    short = operating_cost(small, record(small, A0=130))
    assert short == pytest.approx((by_hand + 10 * (10_000 - 20)) / 3)


@pytest.mark.parametrize(
    ("cells", "settings", "parts", "expected"),
    [
        ({"A0": 141}, {}, {}, (0, "balance")),
        ({"A1": 221, "C1": 29}, {}, {}, (1, "output")),
        ({"B2": 24}, {}, {}, (2, "output")),
        ({"W4_1": 34, "W5_1": 26, "A1": 190}, {}, {}, (1, "output")),
        ({"A0": 0}, {}, {}, (0, "must-run")),
        ({"B2": 0}, {}, {}, (2, "minimum up time")),
        ({"B1": 51, "C1": 29}, {}, {}, (1, "ramp")),
        ({"B2": 101, "A2": 50}, {}, {}, (2, "ramp")),
        ({"W4_0": 80}, {}, {}, (0, "group")),
        ({}, {"schedule.reserve_mw": 81}, {}, (0, "reserve")),
        ({}, {"schedule.line_limits": True}, {"network": rated({(1, 2): 140})}, (1, "line limit")),
        ({}, {}, {"units": changed(B={"initial_h": 5})}, (1, "minimum down time")),
        (
            {},
            {},
            {"units": changed(B={"initial_h": -5, "startup_time_h": 2})},
            (1, "start-up time"),
        ),
        (
            {},
            {},
            {"units": changed(B={"initial_h": 5, "initial_mw": 60, "min_down_h": 1})},
            (0, "ramp"),
        ),
    ],
)
def test_each_breach_is_found_alone(make, cells, settings, parts, expected):
    study = make(settings, **parts)
    assert {breach[:2] for breach in find_breaches(study, record(study, **cells))} == {expected}


def test_an_idle_store_gains_no_energy_from_the_tolerance(make):
    store = {
        "name": "S",
        "kind": "gfl",
        "bus": 5,
        "p_max_mw": 50,
        "energy_mwh": 10,
        "initial_mwh": 0,
    }
    profiles = [{"hour": h, "demand_mw": 100, "wind": 0} for h in range(600)]
    study = make(units=[UNITS[0], store], profiles=profiles)
    power = np.tile([100.0, 0.0], (600, 1))
    power[-1] = 96, 4
    breaches = find_breaches(study, hourly_record(study, np.ones((600, 2), dtype=int), power))
    assert [breach[:2] for breach in breaches] == [(599, "storage")]
