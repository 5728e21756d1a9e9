"""What a study makes of machine data and of grid-forming converters."""

import jax
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.dynamics.device import SetPoint
from jaxdrsc.dynamics.forming import FORMING, grid_forming
from jaxdrsc.dynamics.gains import DROOP
from jaxdrsc.schedules.modes import converter_remarks
from jaxdrsc.stability.fault_levels import fault_levels_mva
from jaxdrsc.stability.requirement import fault_level_requirement
from jaxdrsc.study.overview import overview
from tests.support.devices import DROOP_C, WITH_DROOP, WITHSTAND, droop
from tests.support.systems import changed

DATA = {"rating_mva": 250, "xd1_pu": 0.3, "xd2_pu": 0.2}
TYPICAL = WITHSTAND | {"stability.machine": "typical"}


def test_only_withstand_credits_effective_reactances_and_fixed_sources_are_named(make):
    study = make(WITHSTAND, units=changed(WITH_DROOP, A=DATA))
    first, second, third = study.source_models
    assert (first.origin, second, third.origin) == ("machine data", None, "the converter droop")
    assert study.uncertainty.mean[:3] == pytest.approx([0.12, 0.2, 0.25] * study.credits)
    assert study.uncertainty.std[:3] == pytest.approx(0.05 * study.uncertainty.mean[:3])
    assert study.credits[0] < 1 == study.credits[1] < 1.3 < study.credits[2]
    assert "fixed voltages: B;" in " ".join(converter_remarks(study))
    plain = study.with_settings({"stability.index": "gscr"})
    assert plain.uncertainty.mean == pytest.approx([0.12, 0.2, 0.25])
    assert "shape no schedule unless" in " ".join(overview(plain))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": DATA | {"xd2_pu": 0.29, "xd1_pu": 0.25}}, "xd2_pu 0.29 is above xd1_pu 0.25"),
        ({"A": DATA | {"xq2_pu": 0.6, "xq1_pu": 0.5}}, "xq2_pu 0.6 is above xq1_pu 0.5"),
        ({"A": DATA | {"xl_pu": 0.2}}, "is a leakage"),
        ({"A": DATA | {"xd_pu": 180}}, "and not in %"),
        ({"C": DROOP_C | {"fault_current_pu": 120}}, "so 120% is 1.2"),
        ({"A": DATA | {"td2_s": 8}}, "td2_s 8 is above td1_s"),
        ({"A": DATA | {"rating_mva": 100}}, "which is below xd2_pu"),
        ({"A": {"fault_current_pu": 1.2}}, "is for gfm units"),
        ({"C": DROOP_C | {"converter": "published"}}, "unknown for a gfm unit"),
        ({"C": DROOP_C | {"converter": "damped"}}, "unknown for a gfm unit"),
        ({"C": DROOP_C | {"x_pu": 0.05}}, "the source C is unstable on a strong grid"),
        ({"W4": {"converter": "droop"}}, "converter 'droop' is unknown"),
    ],
)
def test_data_that_describe_no_source_are_refused(make, changes, message):
    with pytest.raises(jaxdrsc.StudyError, match=message):
        make(WITHSTAND, units=changed(**changes))


def test_a_row_of_units_may_give_the_times_in_milliseconds(make):
    measures = {"name": "", "p_max_mw": "MW", "td2_s": "ms", "xd2_pu": "%"}
    study = make(units=[measures, *changed(A=DATA | {"td2_s": 35, "xd2_pu": 20})])
    assert (study.units[0].td2_s, study.units[0].xd2_pu) == (0.035, 0.2)


def test_too_few_machine_data_are_noted_and_change_nothing(make):
    study = make(WITHSTAND, units=changed(A={"xd_pu": 1.8}))
    assert study.fingerprint == make(WITHSTAND).fingerprint
    assert "and so not for: A" in " ".join(study.notes)


def test_a_gfl_table_may_still_be_called_droop(make):
    study = make({"stability.converter": "droop", "converters.droop.pll_kp": 50})
    assert study.converters[0].full == pytest.approx(1.845, rel=1e-3)


def test_an_own_function_for_a_source(make):
    states = np.asarray(FORMING.steady_state(droop().gains, SetPoint(0.5)))
    study = make(WITHSTAND, units=changed(C=DROOP_C | {"converter": ""}))
    own = study.with_converter("mine", grid_forming, DROOP, states, units=["C"])
    assert own.credits == pytest.approx(make(WITHSTAND, units=WITH_DROOP).credits, rel=1e-6)


def test_units_of_one_converter_share_its_uncertain_gains(make):
    units = changed(WITH_DROOP, B=DROOP_C | {"rating_mva": 150})
    study = make(WITHSTAND | {"uncertainty.cv": 0.0}, units=units)
    spread = study.with_settings({"converters.droop.gain_cv": {"voltage_ki": 0.1}}).uncertainty
    up, down = (
        study.with_settings({"converters.droop.voltage_ki": 736 * k}).uncertainty.mean
        for k in (1.02, 0.98)
    )
    move = (up - down) / 0.04 * 0.1
    assert np.abs(move[1:3]).min() > 1e-3
    np.testing.assert_allclose(spread.covariance, np.outer(move, move), rtol=0.05, atol=1e-12)


def test_a_fault_sees_own_reactances_and_an_inverters_limit(make):
    rule = {"rules.fault_level_mva": {4: 100}}
    study = make(TYPICAL | rule, units=changed(C=DROOP_C | {"fault_current_pu": 1.25}))
    twin = make(rule, units=changed(C={"x_pu": 100 / 150}))
    ours, plain = (fault_level_requirement(one).uncertainty for one in (study, twin))
    np.testing.assert_allclose([ours.mean, ours.std], [plain.mean, plain.std])
    levels = [fault_levels_mva(s.network, s.sources, np.ones((1, 3)), [4]) for s in (study, twin)]
    assert levels[0] == pytest.approx(levels[1])


def test_scaling_the_wind_keeps_an_inverter_as_it_is_on_its_rating(bundled):
    study = bundled("ieee39-scan")
    larger = study.with_settings({"system.wind_capacity_mw": 9000})
    assert larger.credits == pytest.approx(study.credits)


@pytest.mark.slow
def test_the_advice_and_the_cost_follow_a_sources_gains(make):
    study = make(TYPICAL, units=changed(C=DROOP_C | {"must_run": True}))
    run = jaxdrsc.run(study, "exact")
    assert run.gains().loc["droop", "voltage_ki"].elasticity != 0
    cost = jaxdrsc.cost_map(run["exact"])
    for converter, gain, value in (("droop", "voltage_ki", 736.0), ("damped", "pll_kp", 50.0)):

        def of(factor, converter=converter, gain=gain, value=value):
            return cost(gains={converter: {gain: value * factor}})

        assert float(jax.grad(of)(1.0)) == pytest.approx(
            float(of(1.01) - of(0.99)) / 0.02, rel=0.03
        )
