"""Each ending has its own reason, and keeps its released status."""

from pathlib import Path

import jaxdrsc
from jaxdrsc.scheduling.endings import Reason
from jaxdrsc.scheduling.search.solvers import highs
from jaxdrsc.scheduling.search.solvers.answer import FAILED
from tests.support.random_grids import star
from tests.support.systems import hours


def ending(study, case="none", **options):
    schedule = jaxdrsc.schedule(study, case, **options)
    assert schedule.summary()["reason"] == schedule.reason
    return schedule.status, schedule.reason


def test_proven_endings(make, small):
    assert ending(small) == ("optimal", "gap_proven")
    too_much = {"profiles": hours([290, 20, 290], [0.5] * 3)}
    assert ending(make(**too_much)) == ("infeasible", "infeasible")
    rolling = make({"schedule.window_h": 1}, **too_much)
    assert ending(rolling) == ("infeasible", "window_infeasible")


def test_endings_that_prove_nothing(make, small, monkeypatch):
    assert ending(make(**star(3)), "exact-joint") == ("time_limit", "loose_bound")
    assert ending(small, "exact", time_limit=1e-9) == ("time_limit", "time_limit")
    monkeypatch.setattr(highs, "solve", lambda *_: FAILED)
    monkeypatch.setattr(highs.WarmLp, "solve", lambda *_: FAILED)
    assert ending(small, "exact", time_limit=60) == ("time_limit", "solver_failed")


def test_a_margin_that_the_audit_rejects(small, monkeypatch):
    monkeypatch.setattr("jaxdrsc.solving.margin._MOST", 16)
    assert ending(small.with_settings({"stability.limit": 3, "uncertainty.cv": 0.3}), "margin") == (
        "time_limit",
        "rejected",
    )


def test_every_reason_is_documented():
    page = (Path(__file__).parents[2] / "docs/scheduling.md").read_text("utf-8")
    assert [reason for reason in Reason if f"`{reason}`" not in page] == []
