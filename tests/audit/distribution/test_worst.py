import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.audit.distribution.weights import heaviest_weights
from jaxdrsc.audit.distribution.worst import worst_rates
from jaxdrsc.audit.index.failures import nearest_failures
from jaxdrsc.audit.index.limit_state import limit_state
from jaxdrsc.stability.requirement import index_requirement
from jaxdrsc.study.points import Points
from tests.audit.grids import meshed, one_hour, output_mw, star
from tests.support import oracles

RADIUS = np.sqrt(19)
SETS = ("moment", "symmetric", "unimodal")


def marshall_olkin(sites, distance):
    """The sharp bound on the chance that one of several uncorrelated scores reaches a distance."""
    variance = distance**-2.0
    root = np.sqrt(1 - (sites - 2) * variance) + sites - 1
    return sites * variance * (root / (sites + variance)) ** 2


def moments_of(found):
    points, weights = found.points, found.probabilities
    mean, second = weights @ points, (points.T * weights) @ points
    if (mode := found.mode) is not None:
        cross = np.outer(mode, mean)
        mean, second = (
            (mode + mean) / 2,
            (np.outer(mode, mode) + second) / 3 + (cross + cross.T) / 6,
        )
    return mean, second - np.outer(mean, mean)


def failure_rate(found, fails):
    if found.mode is None:
        return found.probabilities @ [fails(p) for p in found.points]
    steps = (np.arange(48) + 0.5) / 48
    along = [[fails(found.mode + t * (p - found.mode)) for t in steps] for p in found.points]
    return found.probabilities @ np.mean(along, axis=1)


@pytest.mark.parametrize("seed", range(4))
def test_the_weights_are_those_of_a_semidefinite_program(seed):
    rng = np.random.default_rng(seed)
    vectors = rng.normal(size=(3 + 5 * seed, 6)) * rng.uniform(1, 9, (3 + 5 * seed, 1))
    vectors = np.vstack([vectors, vectors[:1]])
    q = cp.Variable(len(vectors), nonneg=True)
    expected = -oracles.solved(-cp.sum(q), [vectors.T @ cp.diag(q) @ vectors << np.eye(6)])
    weights = heaviest_weights(vectors)
    assert weights.sum() == pytest.approx(expected, rel=1e-6)
    assert np.linalg.eigvalsh((vectors.T * weights) @ vectors)[-1] <= 1 + 1e-12


@pytest.mark.parametrize("sites", [1, 2, 3, 6, 16])
def test_separate_sites_share_the_risk(make, sites):
    study = make(**star([0.05] * sites))
    online, power = np.ones(sites + 1), np.full(sites, output_mw(RADIUS, 0.05))
    nearest = nearest_failures(
        limit_state(index_requirement(study), Points.at_full_output(online, power))
    ).nearest
    alone = heaviest_weights(np.column_stack([nearest, np.ones(len(nearest))])).sum()
    assert alone == pytest.approx(sites / (sites + 19), rel=2e-3)
    rate = worst_rates(study, Points.at_full_output([online], [power]))[0]
    assert rate == pytest.approx(marshall_olkin(sites, RADIUS), rel=2e-3)


@pytest.mark.parametrize(
    ("ambiguity", "distance", "expected"),
    [
        ("moment", 3, 1 / 10),
        ("moment", 0.5, 1 / 1.25),
        ("symmetric", 3, 1 / 18),
        ("unimodal", 3, 4 / 90),
        ("unimodal", 1, 4 / 6 - 1 / 3),
    ],
)
def test_one_site_attains_the_classical_bounds(make, ambiguity, distance, expected):
    study = make({"uncertainty.ambiguity": ambiguity}, **star([0.05]))
    audit = jaxdrsc.audit_schedule(study, one_hour(study, output_mw(distance, 0.05)))
    assert audit.worst_distribution_violation_rate == pytest.approx(expected, rel=1e-4)
    assert audit.holds_for_ambiguity_set == (expected < 0.05)


