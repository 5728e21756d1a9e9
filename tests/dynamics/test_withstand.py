import jax
import numpy as np
import pytest

from jaxdrsc.dynamics import withstand
from jaxdrsc.dynamics.converter import Dynamics, SetPoint, grid_following, state_matrix
from jaxdrsc.dynamics.gains import PUBLISHED, TUNINGS, ConverterError
from jaxdrsc.dynamics.needs import log_derivatives, need_factor, need_line
from jaxdrsc.dynamics.polynomial import characteristic
from jaxdrsc.dynamics.ranges import ceiling, only_ratio, stable_ranges
from jaxdrsc.dynamics.withstand import line_matrices, routh_search, withstand_ratios
from tests.support.converters import GAINS, critical_ratios, two_states

BUILT_IN, OWN = Dynamics(), Dynamics(two_states, (0.5, 0.2))
CVS = {"pll_kp": 0.1, "pll_ki": 0.1, "current_kp": 0.1}
matrix = jax.jit(state_matrix)


def test_the_built_in_tunings_have_the_reference_ratios_and_mode():
    row = [only_ratio(BUILT_IN, PUBLISHED, output) for output in (1, 0.75, 0.5, 0.25, 0)]
    assert row == pytest.approx([2.633, 2.338, 2.042, 1.749, 1.468], abs=6e-4)
    row = [only_ratio(BUILT_IN, TUNINGS["damped"], output) for output in (1, 0.5, 0)]
    assert row == pytest.approx([1.845, 1.456, 1.086], abs=6e-4)
    values = np.linalg.eigvals(matrix(BUILT_IN, PUBLISHED, 1.0, 2.65))
    mode = values[values.real.argmax()]
    assert (round(mode.real, 3), round(abs(mode.imag), 2)) == (-0.128, 88.99)


def test_the_steady_state_holds_off_unity_power_factor():
    point = SetPoint(0.7, -0.3, 1.04)
    states = BUILT_IN.steady_state(PUBLISHED, point)
    assert np.abs(BUILT_IN.imbalance(states, PUBLISHED, point)).max() < 1e-10


def test_a_step_up_reactance_adds_to_the_grids():
    behind = only_ratio(BUILT_IN, PUBLISHED | {"x_step_up_pu": 0.1}, 1)
    assert 1 / behind + 0.1 == pytest.approx(1 / only_ratio(BUILT_IN, PUBLISHED, 1))


def test_ranges_agree_with_a_fine_scan_and_the_need_line_is_above_the_row():
    rng, scan, irregular = np.random.default_rng(0), np.geomspace(0.051, 9.9, 150), 0
    for _ in range(12):
        gains = {name: gain * rng.lognormal(0, 0.7) for name, gain in PUBLISHED.items()}
        ranges = stable_ranges(BUILT_IN, gains, 1.0)
        growth = [np.linalg.eigvals(matrix(BUILT_IN, gains, 1.0, r)).real.max() for r in scan]
        assert [any(a < r < b for a, b in ranges) for r in scan] == [g < 0 for g in growth]
        try:
            idle, full = need_line(BUILT_IN, gains)
        except ConverterError:
            irregular += 1
            continue
        for output in rng.random(5):
            assert only_ratio(BUILT_IN, gains, output) <= idle + (full - idle) * output + 1e-9
    assert 0 < irregular < 12


def test_a_converter_that_no_one_number_describes_is_refused():
    with pytest.raises(ConverterError, match=r"unstable on a strong grid.*from \d"):
        only_ratio(BUILT_IN, PUBLISHED | {"power_kp": 4.0}, 0)
    low, high = critical_ratios(**(gains := GAINS | {"offset": 8.0}))
    with pytest.raises(ConverterError, match=f"several ranges.* to {low:.4g} and above {high:.4g}"):
        only_ratio(OWN, gains, 1)
    with pytest.raises(ConverterError, match="unstable on every grid"):
        only_ratio(BUILT_IN, PUBLISHED | {"pll_kp": 1.0}, 1)
    assert ceiling(BUILT_IN, PUBLISHED) == pytest.approx(44, abs=0.01)


def test_a_slow_mode_that_grows_only_above_the_judged_ratios_is_refused():
    gains = PUBLISHED | {"filter_x_pu": 0.1, "filter_b_pu": 0.04, "feed_forward_s": 0.04}
    gains |= {"pll_kp": 10.0, "pll_ki": 7e4, "power_kp": 0.25, "current_kp": 0.07, "current_ki": 4}
    assert only_ratio(BUILT_IN, gains, 1) < 10
    with pytest.raises(ConverterError, match=r"strong grid.* ratio of 1\d.* mode of 3\d\S* Hz"):
        ceiling(BUILT_IN, gains)


def test_an_own_converter_has_its_closed_form_ratio_and_derivatives():
    ratio = only_ratio(OWN, GAINS, 1)
    assert ratio == pytest.approx(critical_ratios(**GAINS)[1], rel=1e-9)
    gradient, hessian = log_derivatives(OWN, GAINS, 1.0, ratio)
    low, high = (
        critical_ratios(**GAINS | {"decay": 10 * np.exp(h)})[1] / ratio for h in (-1e-4, 1e-4)
    )
    assert gradient[0] == pytest.approx((high - low) / 2e-4, rel=1e-6)
    assert hessian[0, 0] == pytest.approx((high + low - 2) / 1e-8, rel=1e-4)


