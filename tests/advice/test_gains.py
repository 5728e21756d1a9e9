import pytest

import jaxdrsc
from jaxdrsc.report.findings import findings
from tests.support.outaged import ragged
from tests.support.systems import hours, matpower


def test_savings_equal_solving_with_the_gain_changed(make):
    cvs = {"pll_ki": 0.05, "power_ki": 0.3}
    settings = {"stability.index": "withstand", "stability.converter": "published"}
    study = make(settings | {"converters.published.gain_cv": cvs}, **ragged(0))
    run = jaxdrsc.run(study, "exact")
    gains, cost = run.gains().loc["published"], run["exact"].cost_per_h

    def saved(key, value):
        return (
            cost
            - jaxdrsc.schedule(
                study.with_settings({f"converters.published.{key}": value}), "exact"
            ).cost_per_h
        )

    best = gains.index[0]
    assert gains.retuning_saves_per_h[best] == pytest.approx(
        saved(best, gains.retuned_value[best]), rel=1e-2
    )
    assert gains.retuning_saves_per_h.dropna().min() > 0 and gains.retuned_value[
        "pll_kp"
    ] == pytest.approx(31.2)
    assert gains.measuring_saves_per_h.idxmax() == gains.variance_share.idxmax() == "pll_ki"
    assert gains.measuring_saves_per_h["pll_ki"] == pytest.approx(
        saved("gain_cv", {"power_ki": 0.3}), rel=1e-2
    )
    assert [line.split(" of published")[0] for line in findings(run)["gains"]] == [
        f"Retune {best}",
        "Of the gains, measure pll_ki",
    ]


def radial(make, farms, settings, wind):
    """Each farm is behind two lines of its own, and displaces a machine at 40 per MWh."""
    machine = {"name": "G", "kind": "sg", "bus": 1, "p_max_mw": 900, "x_pu": 0.01}
    units = [{"name": f"W{f['bus']}", "kind": "gfl", "p_max_mw": 200} | f for f in farms]
    return make(
        {"stability.index": "withstand"} | settings,
        units=[machine | {"marginal_cost": 40, "must_run": "true"}, *units],
        network=matpower(
            {1: 100} | {f["bus"]: 0 for f in farms},
            2 * [(1, f["bus"], 0.8, 0, 0, 0, 1) for f in farms],
        ),
        profiles=hours([500] * len(wind), wind),
    )


def test_savings_compare_schedules_that_are_both_stable(make):
    """A security limit below 1 leaves it to the eigenvalues to tighten the hour."""
    settings = {"security.outages": "branches", "security.limit": 0.7, "uncertainty.cv": 0.0}
    run = jaxdrsc.run(radial(make, [{"bus": 2, "converter": "damped"}], settings, [1.0]), "exact")
    assert run["exact"].safe and run["exact"].tightened_hours == (0,)
    one_line, both = (100 / (x_pu * 1.845) for x_pu in (0.81, 0.41))
    assert run.premiums().cost_per_h["security"] == pytest.approx(40 * (both - one_line), rel=1e-2)


def test_hours_with_strength_to_spare_do_not_choose_the_gains(make):
    farms = [
        {"bus": 2, "converter": "published", "profile": "wind"},
        {"bus": 3, "converter": "damped", "p_max_mw": 100},
    ]
    gains = jaxdrsc.run(radial(make, farms, {}, [1.0, 0, 0, 0]), "exact").gains()
    valued = gains.retuning_saves_per_h.dropna()
    assert valued.index[0][0] == "published" and valued.min() > 1
