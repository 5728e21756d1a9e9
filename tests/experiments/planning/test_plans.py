"""Plans, against a schedule of every portfolio in a study that is written out by hand."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc.cases.catalogue import chosen_cases
from jaxdrsc.experiments.planning import trials
from jaxdrsc.experiments.planning.relaxed_day import RelaxedDay
from jaxdrsc.inputs.candidates import read_candidates
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.solving.solve import solve
from tests.support.systems import UNITS, as_csv, changed, hours, write_study

CONDENSER = {"name": "SC", "kind": "sg", "bus": 4, "p_max_mw": 0, "x_pu": 0.6}
BATTERY = {"name": "Bat", "kind": "gfm", "bus": 5, "p_max_mw": 30, "x_pu": 0.8, "energy_mwh": 60}
FORMING = {"name": "W5 forming", "kind": "gfm", "bus": 5, "p_max_mw": 130, "x_pu": 0.9}
FORMING |= {"profile": "wind"}
RETIRED = {"name": "C idle", "kind": "sg", "bus": 2, "p_max_mw": 0, "x_pu": 0.25}
ROWS = [(CONDENSER, 2, ""), (BATTERY, 1, ""), (FORMING, 1, "W5"), (RETIRED, 1, "C")]
OUTAGES = {"security.outages": "all", "security.limit": 2}


def offers(annual):
    return pd.DataFrame(
        row | {"max_count": most, "replaces": old, "annual_cost": cost}
        for (row, most, old), cost in zip(ROWS, annual, strict=False)
    )


def cost_with(make, settings, profiles, counts):
    units = list(UNITS)
    for (row, _, old), count in zip(ROWS, counts, strict=False):
        units = [unit for unit in units if not (count and unit["name"] == old)]
        units += [row | {"name": f"{row['name']} {copy}"} for copy in range(count)]
    study = make(settings, units=units, profiles=profiles)
    found = solve(study, chosen_cases(study, "exact")[0], Options("highs", 1e-6, 60))
    return np.inf if found.cost_per_h is None else found.cost_per_h


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))]
)
def test_it_equals_an_enumeration_and_no_bound_is_above_any_portfolio(make, seed):
    rng = np.random.default_rng(seed)
    settings = {"stability.limit": 3, "schedule.allow_shedding": seed < 2}
    settings |= OUTAGES if seed % 2 else {}
    profiles = hours(rng.uniform(220, 340, 3).round(), rng.uniform(0.3, 1, 3).round(2))
    annual = (8760 * rng.uniform(0.5, 1.5, 4) * [250, 400, 1200, 50]).round()
    every = list(product(*(range(most + 1) for _, most, _ in ROWS)))
    running = np.array([cost_with(make, settings, profiles, counts) for counts in every])
    total = running + every @ annual / 8760
    study = make(settings, profiles=profiles)
    found = jaxdrsc.plan(study, offers(annual))
    best = dict(zip(offers(annual).name, every[total.argmin()], strict=True))
    assert found.safe and found.built == {name: count for name, count in best.items() if count}
    assert found.cost_per_h == pytest.approx(total.min(), rel=1e-4)
    assert 0.9998 * total.min() <= found.bound_per_h <= total.min() * (1 + 1e-7)

    relaxed = RelaxedDay(study, read_candidates(offers(annual), study, []), 60)
    parts = np.array([[counts[0] > 0, counts[0] > 1, *counts[1:]] for counts in every], dtype=float)
    for at in (*parts[::5], *rng.uniform(size=(3, 5))):
        cut = relaxed.tangent(at, 3e-4, 60)
        bounds = np.maximum(cut["constant"] + parts @ cut["slopes"], cut["floor"])
        assert (bounds <= running + 1e-6 * np.abs(running)).all()

    for place, row in enumerate(found.candidates.itertuples()):
        if row.built:
            fewer = tuple(np.array(every[total.argmin()]) - np.eye(4, dtype=int)[place])
            saving = 8760 * (running[every.index(fewer)] - running[total.argmin()])
            assert np.isinf(saving) or row.saving_per_year == pytest.approx(saving, abs=5000)
        for turn in filter(np.isfinite, (1.02 * row.fewer_above, 0.98 * row.more_below)):
            moved = running + every @ np.where(np.arange(4) == place, turn, annual) / 8760
            assert every[moved.argmin()][place] != row.built


def test_the_files_of_a_plan_and_a_second_call_that_solves_nothing(tmp_path, cli, monkeypatch):
    folder, out = write_study(tmp_path / "grid"), tmp_path / "plan"
    table = "name;kind;bus;p_max_mw;x_pu;annual_cost;max_count\nSC;sg;4;0;0,6;1500000;2\n"
    (tmp_path / "offers.csv").write_text(table)
    words = "plan", folder, "--candidates", tmp_path / "offers.csv", "--out", out, "--workers", 1
    words += "--set", "stability.limit=3", "--set", "uncertainty.correlation=0.5"
    code, text, _ = cli(*words)
    stored = json.loads((out / "plan.json").read_text())
    assert code == 0 and f"Build {stored['built']['SC']} × SC" in text
    again = jaxdrsc.schedule(jaxdrsc.load_study(out / "study"), "exact")
    annual = stored["built"]["SC"] * 1.5e6 / 8760
    assert again.cost_per_h + annual == pytest.approx(stored["cost_per_h"], rel=2e-4)
    shortfall = pd.read_csv(out / "plan_shortfall.csv").groupby("case").shortfall_mva.max()
    assert shortfall["before"] > shortfall["after"]
    assert "The next-best portfolios" in (out / "plan.html").read_text("utf-8")
    monkeypatch.setattr("jaxdrsc.experiments.jobs.dask_client", None)
    assert cli(*words)[:2] == (0, text)


def test_a_day_that_fails_joins_the_choice(make):
    """The calm day that needs the battery's energy is not the one that is sampled."""
    profiles = hours([250, 250, 260, 260, 300, 450], [0.9, 0.9, 0.5, 0.5, 0.0, 0.0])
    settings = {"stability.limit": 1.2, "schedule.hours": 2, "schedule.allow_shedding": False}
    study, table = make(settings, profiles=profiles), offers([1e8, 1e8])
    found = jaxdrsc.plan(study, table, [0, 2, 4], sample=1)
    assert found.safe and found.built == {"Bat": 1}
    assert found.days.role.tolist() == ["judged", "chose", "joined"]
    each = [
        jaxdrsc.schedule(found.study.with_settings({"schedule.start": h}), "exact")
        for h in (0, 2, 4)
    ]
    mean = np.mean([one.cost_per_h for one in each]) + 1e8 / 8760
    assert found.cost_per_h == pytest.approx(mean, rel=1e-4) and found.bound_per_h <= mean


