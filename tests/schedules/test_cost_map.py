"""The cost as a JAX function, against new solves."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxdrsc
from tests.support.systems import TWO_GROUPS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CONVERTERS = {
    "stability.index": "withstand",
    "stability.converter": "damped",
    "converters.damped.gain_cv": {"pll_kp": 0.05, "pll_ki": 0.05},
    "stability.limit": 1.5,
}
ONE_FIT = {"surrogate.refine": False, "surrogate.backoff": 0.0}


def solved(study, case, mean, std, limit, gains):
    """A factor's moments follow its gains, so `mean` and `std` are taken as changes."""
    changes = {"stability.limit": limit, "converters.damped.pll_kp": gains["damped"]["pll_kp"]}
    before, after = study.uncertainty, (variant := study.with_settings(changes)).uncertainty
    moved = replace(after, mean=after.mean + mean - before.mean, std=after.std + std - before.std)
    return jaxdrsc.schedule(replace(variant, supposed_uncertainty=moved), case, gap=0).cost_per_h


@pytest.mark.parametrize(
    ("case", "settings"),
    [("exact", {}), ("robust", {"surrogate.refine": True}), ("nominal", ONE_FIT)],
)
def test_the_gradient_is_that_of_new_solves(make, case, settings):
    study = make(CONVERTERS | settings, units=TWO_GROUPS)
    found, uncertainty = jaxdrsc.schedule(study, case, gap=0), study.uncertainty
    gains = {"damped": {"pll_kp": study.converters[0].gains["pll_kp"]}}
    at = {"mean": uncertainty.mean, "std": uncertainty.std, "limit": study.limit, "gains": gains}
    cost = jaxdrsc.cost_map(found)
    value, slopes = jax.value_and_grad(lambda given: cost(**given))(at)
    assert [value, cost()] == pytest.approx([found.cost_per_h] * 2, rel=1e-6)
    for key in at.keys() - {"std"} if case == "nominal" else at:
        moved = [
            at | {key: jax.tree.map(lambda a, s=s: a * (1 + s), at[key])} for s in (1e-3, -1e-3)
        ]
        up, down = (solved(study, case, **one) for one in moved)
        (slope,), (size,) = jax.tree.leaves(slopes[key]), jax.tree.leaves(at[key])
        assert abs(up - down) > 1e-3
        assert np.vdot(slope, size) == pytest.approx((up - down) / 2e-3, rel=5e-3)
        assert cost(**moved[0]) == pytest.approx(up, rel=1e-5)


def test_it_composes_and_is_nan_where_nothing_can_be_dispatched(make):
    cost = jaxdrsc.cost_map(found := jaxdrsc.schedule(make({"stability.limit": 3.5}), "exact"))
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda limit: cost(limit=limit))))
    values, slopes = both(np.array([3.5, 3.6, -1.0]))
    assert slopes[0] == pytest.approx(found.cost_gradient().limit) and slopes[0] > 0
    assert values[1] == pytest.approx(float(cost(limit=3.6))) and np.isnan(values[2])


def test_pieces_of_several_indices_follow_the_limit(make):
    def headroom(online, power_mw, p):
        return (online / p).sum() - power_mw.sum() / 20

    study = make({"surrogate.refine": True}).with_indices({"gscr": 3.0, headroom: 1.0})
    cost = jaxdrsc.cost_map(found := jaxdrsc.schedule(study, "nominal", gap=0))
    raised = jaxdrsc.schedule(study.with_settings({"stability.limit": 1.002}), "nominal", gap=0)
    rise = raised.cost_per_h - found.cost_per_h
    assert rise > 0 and cost(limit=1.002) - cost() == pytest.approx(rise, rel=0.03)
    assert jax.grad(lambda limit: cost(limit=limit))(1.0) == pytest.approx(rise / 0.002, rel=0.03)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mean": [1.0]}, r"mean has shape \(1,\)"),
        ({"std": [-1.0] * 3}, "not negative"),
        ({"limit": "high"}, "limit must be numeric"),
        ({"gains": {"damped": 3}}, "gains maps a converter"),
        ({"gains": {"dampd": {"pll_kp": 3}}}, "modelled converter 'dampd'"),
        ({"gains": {"damped": {"pll": 3}}}, "no gain 'pll'"),
    ],
)
def test_bad_input(small, given, message):
    found = jaxdrsc.schedule(small.with_settings({"stability.converter": "damped"}), "none")
    with pytest.raises(jaxdrsc.StudyError, match=message):
        jaxdrsc.cost_map(found)(**given)


def test_where_cones_are_narrowed_there_is_a_cost_and_no_gradient(make):
    study = make({"security.outages": ["C"], "security.limit": 1.2, "surrogate.refine": True})
    cost = jaxdrsc.cost_map(jaxdrsc.schedule(study, "robust"))
    wide = 0.4 * study.uncertainty.mean
    value, slope = jax.value_and_grad(lambda std: cost(std=std))(wide)
    assert value == pytest.approx(float(cost(std=wide))) and np.isnan(slope).all()
    assert (
        "its cones allow for"
        in jaxdrsc.schedule(study.with_settings({"uncertainty.cv": 0.4}), "robust").message
    )
