import numpy as np
import pytest

import jaxdrsc
from tests.support.random_grids import machine, star
from tests.support.systems import hours


@pytest.mark.parametrize("sites", [2, 5])
def test_separate_sites_share_the_risk(make, sites):
    """m sites at distance d fail with a probability just under m/(1 + d²), Cantelli's m times."""
    study = make(**star(sites, line_pu=1e4))
    exact, joint = (jaxdrsc.schedule(study, case) for case in ("exact", "exact-joint"))
    assert exact.audit.worst_distribution_violation_rate == pytest.approx(sites / 20, rel=0.02)
    assert joint.holds_for_ambiguity_set
    assert (joint.status, joint.plan.bound_per_h) == ("time_limit", exact.plan.bound_per_h)
    most_mw = 100 / 2 / (0.22 * (1 + 0.05 * np.sqrt(20 * sites - 1)))
    np.testing.assert_allclose(joint.power_mw[0, ~study.is_source], most_mw, rtol=0.02)


def test_only_the_hours_that_need_it_are_widened(make):
    parts = star(3, line_pu=1e4)
    parts["units"] = [
        u | {"profile": "wind"} if u["name"] in ("F1", "F2") else u for u in parts["units"]
    ]
    study = make(**parts | {"profiles": hours([6000, 6000], [1, 0])})
    found = jaxdrsc.schedule(study, "exact-joint")
    assert found.holds_for_ambiguity_set
    np.testing.assert_allclose(found.terms.radii**2, [59, 19], rtol=0.08)


def with_choices():
    parts = star(3) | {"profiles": hours([6000, 5000, 6000], [1, 1, 1])}
    spare = [
        machine(f"S{s}", s + 2, 0.5, p_max_mw=10, no_load_cost=3500 + 500 * s) for s in range(3)
    ]
    return parts | {"units": parts["units"] + spare}


@pytest.mark.parametrize("settings", [{}, {"schedule.window_h": 2}], ids=["whole", "rolling"])
def test_with_commitments_to_choose(make, settings):
    study = make(settings, **with_choices())
    exact, joint = (jaxdrsc.schedule(study, case, gap=1e-3) for case in ("exact", "exact-joint"))
    assert (exact.holds_for_ambiguity_set, joint.holds_for_ambiguity_set) == (False, True)
    assert 0.999 * exact.cost_per_h < joint.cost_per_h < 1.05 * exact.cost_per_h


def test_radii_narrow_again_once_machines_have_removed_modes(make):
    parts = star(4)
    spare = [machine(f"C{s}", s + 2, 0.1, p_max_mw=0, no_load_cost=9000) for s in range(1, 4)]
    free, forced = (
        jaxdrsc.schedule(
            make(**parts | {"units": parts["units"] + [u | {"must_run": on} for u in spare]}),
            "exact-joint",
        )
        for on in (0, 1)
    )
    assert (free.holds_for_ambiguity_set, forced.holds_for_ambiguity_set) == (True, True)
    assert free.plan.bound_per_h <= forced.cost_per_h
    assert free.cost_per_h <= 1.0005 * forced.cost_per_h


def test_a_high_confidence_is_audited_far_enough_out(make):
    study = make({"uncertainty.cv": 0.005, "stability.confidence": 0.9999}, **star(3, line_pu=1e4))
    exact = jaxdrsc.schedule(study, "exact")
    assert exact.audit.worst_distribution_violation_rate == pytest.approx(3e-4, rel=0.02)
    assert jaxdrsc.worst_case(study, exact).distance == pytest.approx(np.sqrt(9999), rel=1e-3)