def test_a_sample_that_misleads_is_joined_by_the_days_that_would_gain(make):
    """The windy day that is sampled wants a condenser, which the calm ones do not pay for."""
    profiles = hours([300] * 8, [1, 1, 0.9, 0.9, 0.85, 0.85, 0.05, 0.05])
    study = make({"stability.limit": 3, "schedule.hours": 2}, profiles=profiles)
    days = [0, 2, 4, 6]

    def running(count, day):
        settings = {"stability.limit": 3, "schedule.hours": 2, "schedule.start": day}
        return cost_with(make, settings, profiles, (count,))

    each = np.array([[running(count, day) for day in days] for count in range(3)])
    price = (each[0, 2] - each[1, 2] + each[0].mean() - each[1].mean()) / 2
    total, sampled = (cost + price * np.arange(3) for cost in (each.mean(axis=1), each[:, 2]))
    assert total.argmin() != sampled.argmin()
    found = jaxdrsc.plan(study, offers([8760 * price]), days, sample=1)
    assert found.cost_per_h == pytest.approx(total.min(), rel=1e-4)
    assert "joined" in found.days.role.tolist()


def test_candidates_whose_study_could_not_be_read_again_are_refused(tmp_path):
    folder = write_study(tmp_path / "grid", profiles=hours([290, 330], [200, 45]))
    study = jaxdrsc.load_study(folder, {"profiles_in_mw": ["wind"]})
    same = FORMING | {"annual_cost": 1, "replaces": "W5"}
    assert read_candidates(pd.DataFrame([same]), study, [])
    for change in ({"p_max_mw": 200}, {"replaces": ""}, {"profile": "", "p_max_mw": 0}):
        with pytest.raises(jaxdrsc.StudyError, match=r"row .*shares the MW of the profile wind"):
            read_candidates(pd.DataFrame([same | change]), study, [])
    other = {"name": "W4b", "kind": "gfm", "x_pu": 1, "annual_cost": 1, "replaces": "W4"}
    with pytest.raises(jaxdrsc.StudyError, match="no gfl plant would be left"):
        read_candidates(pd.DataFrame([same, other]), study, [])


def test_a_rule_by_bus_from_python_reaches_the_study_as_built(tmp_path):
    rule = {"rules.fault_level_mva": {4: 300}}
    study = jaxdrsc.load_study(write_study(tmp_path / "grid")).with_settings(rule)
    jaxdrsc.plan(study, offers([1e6]), out=tmp_path / "plan")
    assert jaxdrsc.load_study(tmp_path / "plan" / "study").settings.rules == study.settings.rules


def test_without_a_bound_no_portfolio_is_said_to_tie(make):
    study = make({"stability.limit": 3, "schedule.window_h": 2})
    found = jaxdrsc.plan(study, offers([1e6]))
    assert found.bound_per_h is None and len(found.portfolios) > 1
    assert not found.portfolios.ties.any()


