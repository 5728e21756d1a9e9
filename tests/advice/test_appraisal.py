import time

import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc.advice import appraisal
from jaxdrsc.advice.condensers import with_condenser
from jaxdrsc.report.findings import findings
from jaxdrsc.report.run_page import run_page
from jaxdrsc.scheduling.search.options import Options
from tests.support.outaged import index_after, ragged
from tests.support.random_grids import machine
from tests.support.systems import BRANCHES, LOADS, matpower

SECURE = {"security.outages": "all", "security.limit": 1.5}


def cost(study, case="exact"):
    return jaxdrsc.schedule(study, case, gap=1e-8).cost_per_h


@pytest.mark.parametrize("settings", [{}, SECURE])
def test_the_worth_of_strength_equals_a_perturbed_solve(make, settings):
    tables, mva = ragged(0, hours=2), 0.1
    found = jaxdrsc.schedule(make(settings, **tables), "exact", gap=1e-8)
    worth = found.strength().mean()
    assert worth.max() > 1
    for bus in (2, 5, 7, 9, 11):
        small = machine("S", bus, 100 / mva, p_max_mw=0, must_run="true", cv=0)
        study = make(settings, **tables | {"units": [*tables["units"], small]})
        saving = (found.cost_per_h - cost(study)) / mva
        assert worth[bus] == pytest.approx(saving, rel=0.01, abs=0.003 * worth.max())


def test_an_outage_s_price_equals_a_difference(make):
    study = make(SECURE, **ragged(0, hours=2))
    found, step = jaxdrsc.schedule(study, "exact", gap=1e-8), 1e-3
    slope = (cost(study.with_settings({"security.limit": 1.5 + step})) - found.cost_per_h) / step
    table = found.outages()
    assert table.price.sum() / 2 == pytest.approx(slope, rel=0.01) and slope > 0
    assert table.index_worst[table.price > 1e-3].tolist() == pytest.approx(
        [1.5] * (table.price > 1e-3).sum(), rel=1e-5
    )


@pytest.mark.parametrize(("case", "index"), [("robust", "gscr"), ("nominal", "scr")])
def test_pieces_hold_the_limit_after_every_outage(make, case, index):
    study = make(SECURE | {"stability.index": index}, **ragged(0, hours=2))
    found = jaxdrsc.schedule(study, case)
    values = [
        index_after(study, outage, online[:4], power[4:], study.uncertainty.mean)
        for outage in study.outages
        for online, power in zip(found.online, found.power_mw, strict=True)
    ]
    assert 1.5 <= min(values) < (1.53 if case == "nominal" else 1.9)
    if case == "robust":
        assert found.safe and found.audit.proven_outage_index >= 1.5
        assert 1 - 1e-6 <= found.cost_per_h / cost(study) < 1.03


def test_a_condenser_is_independent_of_correlated_reactances(make):
    lines = [{"from_bus": 2, "to_bus": 3}]
    settings = {"uncertainty.correlation": 0.5, "uncertainty.lines": lines}
    study = make(settings | {"strength.condenser_mva": 50})
    added = with_condenser(study, 4).uncertainty
    assert added.mean[3] == 0.5 and np.count_nonzero(added.covariance[3].round(12)) == 1
    kept = np.delete(np.delete(added.covariance, 3, 0), 3, 1)
    np.testing.assert_allclose(kept, study.uncertainty.covariance, atol=1e-15)


