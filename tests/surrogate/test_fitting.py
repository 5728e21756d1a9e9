from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import jaxdrsc
from jaxdrsc import StudyError
from jaxdrsc.report.run_figures import fit_near_boundary
from jaxdrsc.surrogate.features import feature_values
from jaxdrsc.surrogate.fitting import fit_surrogate
from jaxdrsc.surrogate.forms import Form, surely_within
from tests.support import oracles
from tests.support.oracles import assert_near
from tests.support.systems import LAYOUTS, TOML, randomised

STEEP = {"surrogate.nu": 0.6, "surrogate.steepness": 8, "surrogate.big_m": 1}
AUTOMATIC = TOML.partition("[surrogate]")[0]


@pytest.mark.parametrize("name", ["ieee39", "ieee39-steep"])
def test_reference_values(bundled, reference, name):
    surrogate, expected = fit_surrogate(bundled(name)), reference(name)
    assert_near(surrogate.coefficients, expected["coefficients"], 1e-7)
    assert surrogate.training.size == expected["training_points"]
    assert surrogate.active_constraints == expected["active_constraints"]
    assert surrogate.score.unstable_accepted == expected["unstable_points_accepted"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_layouts_equal_clarabel(make, layout):
    study = make(units=LAYOUTS[layout])
    expected = oracles.regression(study, study.uncertainty.mean)
    assert_near(fit_surrogate(study).coefficients, expected, 1e-6)


def test_binding_constraints_equal_clarabel(make):
    active = 0
    for seed in range(8):
        study = make(STEEP, **randomised(seed))
        surrogate = fit_surrogate(study)
        assert_near(surrogate.coefficients, oracles.regression(study, study.uncertainty.mean), 1e-5)
        active += surrogate.active_constraints
    assert active >= 8


def test_the_hard_form_and_its_smallest_nu(bundled):
    study = bundled("ieee39").with_settings({"surrogate.form": "hard", "surrogate.nu": None})
    surrogate = fit_surrogate(study)
    nu, g = surrogate.settings["nu"], surrogate.labels
    assert surrogate.score.unstable_accepted == 0
    assert (surrogate.fitted[g >= 2 + nu] >= 2 - 1e-9).all()
    below = g[g < 2 + nu].max() - 2 - 1e-7
    with pytest.raises(StudyError, match=r"Raise surrogate\.nu"):
        fit_surrogate(study.with_settings({"surrogate.nu": below}))


def test_the_hard_form_equals_clarabel(small):
    study = small.with_settings({"surrogate.form": "hard", "surrogate.nu": 3})
    assert_near(fit_surrogate(study).coefficients, oracles.hard_regression(study, 3), 1e-5)


def test_an_infeasible_regression_names_the_setting(make):
    """With two groups the boundary is curved, so no plane leaves a narrow band around it."""
    study = make(
        {
            "surrogate.form": "hard",
            "surrogate.levels": 40,
            "surrogate.nu": 0.03,
            "stability.limit": 3.5,
        },
        units=LAYOUTS["two groups"],
    )
    assert oracles.hard_regression(study, 0.03) is None
    with pytest.raises(StudyError, match=r"infeasible.*surrogate\.nu"):
        fit_surrogate(study)


def test_a_rank_deficient_regression_names_the_setting(small):
    with pytest.raises(StudyError, match=r"rank-deficient.*surrogate\.nu"):
        jaxdrsc.coefficient_map(small.with_settings({"surrogate.nu": 1e-3}))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("limit", [0.2, 2, 40])
def test_chosen_settings_accept_no_unstable_point(make, seed, limit):
    surrogate = fit_surrogate(make({"stability.limit": limit}, **randomised(seed), toml=AUTOMATIC))
    study = surrogate.study.with_settings(
        {f"surrogate.{k}": v for k, v in surrogate.settings.items()}
    )
    x, g = oracles.training_table(study, study.uncertainty.mean)
    assert not ((x @ surrogate.coefficients >= limit) & (g < limit)).any()
    assert_near(fit_surrogate(study).coefficients, surrogate.coefficients, 1e-12)


def test_samples_are_seeded_and_dense_near_the_boundary(small):
    fits = [
        fit_surrogate(small.with_settings({"surrogate.samples": 400, "surrogate.seed": s}))
        for s in (0, 0, 1)
    ]
    assert (fits[0].coefficients == fits[1].coefficients).all()
    assert (fits[0].coefficients != fits[2].coefficients).all()
    near = [np.mean(np.abs(fit.labels - 2) < 0.5) for fit in (fits[0], fit_surrogate(small))]
    assert near[0] > 1.5 * near[1]


def test_pairs_follow_electrical_distance(small):
    """Between buses 2 and 3 lie 0.1, 0.26 and 0.4625 p.u. in parallel: 0.0625 p.u."""
    near, far = (
        fit_surrogate(small.with_settings({"surrogate.pair_distance_pu": d}))
        for d in (0.062, 0.063)
    )
    assert far.feature_names == (*near.feature_names, "B*C")
    assert feature_values(far.features, np.array([[1, 1, 1], [1, 0, 1]]), np.ones((2, 1)))[
        :, -1
    ].tolist() == [1, 0]


def test_pruning_refits_the_remaining_terms(small):
    full, pruned = (
        fit_surrogate(small),
        fit_surrogate(small.with_settings({"surrogate.prune": 0.3})),
    )
    kept = [full.feature_names.index(name) for name in pruned.feature_names]
    assert 1 < len(kept) < len(full.features)
    x, g = oracles.training_table(small, small.uncertainty.mean)
    root = np.sqrt(0.5 ** ((2 * (g - 2.5)) ** 2))
    assert_near(pruned.coefficients, np.linalg.lstsq(x[:, kept] * root[:, None], g * root)[0], 1e-8)


@pytest.mark.parametrize(("big_m", "steepness"), [(1000, 0.5), (3, 8), (10, 100), (0.3, 0.01)])
def test_the_quick_test_of_the_bounds_passes_no_point_that_breaks_one(big_m, steepness):
    rng = np.random.default_rng(0)
    g, fitted = 2 + rng.normal(size=(2, 20_000)) * 10 ** rng.uniform(-3, 3, (2, 20_000))
    upper = 2 + big_m * expit(2 * steepness * (g - 2))
    lower = 2 - big_m * expit(2 * steepness * (2.3 - g))
    within = (lower <= fitted) & (fitted <= upper)
    passed = np.asarray(surely_within(Form(2.0, 0.3, big_m, steepness), g, fitted))
    assert not (passed & ~within).any()
    assert passed.sum() > 0.8 * within.sum()


def test_the_figure_and_the_score_agree_on_a_point_held_at_the_limit(small):
    whole = fit_surrogate(small)
    g, fitted = np.array([[1.9, 2.1, 2.1]]), np.array([[2 - 1e-12, 2 - 1e-12, 1.9]])
    surrogate = replace(whole, labels=g, fitted=fitted)
    drawn = {
        line.get_label(): len(line.get_xdata())
        for line in fit_near_boundary(surrogate).axes[0].lines
    }
    assert (
        (drawn["unstable but accepted"], drawn["stable but rejected"]) == surrogate.score == (1, 1)
    )