def test_newton_finds_the_built_in_steady_state_from_a_rough_guess():
    rough = Dynamics(grid_following, (1.0, *[0.0] * 10))
    assert only_ratio(rough, PUBLISHED, 0.8) == pytest.approx(only_ratio(BUILT_IN, PUBLISHED, 0.8))


def test_derivatives_equal_differences():
    factor, names = need_factor(BUILT_IN, PUBLISHED, {}), sorted(PUBLISHED)
    slopes = dict(zip(names, factor.elasticities, strict=True))
    leading = [slopes[name] for name in ("pll_ki", "pll_kp", "current_kp", "feed_forward_s")]
    assert leading == pytest.approx([0.65, -0.61, -0.52, 0.29], abs=6e-3)
    means = np.array([PUBLISHED[name] for name in names])
    for way in np.random.default_rng(1).normal(size=(3, len(names))):
        low, high = (
            only_ratio(BUILT_IN, dict(zip(names, means * np.exp(h * way), strict=True)), 1)
            / factor.ratio
            for h in (-3e-4, 3e-4)
        )
        assert factor.elasticities @ way == pytest.approx((high - low) / 6e-4, rel=1e-5)
        assert way @ factor.hessian @ way == pytest.approx((high + low - 2) / 9e-8, abs=1e-3)


def test_taylor_and_sampled_moments_agree_at_the_most_sensitive_output():
    factor = need_factor(BUILT_IN, PUBLISHED, CVS)
    assert factor.output == 0
    mean, std = factor.sampled_moments(1024, 0)
    assert factor.taylor_moments() == (pytest.approx(mean, abs=1e-3), pytest.approx(std, rel=0.02))


def test_the_likeliest_gains_give_the_factor_and_no_draw_that_does_is_nearer():
    factor = need_factor(BUILT_IN, PUBLISHED, CVS)
    gains = factor.likeliest_gains(1.25)
    assert only_ratio(BUILT_IN, gains, factor.output) == pytest.approx(1.25 * factor.ratio)
    drawn = factor.draw(np.random.default_rng(2).normal(size=(1024, len(PUBLISHED))))
    beyond = withstand_ratios(BUILT_IN, drawn, factor.output).ratio >= 1.25 * factor.ratio
    nearest, others = (
        np.sqrt(sum(np.log(g[name] / PUBLISHED[name]) ** 2 for name in CVS)) for g in (gains, drawn)
    )
    assert nearest <= others[beyond].min() < 1.15 * nearest


def test_the_batched_search_equals_eigenvalues_also_on_irregular_draws(monkeypatch):
    rng = np.random.default_rng(3)
    drawn = {name: gain * rng.lognormal(0, 0.5, 1024) for name, gain in PUBLISHED.items()}
    calls = []
    monkeypatch.setattr(withstand, "stable_ranges", lambda *a: calls.append(1) or stable_ranges(*a))
    fast = withstand_ratios(BUILT_IN, drawn, 1.0)
    assert np.isinf(fast.ratio[:60]).any() and len(calls) < 300
    monkeypatch.setattr(withstand, "_FEW", np.inf)
    plain = withstand_ratios(BUILT_IN, {name: gain[:60] for name, gain in drawn.items()}, 1.0)
    assert fast.ratio[:60] == pytest.approx(plain.ratio, rel=1e-7)
    assert (fast.is_plain[:60] == plain.is_plain).all()


def test_the_characteristic_polynomial_is_numpys_also_when_traced():
    rng = np.random.default_rng(4)
    for _ in range(5):
        is_entry = rng.random((2, 6, 6)) < np.array([0.5, 0.1])[:, None, None]
        fixed, line = (rng.normal(size=(2, 6, 6)) * is_entry)[..., None]
        coefficients = np.zeros(7)
        for (k, m), value in characteristic(fixed, line, is_entry).items():
            coefficients[k] += np.sum(value) * 0.7**m
        assert coefficients[::-1] == pytest.approx(np.poly((fixed + 0.7 * line)[..., 0]), abs=1e-9)
    traced = jax.jit(lambda *pair: characteristic(*pair, is_entry)).trace(fixed, line)
    assert "multiply" in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert characteristic(*np.ones((2, 12, 12, 1)), np.ones((2, 12, 12), dtype=bool)) is None


def test_a_wrong_batched_search_is_not_believed(monkeypatch):
    wrong = np.full(128, 2.0), np.ones(128, dtype=bool)
    monkeypatch.setattr(withstand, "_search", lambda *_: wrong)
    ratios = withstand_ratios(BUILT_IN, PUBLISHED | {"pll_kp": np.full(32, 50.0)}, 1.0).ratio
    assert ratios == pytest.approx(1.845, abs=1e-3)


def test_all_of_it_lowers_for_cuda():
    chunks = {name: np.full(8, gain) for name, gain in PUBLISHED.items()}
    for program, arguments in {
        log_derivatives: (BUILT_IN, PUBLISHED, 1.0, 2.6),
        line_matrices: (BUILT_IN, chunks, 1.0),
        routh_search: (np.ones((14, 3, 8)), np.zeros(8)),
    }.items():
        lowered = jax.jit(program.compiles).trace(*arguments).lower(lowering_platforms=("cuda",))
        assert "lapack" not in lowered.as_text() and "callback" not in lowered.as_text()
