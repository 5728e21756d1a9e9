import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc import StudyError
from tests.support.pypsa_networks import optimum, ring

WITHSTAND = {
    "stability.index": "withstand",
    "stability.converter": "vendor",
    "converters.vendor.withstand_scr": 1.9,
    "converters.vendor.withstand_scr_idle": 0.7,
    "converters.vendor.cv": 0.03,
}


@pytest.mark.parametrize(
    "settings",
    [{"stability.limit": 3}, {"security.outages": "all", "security.limit": 1.3}, WITHSTAND],
    ids=["gscr", "outages", "withstand"],
)
def test_pypsa_with_the_limits_finds_the_cost_of_exact_and_is_safe(settings):
    n = ring(2, storage=True)
    if settings is WITHSTAND:
        n.c.generators.static["stays_connected"] = n.c.generators.static.index == "sun"
    n.c.generators.static["x_pu"] = n.c.generators.static.carrier.map({"OCGT": 0.25})
    study = jaxdrsc.study_from_pypsa(n, settings)
    exact = jaxdrsc.schedule(study, "exact", gap=1e-6)
    limits = jaxdrsc.limit_equations(exact)
    assert optimum(n) < 0.99 * exact.cost_per_h
    assert not jaxdrsc.audit_schedule(study, jaxdrsc.schedule_from_pypsa(n, study)).passed
    cost = optimum(n, lambda n, _: jaxdrsc.add_limits(n, limits, study))
    assert cost == pytest.approx(exact.cost_per_h, rel=1e-3)
    assert jaxdrsc.audit_schedule(study, jaxdrsc.schedule_from_pypsa(n, study)).passed


def test_a_machine_that_is_out_gives_no_strength_and_a_group_runs_pro_rata():
    n = ring(2)
    n.c.generators.static.loc["CCGT", ["p_min_pu", "stand_by_cost", "min_up_time"]] = 0
    n.c.generators.static.loc["CCGT", ["ramp_limit_up", "ramp_limit_down"]] = np.nan
    n.c.generators.static.loc["CCGT", ["ramp_limit_start_up", "ramp_limit_shut_down"]] = np.nan
    n.c.generators.static.loc["CCGT", ["start_up_cost", "shut_down_cost", "min_down_time"]] = 0
    hourly = n.c.generators.dynamic["p_max_pu"]
    hourly["CCGT"], hourly["sun"] = np.arange(6.0) % 2, hourly["wind"]
    n.c.generators.static["group"] = n.c.generators.static.carrier.map(
        {"onwind": "a", "solar": "a"}
    )
    study = jaxdrsc.study_from_pypsa(n, {"stability.limit": 4})
    exact = jaxdrsc.schedule(study, "exact", gap=1e-6)
    limits = jaxdrsc.limit_equations(exact)
    cost = optimum(n, lambda n, _: jaxdrsc.add_limits(n, limits, study))
    assert cost == pytest.approx(exact.cost_per_h, rel=1e-3)
    assert jaxdrsc.audit_schedule(study, jaxdrsc.schedule_from_pypsa(n, study)).passed


def test_a_network_without_a_model_or_with_other_units_is_refused(small, tmp_path):
    n = ring()
    study = jaxdrsc.study_from_pypsa(n)
    path = tmp_path / "limits.csv"
    path.write_text("limit,unit,quantity,coefficient,bound_mw\nL1,wind,power_mw,1,100\n")
    with pytest.raises(StudyError, match="create_model"):
        jaxdrsc.add_limits(n, path, study)
    with pytest.raises(StudyError, match="called A, B, C, W4, W5"):
        jaxdrsc.add_limits(n, path, small)
    with pytest.raises(StudyError, match="optimize it first"):
        jaxdrsc.schedule_from_pypsa(n, study)


def test_ieee39_in_pypsa_reaches_exact(bundled):
    from benchmarks.against_pypsa import pypsa_network

    study = bundled("ieee39")
    exact, n = jaxdrsc.schedule(study, "exact"), pypsa_network(study)
    limits = jaxdrsc.limit_equations(exact)
    cost = optimum(n, lambda n, _: jaxdrsc.add_limits(n, limits, study))
    assert cost == pytest.approx(exact.cost_per_h, rel=5e-3)
    assert jaxdrsc.audit_schedule(study, jaxdrsc.schedule_from_pypsa(n, study)).passed


def test_no_strength_is_taken_from_a_part_of_a_machine_and_a_new_farm_is_named():
    n = ring()
    study = jaxdrsc.study_from_pypsa(n)
    limits = pd.DataFrame(
        [("L1", "wind", "power_mw", 1, 100)],
        columns=["limit", "unit", "quantity", "coefficient", "bound_mw"],
    )
    n.c.generators.static.loc["peaker", ["p_nom_extendable", "capital_cost"]] = True, 1e3
    optimum(n)
    with pytest.raises(StudyError, match="only a part of peaker"):
        jaxdrsc.add_limits(n, limits, study)
    with pytest.raises(StudyError, match="only a part of peaker"):
        jaxdrsc.schedule_from_pypsa(n, study)
    n.c.generators.static.loc["peaker", "p_nom_opt"] = 400
    assert len(jaxdrsc.schedule_from_pypsa(n, study)) == 6 * 5
    n.c.generators.static.loc["peaker", "p_nom_extendable"] = False
    n.c.generators.static.loc["coal", "p_nom_mod"] = 65
    with pytest.raises(StudyError, match="only a part of coal"):
        jaxdrsc.add_limits(n, limits, study)
    n.c.generators.static.loc["coal", "p_nom_mod"] = 0
    n.add("Generator", "new", bus="west", carrier="wind", p_nom=50)
    with pytest.warns(UserWarning, match="lacks: new"):
        jaxdrsc.add_limits(n, limits, study)
