import pytest

import jaxdrsc
from tests.support.outaged import ragged

DAMPED = {"stability.index": "withstand", "stability.converter": "damped"}


@pytest.mark.parametrize(
    ("case", "more"), [("exact", {}), ("exact-nominal", {}), ("exact", {"schedule.window_h": 1})]
)
def test_hours_that_the_eigenvalues_reject_are_tightened(make, case, more):
    """A limit of 0.8 asks too little, and one of 1 is about right."""
    lax, right = (
        make(DAMPED | more | {"stability.limit": g}, **ragged(0, hours=2)) for g in (0.8, 1)
    )
    tightened, plain = jaxdrsc.schedule(lax, case), jaxdrsc.schedule(right, case)
    at = None if case == "exact" else "mean"
    assert (tightened.tightened_hours, tightened.audit.modes.unstable_hours(at)) == ((0, 1), [])
    assert tightened.cost_per_h == pytest.approx(plain.cost_per_h, rel=0.01)
    assert (tightened.status, tightened.reason) == ("time_limit", "loose_bound")
    assert more or tightened.plan.bound_per_h < 0.99 * plain.cost_per_h


def test_a_schedule_that_stays_unstable_is_rejected(make, monkeypatch):
    monkeypatch.setattr("jaxdrsc.solving.loop._PASSES", 1)
    monkeypatch.setattr("jaxdrsc.solving.loop._DISPATCHES", 0)
    with pytest.warns(UserWarning, match="unstable by its eigenvalues"):
        schedule = jaxdrsc.schedule(make(DAMPED | {"stability.limit": 0.8}, **ragged(0)), "exact")
    assert (schedule.safe, schedule.reason, schedule.outcome) == (False, "rejected", "unknown")
