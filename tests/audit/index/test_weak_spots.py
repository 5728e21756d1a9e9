import jax.numpy as jnp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.audit.index.weak_spots import find_weak_spots
from jaxdrsc.report.weak_spots import weak_spot_lines
from jaxdrsc.study.record import hourly_record
from tests.audit.grids import DEMAND_MW, output_mw, star
from tests.support import oracles
from tests.support.outaged import index_after, ragged
from tests.support.systems import changed, hours

TIGHT_MW = float(output_mw(np.sqrt(19), 0.05))


def examined(study, farm_mw):
    farm_mw = np.array(farm_mw, dtype=float)
    idle = np.zeros((len(farm_mw), len(study.sources) - 1))
    power = np.column_stack([DEMAND_MW - farm_mw.sum(axis=1), idle, farm_mw])
    record = hourly_record(study, np.ones(power.shape, dtype=int), power)
    return find_weak_spots(study, record, np.arange(len(power)))


@pytest.mark.parametrize("index", ["gscr", "scr", "own"])
def test_identical_sites_are_separate_spots_with_their_own_hours(make, index):
    grid = star([0.05] * 3) | {"profiles": hours([DEMAND_MW] * 3, [1] * 3)}
    study = make({"stability.index": "scr" if index == "scr" else "gscr"}, **grid)
    if index == "own":
        study = study.with_index(lambda u, mw, p: jnp.min(100 * (u[1:] / p[1:] + 0.5) / mw))
    found = examined(study, [[TIGHT_MW, TIGHT_MW, 50], [TIGHT_MW, 50, 50], [50, 50, 50]])
    assert [([p.name for p in spot.plants], spot.hours) for spot in found.modes] == [
        (["W2"], (0, 1)),
        (["W3"], (0,)),
    ]
    plant = found.modes[0].plants[0]
    assert found.modes[0].least_index == pytest.approx(2, rel=1e-3)
    assert plant.participation == pytest.approx(1, abs=1e-3)
    assert (plant.available_mwh, plant.curtailed_mwh) == pytest.approx((800, 800 - 2 * TIGHT_MW))


def test_participation_is_the_elasticity_of_gscr_and_a_curtailed_plant_is_listed(make):
    study = make({"uncertainty.cv": 0.0, "stability.limit": 9}, profiles=hours([300], [1]))

    def plants(farm_mw):
        record = hourly_record(study, np.ones((1, 5), dtype=int), np.array([[0, 0, 0, *farm_mw]]))
        return {p.name: p for p in find_weak_spots(study, record, [0]).modes[0].plants}

    power, mean = np.array([150.0, 90]), study.uncertainty.mean
    slope = oracles.differences(lambda mw: np.log(oracles.gscr(study, [1] * 3, mw, mean)), power)
    assert [plants(power)[name].participation for name in ("W4", "W5")] == pytest.approx(
        -slope * power
    )
    stopped = plants([150.0, 0])["W5"]
    assert (stopped.participation < 1e-6, stopped.participation_uncurtailed > 0.1) == (True, True)
    assert stopped.curtailed_mwh == pytest.approx(130)


@pytest.mark.parametrize(
    ("farm_mw", "settings", "expected"),
    [
        ([TIGHT_MW, 10], {}, [("G2", (0,), 70)]),
        ([10, 10], {}, []),
        ([399, 10], {}, []),
        ([TIGHT_MW, 10], {"schedule.reserve_mw": 1e4 - DEMAND_MW + TIGHT_MW + 11.5}, []),
    ],
    ids=["needed", "spare", "unstable with it too", "holds reserve"],
)
def test_a_machine_runs_only_for_stability(make, farm_mw, settings, expected):
    grid = star([0.05] * 2)
    optional = {"must_run": "false", "no_load_cost": 70}
    study = make(settings, **grid | {"units": changed(grid["units"], G2=optional, G3=optional)})
    machines = examined(study, [farm_mw]).stability_machines
    assert [(m.name, m.hours, m.extra_cost) for m in machines] == expected


@pytest.mark.parametrize(
    ("curtailed_mw", "expected"),
    [
        (0, {}),
        (6, {"G3": 400 - 4 * 50}),
        (15, {"G3": 400, "G4": 300 - 5 * 50}),
        (30, {"G3": 400, "G4": 300, "G2": 200}),
    ],
)
def test_curtailed_wind_replaces_only_as_many_machines_as_it_can(make, curtailed_mw, expected):
    """The limit needs all three machines. Each gives 10 MW for less than the hub's 50 per MWh."""
    grid, fixed = star([0.05] * 3), {"must_run": "false", "p_min_mw": 10, "p_max_mw": 10}
    prices = {"G2": 20, "G3": 40, "G4": 30}
    own = {name: fixed | {"marginal_cost": price} for name, price in prices.items()}
    own |= {f"W{bus}": {"p_max_mw": TIGHT_MW + curtailed_mw / 3} for bus in (2, 3, 4)}
    study = make(**grid | {"units": changed(grid["units"], **own)})
    power = np.array([[DEMAND_MW - 30 - 3 * TIGHT_MW, 10, 10, 10, *[TIGHT_MW] * 3]])
    record = hourly_record(study, np.ones(power.shape, dtype=int), power)
    machines = find_weak_spots(study, record, np.arange(1)).stability_machines
    assert {m.name: m.extra_cost for m in machines} == pytest.approx(expected)


@pytest.mark.parametrize("index", ["gscr", "scr"])
@pytest.mark.parametrize("largest_dense", [120, 0])
def test_spots_and_machines_that_only_an_outage_shows(make, monkeypatch, index, largest_dense):
    """Each spoke has a second machine. With only one, W3 is 20% clear of its limit."""
    monkeypatch.setattr("jaxdrsc.stability.worst_point.backends.LARGE", largest_dense)
    grid = star([0.05] * 4)
    spare = {"must_run": "false", "no_load_cost": 70}
    twins = [unit | spare | {"name": f"T{unit['bus']}"} for unit in grid["units"][1:5]]
    grid["units"][5:5] = twins
    study, farm_mw = (
        make({"stability.index": index}, **grid),
        [[TIGHT_MW, TIGHT_MW / 1.2, TIGHT_MW, 10]],
    )
    assert (examined(study, farm_mw).modes, examined(study, farm_mw).stability_machines) == ((), ())
    found = examined(study.with_settings({"security.outages": ["G2", "G3", "G4", "G5"]}), farm_mw)
    spots = sorted((spot.outage, [p.name for p in spot.plants]) for spot in found.modes)
    assert spots == [("G2", ["W2"]), ("G4", ["W4"])]
    assert found.modes[0].least_index == pytest.approx(2, rel=1e-3)
    assert {m.name: m.outage for m in found.stability_machines} == {
        f"T{b}": f"G{b}" for b in (2, 3, 4)
    }


def test_the_report_names_the_outage(make):
    study = make({"security.outages": "all"}, **ragged(0))
    found = jaxdrsc.schedule(study, "exact")
    spot, hour = found.weak_spots().modes[0], found.audit.worst_hour
    outage = next(outage for outage in study.outages if outage.name == spot.outage)
    point = found.online[hour, :4], found.power_mw[hour, 4:], study.uncertainty.mean
    assert spot.least_index < index_after(study, outage, *point) < 1.25 * spot.least_index
    assert f"after the outage of {spot.outage}" in weak_spot_lines(found)[0]
