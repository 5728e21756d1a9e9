"""The index `withstand`, from given ratios. The eigenvalues' tests hold it against the dynamics."""

import jax
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.audit.index.draws import seeded_draws
from jaxdrsc.stability.indices import true_index
from jaxdrsc.surrogate.labels import build_labeller, expand_by_autodiff, expand_labels
from jaxdrsc.surrogate.training import enumerate_points
from tests.support.outaged import ragged
from tests.support.plain_milp import index_requirements, least_multiple, need_terms
from tests.support.systems import changed

K = np.sqrt(19)
WITHSTAND = {"stability.index": "withstand", "stability.converter": "a"}
VENDORS = {
    "a": {"withstand_scr": 1.845, "withstand_scr_idle": 1.085, "cv": 0.05},
    "b": {"withstand_scr": 2.6, "withstand_scr_idle": 1.5, "cv": 0.08},
}


@pytest.fixture
def two_vendors(make):
    def study(settings=None, seed=0):
        parts = ragged(seed, hours=2)
        parts["units"] = changed(parts["units"], F1={"converter": "b"}, F3={"converter": "b"})
        return make(WITHSTAND | {"converters": VENDORS} | (settings or {}), **parts)

    return study


@pytest.mark.parametrize(
    ("case", "cv", "cost_per_h"),
    [("exact-nominal", 0, 331_256.7), ("exact", 0, 338_986.6), ("exact", 0.05, 359_880.7)],
)
def test_reference_costs(bundled, case, cv, cost_per_h):
    study = bundled("ieee39").with_settings(WITHSTAND | {"converters.a": VENDORS["a"] | {"cv": cv}})
    assert study.limit == 1 and "stability.limit" in study.notes[-1]
    assert jaxdrsc.schedule(study, case).cost_per_h == pytest.approx(cost_per_h, rel=1e-6)


def test_the_index_and_its_gradient_equal_the_plain_matrix(two_vendors):
    study, rng = two_vendors(), np.random.default_rng(0)
    index, (strength, _) = jaxdrsc.stability_index(study), index_requirements(study)[0]
    available = study.profiles.availability(study.units)[0]
    for _ in range(5):
        p = study.uncertainty.mean * rng.uniform(0.8, 1.2, 6)
        online, power_mw = np.append(1.0, rng.integers(0, 2, 3)), rng.uniform(0, 40, 4)
        value, slope, _ = strength.at(online, need_terms(study, available)[1] * power_mw, p)
        connected_mw = power_mw / available[study.is_farm]
        ours = jax.value_and_grad(index, 2)(online, power_mw, p, connected_mw)
        np.testing.assert_allclose(np.append(*ours), np.append(value, slope), atol=1e-9)
        assert index(online, power_mw, p) < value  # unless told, all capacity is connected


def test_draws_count_the_factors_intact_and_after_outages(two_vendors):
    study = two_vendors({"security.outages": ["G0", "2-4", "4-8"], "security.limit": 0.8})
    schedule = jaxdrsc.schedule(study, "exact-nominal")
    _, draws = next(seeded_draws(study))
    needs = (
        need_terms(study, study.profiles.availability(study.units)[0])[1] * schedule.power_mw[0, 4:]
    )
    rates = [
        np.mean([strength.at(schedule.online[0, :4], needs, p)[0] < limit for p in draws[:1000]])
        for strength, limit in index_requirements(study)
    ]
    assert max(rates) > 0.3
    np.testing.assert_allclose(schedule.audit.rates.rate[0], rates, atol=0.04)


@pytest.mark.parametrize("case", ["robust", "learned", "exact-joint"])
@pytest.mark.slow
def test_other_cases_hold_the_ellipsoid(two_vendors, case):
    study = two_vendors()
    schedule, exact = jaxdrsc.schedule(study, case), jaxdrsc.schedule(study, "exact")
    assert least_multiple(study, schedule.online, schedule.power_mw, K) >= 1 - 1e-7
    assert exact.cost_per_h * (1 - 1e-4) <= schedule.cost_per_h <= 1.04 * exact.cost_per_h
    assert schedule.safe and (case != "exact-joint" or schedule.holds_for_ambiguity_set)


def test_prices_and_the_gradient_equal_differences(two_vendors):
    schedule = jaxdrsc.schedule(two_vendors(), "exact", gap=1e-8)
    gradient, step = schedule.cost_gradient(), 1e-4

    def slope(change):
        costs = [
            jaxdrsc.schedule(two_vendors(change(s)), "exact", gap=1e-8).cost_per_h
            for s in (step, -step)
        ]
        return (costs[0] - costs[1]) / (2 * step)

    by_limit = slope(lambda s: {"stability.limit": 1 + s})
    assert [gradient.limit, schedule.hourly().stability_price.mean()] == pytest.approx(
        [by_limit] * 2, rel=1e-2
    )
    by_cv = slope(lambda s: {"converters.b.cv": 0.08 + s})
    assert gradient.to_frame()["std"]["converter b"] == pytest.approx(by_cv, rel=1e-2)


def test_tables_say_what_is_connected_and_the_audit_reads_it(two_vendors, small):
    study = two_vendors()
    table = jaxdrsc.schedule(study, "exact").to_frame()
    farms = table[table.unit.str.startswith("F")]
    available = study.profiles.availability(study.farms).ravel()
    assert (
        table.columns[-1] == "connected_mw"
        and "connected_mw" not in jaxdrsc.schedule(small, "none").to_frame()
    )
    np.testing.assert_allclose(farms.connected_mw, farms.power_mw / available)
    assert jaxdrsc.audit_schedule(study, table.round(2)).passed
    whole = [unit.p_max_mw for unit in study.units] * 2
    assert not jaxdrsc.audit_schedule(study, table.assign(connected_mw=whole)).meets_confidence
    too_little = jaxdrsc.audit_schedule(study, table.assign(connected_mw=table.power_mw))
    assert {breach.constraint for breach in too_little.breaches} == {"connection"}


def test_every_plant_needs_a_converter(small):
    with pytest.raises(jaxdrsc.StudyError, match="needs a converter for W4, W5"):
        small.with_settings({"stability.index": "withstand"})


def test_one_factor_expands_in_closed_form(make):
    study = make(
        WITHSTAND | {"converters.a": VENDORS["a"], "uncertainty.correlation": np.eye(4) / 2 + 0.5}
    )
    labeller = build_labeller(study, true_index(study), enumerate_points(study, 2))
    p, factor = 1.1 * study.uncertainty.mean, study.uncertainty.factor
    for given, covariance in ((None, None), (factor, factor @ factor.T)):
        plain = jax.jit(expand_by_autodiff)(labeller, p, covariance)
        for quick, slow in zip(expand_labels(labeller, p, given), plain, strict=True):
            np.testing.assert_allclose(quick, slow, rtol=1e-8, atol=1e-9)