def test_a_run_prices_its_requirements_and_confirms_its_sites(make, tmp_path):
    rules = {"rules.non_synchronous_share": 0.42, "strength.condenser_mva": 20}
    study = make(SECURE | rules, **ragged(0, hours=2))
    run = jaxdrsc.run(study, "exact", gap=1e-8)
    secure = run["exact"].cost_per_h
    without = cost(study.with_settings(dict.fromkeys(SECURE)))
    assert run.premiums().cost_per_h["security"] == pytest.approx(secure - without, rel=1e-4)

    savings = {bus: secure - cost(with_condenser(study, bus)) for bus in range(1, 12)}
    sites = run.sites()
    confirmed = sites.saving_per_h.dropna()
    assert confirmed.to_dict() == pytest.approx({bus: savings[bus] for bus in sites.index[:3]})
    assert confirmed.max() == pytest.approx(max(savings.values()))

    jaxdrsc.write_results(run, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "Security costs the case exact" in page and "Where to add strength" in page
    stored = pd.read_csv(tmp_path / "strength.csv").pivot(
        index="hour", columns="bus", values="worth_per_mva"
    )
    np.testing.assert_allclose(stored, run["exact"].strength()[stored.columns])
    assert set(pd.read_csv(tmp_path / "rules.csv").rule) == {"non_synchronous_share"}
    assert pd.read_csv(tmp_path / "outages.csv").binds.any()


def test_a_run_s_sites_are_a_plan_s_candidates_and_save_the_same_there(make, tmp_path):
    study = make(SECURE | {"strength.condenser_mva": 20}, **ragged(0, hours=2))
    run = jaxdrsc.run(study, "exact", gap=1e-8)
    jaxdrsc.write_results(run, tmp_path)
    with pytest.raises(jaxdrsc.StudyError, match="annual_cost"):
        jaxdrsc.plan(study, tmp_path / "site_candidates.csv")
    table = pd.read_csv(tmp_path / "site_candidates.csv")
    assert table.bus.tolist() == run.sites().index.tolist()
    found = jaxdrsc.plan(study, table[:1].assign(annual_cost=1), gap=1e-8)
    saved = found.candidates.saving_per_year[0] / 8760
    assert saved == pytest.approx(run.sites().saving_per_h.iloc[0], rel=1e-4) and saved > 1


def test_solves_that_use_all_their_time_leave_the_sites_a_share(make, monkeypatch):
    """Three premiums could use 15 s of the 12, on a clock that only those solves advance."""
    rules = {"rules.non_synchronous_share": 0.42, "rules.fault_level_mva": {4: 10}}
    study = make(SECURE | rules | {"strength.condenser_mva": 20}, **ragged(0, hours=2))
    found = jaxdrsc.schedule(study, "exact")
    spent, solve, real = [0.0], appraisal.solve, time.monotonic

    def slow(variant, case, options, hint):
        allowed, answer = options.time_limit, solve(variant, case, options, hint)
        spent[0] += allowed
        return answer

    monkeypatch.setattr(appraisal, "solve", slow)
    monkeypatch.setattr(time, "monotonic", lambda: 0.01 * real() + spent[0])
    options = Options("highs", 1e-4, 12).started()
    given = appraisal.appraise(found, {"exact": found}, found.pricing(), options)
    assert given.premiums[0].cost_per_h > 0 and given.sites[0].saving_per_h > 0
    assert any("there was no time" in note for note in given.notes)


def compensated():
    """Bus 6 lies between a line and its series capacitor."""
    extra = [(1, 6, 0.3), (6, 4, -0.1)]
    return matpower(LOADS | {6: 0}, [*BRANCHES, *((*b, 0, 0, 0, 1) for b in extra)])


def test_a_capacitor_s_inner_bus_takes_no_condenser_and_no_rule(make):
    study = make({"stability.limit": 4, "strength.condenser_mva": 20}, network=compensated())
    run = jaxdrsc.run(study, "exact")
    assert run["exact"].strength().mean()[6] > 0 and 6 not in run.sites().index
    assert run.sites().saving_per_h.count() == 3
    with pytest.raises(jaxdrsc.StudyError, match="at bus 6, as inside a series capacitor"):
        study.with_settings({"rules.fault_level_mva": {4: 100, 6: 100}})


def test_a_rule_is_not_blamed_for_an_uncertain_line_that_ends_inside_a_capacitor(make):
    settings = {"uncertainty.lines": [{"from_bus": 1, "to_bus": 6}]}
    with pytest.raises(jaxdrsc.StudyError, match="a line ends at the inner bus"):
        make(settings | {"rules.fault_level_mva": {4: 100}}, network=compensated())


def test_an_outage_that_leaves_a_capacitor_in_charge_is_refused(make):
    """Between buses 1 and 4, a susceptance of 50 hides one of −20."""
    branches = [(1, 6, 0.05), (6, 4, -0.1), (1, 4, 0.02)]
    network = matpower(LOADS | {6: 0}, [*BRANCHES, *((*b, 0, 0, 0, 1) for b in branches)])
    study = make({"security.outages": "all"}, network=network)
    with pytest.raises(jaxdrsc.StudyError, match="after the outage of line 1-4, negative"):
        jaxdrsc.schedule(study, "exact")


def test_the_case_none_claims_no_cost_of_security(make):
    run = jaxdrsc.run(make(SECURE | {"strength.condenser_mva": 20}, **ragged(0)), "none")
    assert run.premiums().empty and "No site was found" in " ".join(findings(run)["sites"])


def test_prices_that_were_not_found_are_not_reported_as_none(make, monkeypatch):
    monkeypatch.setattr("jaxdrsc.scheduling.held.marginals._solved", lambda *_: None)
    settings = {"rules.inertia_mws": 1000, "strength.condenser_mva": 20}
    page = run_page(jaxdrsc.run(make(settings, **ragged(0)), "exact"))
    assert "its worth could not be found" in page and "by a price that was not found" in page
    assert "No site was found" not in page and "No bus was found" not in page
