import html
import json
import re
from dataclasses import replace

import pytest

import jaxdrsc
from jaxdrsc.report.answer import case_header, case_rows, headline
from jaxdrsc.report.findings import findings
from jaxdrsc.report.run_page import run_page
from jaxdrsc.schedules.phrases import hour_spans, listed, percent
from jaxdrsc.scheduling.endings import Reason
from tests.audit.grids import star
from tests.support.random_grids import star as separate_sites
from tests.support.systems import UNITS, changed, hours


def test_a_schedule_that_holds_only_for_normal_draws_is_not_recommended(make):
    result = jaxdrsc.run(make({"stability.limit": 3}), "margin,exact")
    margin, exact = result["margin"], result["exact"]
    assert (margin.safe, margin.holds_for_ambiguity_set) == (True, False)
    assert margin.cost_per_h < exact.cost_per_h
    lines = headline(result)
    assert lines[0].startswith(
        "The cheapest schedule that holds for the study's ambiguity set is exact"
    )
    assert lines[2].startswith("The case margin is cheaper")
    assert "holds only for normal draws" in lines[2]
    alone = headline(replace(result, schedules={"margin": margin}, measurements=None))
    assert alone[1].startswith("It does not hold for the study's ambiguity set")


def test_several_sites_in_the_headline_the_table_and_the_files(make, tmp_path):
    grid, name = star([0.05] * 3), "<b>W</b>"
    grid["units"] = changed(grid["units"], W2={"name": name})
    result = jaxdrsc.run(make(**grid), "exact")
    lines = headline(result)
    assert lines[1].startswith("It does not hold for the study's ambiguity set")
    assert "probability 15.0%, where 5.0% is allowed" in lines[1]
    assert "exact-joint" in lines[1]
    assert (
        dict(zip(case_header(result), *case_rows(result), strict=True))["worst distribution"]
        == "15.0%"
    )

    jaxdrsc.write_results(result, tmp_path)
    case = json.loads((tmp_path / "results.json").read_text())["cases"]["exact"]
    assert case["worst_distribution_violation_rate"] == pytest.approx(0.1498, abs=2e-4)
    assert (case["meets_confidence"], case["holds_for_ambiguity_set"]) == (True, False)
    spots = case["weak_spots"]["modes"]
    assert sorted(plant["name"] for spot in spots for plant in spot["plants"]) == [name, "W3", "W4"]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (name in page, "&lt;b&gt;W&lt;/b&gt; (bus 2)" in page) == (False, True)


def test_phrases():
    rates = [percent(0), percent(0.05001, 0.05), percent(0.05, 0.05), percent(1.2e-4)]
    assert rates == ["0.0%", "5.001%", "5.0%", "0.012%"]
    assert hour_spans([0, 1, 2, 5, 7, 8]) == "0–2, 5, 7–8"
    assert [listed(list("ABCDE"[:n])) for n in (1, 2, 5)] == [
        "A",
        "A and B",
        "A, B, C and 2 others",
    ]


def test_the_headline_is_short_and_the_report_has_the_rest(make):
    settings = {"stability.limit": 3, "security.outages": "sources", "security.limit": 1.5}
    result = jaxdrsc.run(make(settings), "none,margin,exact-nominal,exact")
    text, page = " ".join(headline(result)), html.unescape(run_page(result))
    assert 3 <= len(re.findall(r"\.( |$)", text)) <= 4 and "more than a schedule with no" in text
    moved = [line for lines in findings(result).values() for line in lines]
    assert len(moved) > 5 and [line for line in moved if line not in page] == []
    unsafe = replace(result, schedules={"none": result["none"]})
    assert headline(unsafe)[1].startswith("Try the case exact,")


def first_lines(study, cases, **options):
    return " ".join(headline(jaxdrsc.run(study, cases, advice_time=0, **options)))


def test_cheapest_is_said_only_where_it_is_proven(make, small):
    assert "The cheapest schedule that holds" in first_lines(small, "exact")
    joint = jaxdrsc.run(make(**separate_sites(3)), "exact-joint", advice_time=0)
    text, gap = " ".join(headline(joint)), joint["exact-joint"].gap
    assert gap > 1e-3 and f"a gap of {gap:.2%}" in text and "cheapest" not in text
    rolling = first_lines(make({"schedule.window_h": 1}), "exact")
    assert "rolling run" in rolling and "cheapest" not in rolling
    fitted = first_lines(make({"stability.limit": 3, "surrogate.refine": True}), "learned")
    assert "cheapest that its fitted index allows" in fitted and "The cheapest" not in fitted


def test_shedding_is_named_with_its_energy(make):
    study = make(profiles=hours([5000], [0.0]))
    lacking = 5000 - sum(unit.p_max_mw for unit in study.sources)
    assert f"sheds {lacking:,.1f} MWh" in first_lines(study, "exact")


@pytest.mark.parametrize(("no_load_cost", "is_warned"), [(0, True), (1, False)])
def test_strength_for_nothing_is_warned_of(make, no_load_cost, is_warned):
    spare = {"name": "Spare", "kind": "sg", "bus": 4, "p_max_mw": 50, "x_pu": 0.05}
    spare |= {"marginal_cost": 9000, "no_load_cost": no_load_cost}
    result = jaxdrsc.run(make({"stability.limit": 4}, units=[*UNITS, spare]), "none,exact")
    assert result["exact"].online[:, -1].any()
    assert ("Spare can be online at 0 MW for nothing" in " ".join(headline(result))) == is_warned


def test_what_init_assumed_is_in_the_headline_and_the_file(cli, tmp_path):
    assert cli("init", "case9", "--out", tmp_path / "study", "--gfl", "5:50")[0] == 0
    words = ["--case", "exact", "--no-advice", "--set", "schedule.hours=1"]
    printed = cli("run", tmp_path / "study", "--out", tmp_path / "out", *words)[1]
    assumed = jaxdrsc.load_results(tmp_path / "out").content["assumptions"]
    page = html.unescape((tmp_path / "out/report.html").read_text("utf-8"))
    assert any("reactance" in phrase for phrase in assumed)
    assert all(phrase in printed and phrase in page for phrase in assumed)


def test_the_price_of_stability_names_the_gap_of_what_it_is_compared_with(make):
    result = jaxdrsc.run(make({"stability.limit": 3}), "none,exact", advice_time=0)
    assert "that schedule has a gap" not in " ".join(headline(result))
    cut_short = replace(result["none"].plan, reason=Reason.TIME_LIMIT, gap=0.25)
    schedules = result.schedules | {"none": replace(result["none"], plan=cut_short)}
    assert "has a gap of 25.00%" in " ".join(headline(replace(result, schedules=schedules)))