@pytest.mark.parametrize("ambiguity", SETS)
@pytest.mark.parametrize(("seed", "slack"), [(0, 1.12), (1, 1.2), (2, 1.03), (3, 0.9)])
def test_the_witness_has_the_moments_and_fails_as_often_as_reported(make, ambiguity, seed, slack):
    settings = {"uncertainty.ambiguity": ambiguity}
    if seed % 2:
        lines = [{"from_bus": 1, "to_bus": 2}]
        settings |= {"uncertainty.correlation": 0.3, "uncertainty.lines": lines}
    study = make(settings, **meshed(seed, 4))
    online, mean = np.ones(len(study.sources)), study.uncertainty.mean
    power = 1 / oracles.farm_impedance(study, online, mean).diagonal()
    power *= oracles.gscr(study, online, power, mean) / 2 / slack
    audit = jaxdrsc.audit_schedule(study, one_hour(study, power))
    found = audit.worst_distribution

    assert (found.probabilities.min() > 0, found.points.min() > 0) == (True, True)
    assert found.probabilities.sum() == pytest.approx(1)
    oracles.assert_near(moments_of(found)[0], mean, 1e-10)
    oracles.assert_near(moments_of(found)[1], study.uncertainty.covariance, 1e-8)
    rate = failure_rate(found, lambda p: oracles.gscr(study, online, power, p) < 2)
    assert found.violation_rate <= rate + 1e-12
    assert found.violation_rate == pytest.approx(rate, rel=1e-9 if found.mode is None else 0.03)
    assert found.violation_rate >= min(audit.worst_hour_violation_rate, 0.98)
    assert (
        found.violation_rate == worst_rates(study, Points.at_full_output([online], [power]))[0] > 0
    )
    if ambiguity == "symmetric":
        mirrored = np.abs(found.points[:, None] + found.points - 2 * mean).max(axis=2) < 1e-12
        np.testing.assert_allclose(found.probabilities[mirrored.argmax(1)], found.probabilities)


@pytest.mark.parametrize("ambiguity", [*SETS, "gaussian"])
def test_samples_follow_the_distribution(make, ambiguity):
    study = make({"uncertainty.ambiguity": ambiguity}, **star([0.05]))
    found = jaxdrsc.audit_schedule(study, one_hour(study, output_mw(2, 0.05))).worst_distribution
    x = found.sample(100_000)[:, 1]
    assert (x.mean(), x.std()) == pytest.approx((0.25, 0.0125), rel=0.02)
    assert (x > 0.275 - 1e-6).mean() == pytest.approx(found.violation_rate, abs=0.005)


@pytest.mark.parametrize("index", ["scr", "own"])
def test_other_indices_show_each_site_too(make, index):
    study = make({"stability.index": "scr"}, **star([0.05] * 3))
    if index == "own":
        study = study.with_index(lambda u, mw, p: jnp.min(100 * (1 / p[1:] + 0.5) / mw))
    audit = jaxdrsc.audit_schedule(study, one_hour(study, output_mw(RADIUS, 0.05)))
    expected = marshall_olkin(3, RADIUS)
    assert audit.worst_distribution_violation_rate == pytest.approx(expected, rel=2e-3)
    assert (audit.passed, audit.holds_for_ambiguity_set, audit.proven_index) == (True, False, None)


def test_an_index_that_fails_on_both_sides_attains_chebyshevs_bound(make):
    study = make(**star([0.05])).with_index(lambda u, mw, p: 16 - ((p[1] - 0.25) / 0.0125) ** 2, 0)
    audit = jaxdrsc.audit_schedule(study, one_hour(study, 1))
    assert audit.worst_distribution_violation_rate == pytest.approx(1 / 16, rel=1e-5)


@pytest.mark.parametrize("ambiguity", [*SETS, "gaussian"])
def test_points_that_no_parameter_can_change(make, ambiguity):
    online, power = np.array([[1.0, 1], [0, 0], [1, 1], [1, 1]]), np.array([[0.0], [5], [5], [399]])
    study = make({"uncertainty.ambiguity": ambiguity}, **star([0.0]))
    assert worst_rates(study, Points.at_full_output(online, power)).tolist() == [0, 1, 0, 1]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_index_that_explodes_far_from_the_mean_gets_a_verdict(make):
    def exploding(online, power_mw, p):
        return 1 - jnp.exp(150 * (p[-1] ** 2 - 36) / 36) - jnp.exp(90 * (p[-2] - 6))

    study = make(**star([0.05])).with_index(exploding, 0, {"a": (0, 1), "b": (0, 1)})
    found = jaxdrsc.audit_schedule(study, one_hour(study, 1)).worst_distribution
    fails = [exploding(None, None, p) < 0 for p in found.points]
    assert found.conclusive and found.probabilities @ fails == pytest.approx(found.violation_rate)
    assert found.violation_rate > 1 / 36


@pytest.mark.parametrize("ambiguity", SETS)
@pytest.mark.parametrize("fault", ["error", "spent loop"])
def test_a_search_that_breaks_down_does_not_hold(make, monkeypatch, ambiguity, fault):
    def broken(*_):
        raise np.linalg.LinAlgError

    study = make({"uncertainty.ambiguity": ambiguity}, **star([0.05] * 2))
    table = one_hour(study, output_mw(9, 0.05))
    assert jaxdrsc.audit_schedule(study, table).holds_for_ambiguity_set
    if fault == "error":
        monkeypatch.setattr("jaxdrsc.audit.distribution.worst.placed_failures", broken)
    else:
        monkeypatch.setattr("jaxdrsc.audit.distribution.weights._STEPS", 1)
    found = jaxdrsc.audit_schedule(study, table)
    assert not found.holds_for_ambiguity_set and not found.worst_distribution.conclusive
    assert worst_rates(study, found.record.points(study)).tolist() == [1]
