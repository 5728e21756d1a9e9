"""The gradient of the cost, against differences of dispatches with the commitment held."""

from dataclasses import replace

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.scheduling.held.commitment import HeldCommitment
from tests.support.random_grids import star
from tests.support.systems import TWO_GROUPS

pytestmark = pytest.mark.filterwarnings("ignore:.*(Taylor moments|MISSES)")
TIGHT = {"stability.limit": 3.5, "uncertainty.correlation": 0.3}
LINE = {"uncertainty.lines": [{"from_bus": 3, "to_bus": 4}]}


def moved(study, direction, step):
    """`direction` holds the changes of the means, the deviations, the limit and the confidence."""
    now, given = study.uncertainty, study.settings.stability
    mean, std = np.split(step * direction[:-2], 2)
    limit, confidence = np.array([given.limit, given.confidence]) + step * direction[-2:]
    study = study.with_settings({"stability.limit": limit, "stability.confidence": confidence})
    return replace(
        study, supposed_uncertainty=replace(now, mean=now.mean + mean, std=now.std + std)
    )


def held_cost(found, variant):
    terms = found.method.terms_under(variant, found.terms)
    constraint = found.method.constraint(variant, terms)
    return HeldCommitment(variant, found.record).dispatch(constraint, lambda: 60)[1].cost_per_h


def errors(found, step=1e-2):
    """In a random direction of the means, one of the deviations, the limit and the confidence."""
    gradient, uncertainty = found.cost_gradient(), found.study.uncertainty
    count, rng = len(uncertainty.mean), np.random.default_rng(0)
    slopes = np.hstack([gradient.mean, gradient.std, gradient.limit, gradient.confidence])
    sizes = np.append(np.tile(uncertainty.std, 2), [0.1, 0.01]) * rng.uniform(0.2, 1, len(slopes))
    found_and_true = []
    for group in range(4):
        direction = sizes * (np.repeat(range(4), [count, count, 1, 1]) == group)
        up, down = (held_cost(found, moved(found.study, direction, s)) for s in (step, -step))
        found_and_true.append((slopes @ direction, (up - down) / (2 * step)))
    return gradient, *np.transpose(found_and_true)


def assert_matches(found):
    gradient, slopes, differences = errors(found)
    assert gradient.smooth
    assert abs(differences[2]) > 1
    np.testing.assert_allclose(slopes, differences, rtol=2e-3, atol=1e-3 * abs(differences[2]))


@pytest.mark.parametrize("case", ["nominal", "margin", "robust", "learned"])
def test_one_fit_with_binding_regression_constraints(small, case):
    binding = {"surrogate.big_m": 1.0, "surrogate.steepness": 3.0, "stability.margin": 0.1}
    found = jaxdrsc.schedule(small.with_settings(TIGHT | binding), case)
    assert found.surrogate.active_constraints > 0
    assert_matches(found)


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ("exact-nominal", {}),
        ("exact", LINE | {"scenarios.quantiles": [0.2, 0.8], "scenarios.wind_error": 0.2}),
        ("exact", {"security.outages": ["1-3"], "uncertainty.ambiguity": "unimodal"}),
        ("nominal", {"surrogate.refine": True, "security.outages": ["1-3"]}),
        ("robust", LINE | {"surrogate.refine": True}),
        ("learned", {"surrogate.refine": True, "stability.index": "scr", "stability.limit": 6}),
        ("margin", {"surrogate.refine": True, "stability.margin": 0.1}),
    ],
)
def test_several_modes_or_pieces(make, case, settings):
    found = jaxdrsc.schedule(make(TIGHT | settings, units=TWO_GROUPS), case)
    assert bool(found.pieces) == ("exact" not in case)
    assert_matches(found)


def test_identical_sites_that_move_together_make_a_kink(make):
    parts = star(3)
    apart = jaxdrsc.schedule(make(**parts), "exact")
    assert_matches(apart)
    units = [unit | ({"group": "all"} if unit["kind"] == "gfl" else {}) for unit in parts["units"]]
    together = jaxdrsc.schedule(make(**parts | {"units": units}), "exact").cost_gradient()
    assert not together.smooth
    assert together.limit == pytest.approx(apart.cost_gradient().limit, rel=1e-3)


def test_no_constraint_has_no_slope_and_no_spread_no_derivative(small):
    assert not jaxdrsc.schedule(small, "none").cost_gradient().to_frame().to_numpy().any()
    certain = jaxdrsc.schedule(small.with_settings(TIGHT | {"uncertainty.cv": 0}), "exact")
    assert np.isnan(certain.cost_gradient().std).all()


@pytest.mark.parametrize(
    ("case", "settings", "reason"),
    [("exact", {"schedule.window_h": 2}, "rolling run"), ("exact-joint", {}, "radii were widened")],
)
def test_where_it_is_not_defined(make, case, settings, reason):
    with pytest.raises(jaxdrsc.StudyError, match=reason):
        jaxdrsc.schedule(make(settings, **star(2)), case).cost_gradient()
