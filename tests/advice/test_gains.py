import pytest

import jaxdrsc
from jaxdrsc.report.findings import findings
from tests.support.outaged import ragged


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
