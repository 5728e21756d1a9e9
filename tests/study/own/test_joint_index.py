import numpy as np
import pytest

import jaxdrsc
from tests.support.systems import PROFILES, TWO_GROUPS

LIMIT = {"stability.limit": 3.6}


def headroom(online, power_mw, p):
    return p[-1] - power_mw[1]


def test_both_indices_bind_and_the_audit_judges_each(make):
    plain = make(LIMIT, units=TWO_GROUPS)
    study = plain.with_indices({"gscr": 3.6, headroom: 0.0}, {"most_mw": (60, 2)})
    result = jaxdrsc.run(study, "robust")
    found, highest = result["robust"], 60 - 2 * 19**0.5
    # The same problem by another route: the second index only caps what is available.
    capped = [row | {"sun": min(row["sun"], highest / 130)} for row in PROFILES]
    best = jaxdrsc.schedule(make(LIMIT, units=TWO_GROUPS, profiles=capped), "exact").cost_per_h
    assert (found.safe, found.status) == (True, "optimal")
    assert best <= found.cost_per_h <= 1.01 * best
    assert 0.97 * highest < found.power_mw[:, 4].max() <= highest
    assert 3.6 <= jaxdrsc.audit_schedule(plain, found).proven_index < 3.65
    assert (result.parameters().saving_per_h[["most_mw", "A"]] > 0).all()

    only_gscr = jaxdrsc.audit_schedule(study, jaxdrsc.schedule(plain, "exact"))
    rates = {name: part["worst_hour_violation_rate"] for name, part in only_gscr.indices.items()}
    assert (only_gscr.passed, rates) == (False, pytest.approx({"gSCR": 0, "headroom": 1}, abs=1e-3))
    most_mw = only_gscr.record.power_mw[:, 4].max()
    assert only_gscr.indices["headroom"]["least_index"] == pytest.approx(60 - most_mw)
    assert "gSCR is at least 3.6 and headroom is at least 0" in " ".join(result.remarks)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({}, "maps each index"),
        ({"gsrc": 2}, "did you mean 'gscr'"),
        ({"scr": 0}, "limit of SCR is 0"),
        ({headroom: np.inf}, "limit of headroom is inf"),
        ({3: 2}, "must be a function"),
    ],
)
def test_bad_indices_are_refused(small, limits, message):
    with pytest.raises(jaxdrsc.StudyError, match=message):
        small.with_indices(limits)
