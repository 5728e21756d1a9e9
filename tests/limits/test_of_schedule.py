import itertools

import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc import StudyError
from jaxdrsc.limits.of_schedule import MARGIN
from jaxdrsc.limits.selection import selected
from jaxdrsc.limits.table import read_limits
from jaxdrsc.study.outages import INTACT
from tests.support.outaged import index_after, ragged
from tests.support.systems import matpower


@pytest.mark.parametrize("has_multipliers", [True, False])
def test_one_farm_behind_one_machine_has_the_limit_of_the_closed_form(
    make, monkeypatch, has_multipliers
):
    if not has_multipliers:
        monkeypatch.setattr("jaxdrsc.scheduling.held.marginals.MOST_NODES", 0)
        monkeypatch.setattr("jaxdrsc.limits.of_schedule._PASSES", 0)
    units = [
        {"name": "G", "kind": "sg", "bus": 1, "p_max_mw": 500, "x_pu": 0.1, "marginal_cost": 50},
        {"name": "W", "kind": "gfl", "bus": 2, "p_max_mw": 400},
    ]
    network = matpower({1: 100, 2: 0}, [(1, 2, 0.3, 0, 0, 0, 1)])
    study = make(units=units, network=network, profiles=[{"hour": 0, "demand_mw": 400}])
    table = jaxdrsc.limit_equations(jaxdrsc.schedule(study, "exact"))
    terms = table[table.limit == "L1"].set_index("unit")
    x_pu = 0.1 * (1 + 0.05 * 19**0.5)
    assert (terms.coefficient["W"], terms.weak_area["W"]) == (1, "W")
    allowed = terms.bound_mw["W"] - terms.coefficient["G"]
    assert allowed == pytest.approx(100 / (2 * (0.3 + x_pu)) / (1 + MARGIN), rel=1e-6)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_limit_turns_away_only_points_that_fail_after_its_outage(make, seed):
    study = make({"security.outages": "all", "security.limit": 1.5}, **ragged(seed, hours=2))
    table = jaxdrsc.limit_equations(jaxdrsc.schedule(study, "exact-nominal"))
    assert table.attrs["confirmed"] and table.outage.any()
    arrays, rng = read_limits(study, table), np.random.default_rng(seed)
    outages = {"": INTACT} | {outage.name: outage for outage in study.outages}
    power, _, status = arrays.coefficients.values()
    for i, name in enumerate(table.groupby("limit", sort=False).outage.first()):
        for online in itertools.product([1], *[[0, 1]] * 3):
            mw = rng.random(4)
            allowed = arrays.bound_mw[i] - status[i, study.is_source] @ online
            mw *= (1 + MARGIN) * allowed / (power[i, study.is_farm] @ mw)
            if allowed > 1e-6:
                index = index_after(study, outages[name], online, mw, study.uncertainty.mean)
                assert index <= (1.5 if name else 2) * (1 + 1e-6)


def test_a_case_that_holds_no_index_has_none(small):
    with pytest.raises(StudyError, match="such as exact"):
        jaxdrsc.limit_equations(jaxdrsc.schedule(small, "none"))


def test_a_run_stores_them_and_bad_tables_are_refused(small, tmp_path):
    run = jaxdrsc.run(small, "none,exact")
    jaxdrsc.write_results(run, tmp_path)
    stored = jaxdrsc.load_results(tmp_path)
    table = stored["exact"].tables["limits"]
    assert stored.content["limits"] == {"count": table.limit.nunique(), "confirmed": True}
    arrays = read_limits(small, tmp_path / "limits.csv")
    power, _, status = arrays.coefficients.values()
    for case, is_met in (("none", False), ("exact", True)):
        left = run[case].power_mw @ power.T + run[case].online @ status.T
        assert (left <= arrays.bound_mw).all() == is_met
    faults = {
        "is not in": table.assign(unit="Z"),
        "no quantity": table.assign(quantity="mvar"),
        "two values": table.assign(bound_mw=range(len(table))),
        "keep one": pd.concat([table, table.assign(case="other")]),
    }
    for message, faulty in faults.items():
        with pytest.raises(StudyError, match=message):
            read_limits(small, faulty)


def test_the_cut_that_forbids_wind_without_a_source_outlasts_the_selection(make):
    units = [
        {"name": "G", "kind": "sg", "bus": 1, "p_max_mw": 500, "x_pu": 0.1, "no_load_cost": 5000},
        {"name": "tie", "kind": "other", "bus": 1, "p_max_mw": 500, "marginal_cost": 50},
        {"name": "W", "kind": "gfl", "bus": 2, "p_max_mw": 400},
    ]
    network = matpower({1: 100, 2: 0}, [(1, 2, 0.3, 0, 0, 0, 1)])
    units[0] |= {"marginal_cost": 40}
    profiles = [{"hour": 0, "demand_mw": 400}, {"hour": 1, "demand_mw": 20}]
    exact = jaxdrsc.schedule(make(units=units, network=network, profiles=profiles), "exact")
    assert list(exact.online[:, 0]) == [1, 0]
    rows = selected(exact.pricing()().binding, MARGIN)
    assert rows.loading(np.zeros((1, 1)), np.ones((1, 1))).max() > 1