def test_if_nothing_is_enough_it_names_the_hours_and_the_area(tmp_path, cli):
    taken = {"min_profile": "wind"}
    folder = write_study(
        tmp_path / "grid", changed(W4=taken, W5=taken), hours([400, 400], [0.1, 1])
    )
    (tmp_path / "offers.csv").write_text(as_csv([CONDENSER | {"annual_cost": 1, "x_pu": 5}]))
    words = "--candidates", tmp_path / "offers.csv", "--out", tmp_path / "plan", "--workers", 1
    code, text, _ = cli("plan", folder, *words, "--set", "stability.limit=4")
    assert code == 1 and "No portfolio was found that is enough" in text and "it is proven" in text
    short = pd.read_csv(tmp_path / "plan" / "plan_still_short.csv")
    assert short.hour.tolist() == [1] and short.shortfall_mva[0] > 0 and "W4" in short.weak_area[0]
    assert json.loads((tmp_path / "plan" / "plan.json").read_text())["cost_per_h"] is None


def test_rivals_that_would_only_do_together_are_proven_not_to_be_enough(make):
    """A part of each passes the relaxation, so the proof needs whole portfolios."""
    rival = CONDENSER | {"x_pu": 0.05, "replaces": "C", "annual_cost": 1}
    rivals = pd.DataFrame(rival | {"name": f"SC{bus}", "bus": bus} for bus in (3, 5))
    found = jaxdrsc.plan(make({"rules.fault_level_mva": {3: 1380, 5: 1380}}), rivals)
    assert not found.safe and len(found.portfolios) == 3
    assert "it is proven that every portfolio leaves some day without a schedule" in found.notes
    assert jaxdrsc.plan(make({"rules.fault_level_mva": {3: 1380}}), rivals).built == {"SC3": 1}


def test_a_plan_that_fails_the_audit_has_no_gap(make, monkeypatch):
    scheduled = trials._scheduled
    monkeypatch.setattr(trials, "_scheduled", lambda *given: scheduled(*given) | {"safe": False})
    found = jaxdrsc.plan(make({"stability.limit": 3}), offers([1e6]))
    assert not found.safe and found.cost_per_h and found.bound_per_h
    assert found.figures()["gap"] is None and not any("proven" in note for note in found.notes)


def test_a_relaxation_that_fails_gives_no_bound(make, monkeypatch):
    def fail(*_):
        raise jaxdrsc.StudyError("the LP broke down")

    monkeypatch.setattr(trials, "tangent", fail)
    found = jaxdrsc.plan(make({"stability.limit": 3}), offers([1e6]))
    assert found.safe and found.bound_per_h is None
    assert any("the LP broke down" in note for note in found.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bus": 99}, "bus 99 is not in grid.m"),
        ({"annual_cost": -5}, "annual_cost is -5"),
        ({"annual_cost": ""}, "it needs a number"),
        ({"name": "sc"}, "duplicate name"),
        ({"name": "SC-2"}, "another candidate has its name"),
        ({"name": "B"}, "another candidate has its name"),
        ({"max_count": 1.5}, "max_count is 1.5"),
        ({"kind": "gfl"}, "a candidate is of kind sg or gfm"),
        ({"replaces": "W9"}, "replaces 'W9', which is no unit"),
        ({"replaces": "W4", "max_count": 2}, "max_count is at most 1"),
        ({"profile": "tide"}, "no unit of the study uses the profile tide"),
    ],
)
def test_a_bad_candidate_exits_2_with_its_row(tmp_path, cli, change, message):
    rows = [CONDENSER | {"annual_cost": 1, "max_count": 2}, BATTERY | {"annual_cost": 1} | change]
    (tmp_path / "offers.csv").write_text(as_csv(rows))
    words = "--candidates", tmp_path / "offers.csv", "--out", tmp_path / "plan"
    code, _, errors = cli("plan", write_study(tmp_path / "grid"), *words)
    assert code == 2 and "offers.csv, row 3" in errors and message in errors


@pytest.mark.slow
def test_a_retuned_plant_takes_what_its_row_leaves_empty_from_the_old_one(make):
    sheets = {"converters.old.withstand_scr": 4, "converters.new.withstand_scr": 1.5}
    settings = sheets | {"stability.index": "withstand", "stability.converter": "old"}
    table = pd.DataFrame([{"name": "W4b", "replaces": "W4", "converter": "new", "annual_cost": 1}])
    found = jaxdrsc.plan(make(settings), table)
    retuned = jaxdrsc.schedule(make(settings, units=changed(W4={"converter": "new"})), "exact")
    assert found.built == {"W4b": 1} and found.bound_per_h <= found.cost_per_h
    assert found.cost_per_h == pytest.approx(retuned.cost_per_h, rel=2e-4)


def test_a_master_that_fails_is_named_and_gives_no_bound(make, monkeypatch):
    monkeypatch.setattr(trials.Master, "least", lambda *_, **__: (-np.inf, None))
    found = jaxdrsc.plan(make({"stability.limit": 3}), offers([1e6]))
    assert found.bound_per_h is None
    assert any("failed on the master problem" in note for note in found.notes)
