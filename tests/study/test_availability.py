"""A machine is offline where its profile is 0: in the schedule, and in the audit."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxdrsc

CHEAP = {"name": "A", "kind": "sg", "bus": 1, "p_max_mw": 100, "p_min_mw": 20, "x_pu": 0.1}
CHEAP |= {"marginal_cost": 10, "profile": "up"}
DEAR = {"name": "B", "kind": "sg", "bus": 2, "p_max_mw": 200, "x_pu": 0.4, "marginal_cost": 50}
DEAR |= {"must_run": "yes"}
FARM = {"name": "W", "kind": "gfl", "bus": 4, "p_max_mw": 100, "profile": "wind"}


def table(up, demand=100, wind=0):
    demand = np.broadcast_to(demand, len(up))
    return [{"hour": h, "demand_mw": demand[h], "wind": wind, "up": up[h]} for h in range(len(up))]


@pytest.mark.parametrize("rolling", [{}, {"schedule.window_h": 4}])
@pytest.mark.parametrize(
    ("change", "up", "output"),
    [
        ({"must_run": "yes", "ramp_mw_per_h": 40}, [1, 1, 0, 1, 1, 1], [100, 100, 0, 40, 80, 100]),
        ({"must_run": "yes", "min_down_h": 3}, [1, 0, 1, 1, 1, 1], [100, 0, 0, 0, 100, 100]),
        ({"min_up_h": 6, "initial_h": 1}, [1, 0, 1, 1, 0, 1], [100, 0, 100, 100, 0, 100]),
        (
            {
                "must_run": "yes",
                "initial_h": 9,
                "initial_mw": 100,
                "ramp_mw_per_h": 60,
                "startup_time_h": 2,
            },
            [0, 1, 1, 1, 1, 1],
            [0, 0, 60, 100, 100, 100],
        ),
    ],
)
def test_schedules_across_an_outage(make, rolling, change, up, output):
    study = make(rolling, units=[CHEAP | change, DEAR, FARM], profiles=table(up))
    found = jaxdrsc.schedule(study, "none")
    assert found.power_mw[:, 0] == pytest.approx(output, abs=1e-4)
    assert not found.audit.breaches


@pytest.mark.parametrize("seed", range(6))
def test_minimum_times_against_enumeration(make, seed):
    rng = np.random.default_rng(seed)
    up, demand = rng.random(8) > 0.25, rng.choice([10, 30, 100], 8)
    unit = CHEAP | {"min_up_h": 3, "min_down_h": 2, "initial_h": -5, "no_load_cost": 1500}

    def cost(plan):
        spells, hour = [(on, len(list(run))) for on, run in itertools.groupby(plan)], 0
        for on, length in spells[:-1]:
            hour += length
            if (length < 3 and up[hour]) if on else (length < 2 and hour > length):
                return np.inf
        possible = (np.array(plan) <= (up & (demand >= 20))).all()
        return np.where(plan, 1500 + 10 * demand, 50 * demand).mean() if possible else np.inf

    study = make(units=[unit, DEAR, FARM], profiles=table(up.astype(int), demand))
    best = min(map(cost, itertools.product((0, 1), repeat=8)))
    assert jaxdrsc.schedule(study, "none").cost_per_h == pytest.approx(best)


def test_the_audit_wants_it_off_in_the_outage_and_on_after_it(make):
    unit = CHEAP | {"must_run": "yes", "p_min_mw": 0}
    study = make(units=[unit, DEAR, FARM], profiles=table([0, 1]))
    rows = [
        {"hour": hour, "unit": name, "online": online, "power_mw": power}
        for hour in (0, 1)
        for name, online, power in (("A", 1 - hour, 0), ("B", 1, 100), ("W", 1, 0))
    ]
    breaches = jaxdrsc.audit_schedule(study, pd.DataFrame(rows)).breaches
    assert [breach[:2] for breach in breaches] == [(0, "availability"), (1, "must-run")]


def test_a_condenser_gives_strength_only_while_available(make):
    condenser = CHEAP | {"bus": 4, "p_max_mw": 0, "p_min_mw": 0, "no_load_cost": 5}
    study = make(
        units=[condenser, DEAR | {"bus": 4, "x_pu": 1.0}, FARM], profiles=table([1, 0], wind=1)
    )
    # Alone on the farm's bus, B gives a gSCR of 2 at 50 MW.
    assert jaxdrsc.schedule(study, "exact-nominal").power_mw[:, 2] == pytest.approx(
        [100, 50], abs=0.05
    )


@pytest.mark.parametrize("case", ["nominal", "exact-nominal"])
def test_no_case_counts_on_a_must_run_unit_during_its_outage(make, case):
    units = [CHEAP | {"bus": 4, "must_run": "yes"}, DEAR | {"bus": 4, "x_pu": 1.0}, FARM]
    study = make({"surrogate": None}, units=units, profiles=table([1, 0], wind=1))
    found = jaxdrsc.schedule(study, case)
    assert found.online[:, 0].tolist() == [1, 0]
    assert 20 < found.power_mw[1, 2] < 50.05


def test_an_infeasible_study_names_the_unit(make):
    others = [DEAR | {"name": f"B{i}", "p_min_mw": 1} for i in range(3)]
    units = [*others[:2], CHEAP | {"must_run": "yes"}, others[2], FARM]
    found = jaxdrsc.schedule(make(units=units, profiles=table([1, 0.1])), "none")
    with pytest.raises(
        jaxdrsc.StudyError, match=r"hour 1 .* must-run of A, or the minimum output of A"
    ):
        found.hourly()
