import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from jaxdrsc import StudyError
from tests.support.pypsa_networks import optimum, ring

FEATURES = [{}, {"storage": True}, {"rating": 90}, {"rating": 90, "storage": True}]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_none_costs_what_pypsa_finds(seed):
    n = ring(seed, **FEATURES[seed % 4])
    ours = jaxdrsc.schedule(jaxdrsc.study_from_pypsa(n), "none", gap=1e-7)
    assert ours.cost_per_h == pytest.approx(optimum(n), rel=1e-6)


@pytest.mark.slow
def test_fixed_outputs_negative_loads_and_standard_types_cost_the_same():
    n = ring(1, rating=120)
    n.add("Line", "typed", bus0="west", bus1="east", type="Al/St 240/40 4-bundle 380.0")
    n.c.lines.static.loc["typed", ["length", "s_nom"]] = 900, 40
    n.add("Load", "roofs", bus="west", p_set=[-20, -10, 0, 15, 5, -5])
    n.add("Generator", "tie", bus="north", carrier="import", p_nom=50, p_set=[5, 9, 0, 30, 2, 2])
    n.add("Generator", "ror", bus="east", carrier="ror", p_nom=20, p_min_pu=0.5, marginal_cost=70)
    n.add("Generator", "idle", bus="east", carrier="gas", p_nom=900, active=False)
    ours = jaxdrsc.schedule(jaxdrsc.study_from_pypsa(n), "none", gap=1e-7)
    assert ours.cost_per_h == pytest.approx(optimum(n), rel=1e-6)


def test_reactances_come_out_on_100_mva_and_the_network_is_not_changed():
    n = ring()
    n.c.generators.static["x_pu"] = pd.Series({"coal": 0.11})
    before = n.c.lines.static.copy()
    study = jaxdrsc.study_from_pypsa(n)
    expected = [90 / 1444, 140 / 1444, 0.4 / 5 * 1.05, 0.5 / 4 * 0.97]
    assert 1 / study.network.susceptance == pytest.approx(expected)
    assert [u.x_pu for u in study.sources[:2]] == pytest.approx([0.11, 0.25 * 0.9 / 1.5])
    assert "give x_own_pu and rating_mva for CCGT, peaker" in "".join(study.notes)
    pd.testing.assert_frame_equal(n.c.lines.static, before)


def test_a_carrier_in_doubt_gives_no_strength_until_it_is_named():
    n = ring()
    n.add("Generator", "new", bus="east", carrier="Tidal", p_nom=70)
    study = jaxdrsc.study_from_pypsa(n)
    assert study.farms[-1].name == "new"
    assert "'Tidal' (1 unit, 70 MW)" in "".join(study.notes)
    assert jaxdrsc.study_from_pypsa(n, kinds={"tidal": "sg"}).sources[-1].name == "new"


def test_what_has_no_counterpart_is_named():
    n = ring(storage=True)
    n.add("Bus", "abroad")
    n.add("Link", "cable", bus0="north", bus1="abroad", p_nom=100)
    n.add("Load", "far", bus="abroad", p_set=33)
    n.add("Store", "tank", bus="north", e_nom=10)
    n.add("GlobalConstraint", "co2", constant=5)
    n.add("Generator", "new", bus="east", carrier="gas", p_nom=9, marginal_cost=np.arange(6.0))
    n.c.generators.static.loc["new", ["e_sum_max", "marginal_cost_quadratic"]] = 40, 0.5
    n.c.generators.static.loc["coal", "ramp_limit_start_up"] = np.nan
    n.c.storage_units.static["standing_loss"] = 0.01
    n.c.storage_units.static["cyclic_state_of_charge"] = True
    study = jaxdrsc.study_from_pypsa(n)
    named = {
        **{"links": "cable", "stores": "tank", "global_constraints": "co2", "33 MW": "abroad"},
        **{"e_sum_max": "new", "varying marginal_cost": "new", "quadratic": "new"},
        **{"standing_loss": "battery", "cyclic": "battery", "more slowly": "coal"},
        "not committable": "peaker",
    }
    for what, name in named.items():
        assert any(what in note and name in note for note in study.notes), what
    assert study.sources[-1].cost_curve[-1] == pytest.approx((9, 2.5 * 9 + 0.5 * 81))


def test_snapshots_that_are_not_hours_are_refused():
    n = ring()
    n.set_snapshots(n.snapshots[::2])
    with pytest.raises(StudyError, match="lasts 2 hours"):
        jaxdrsc.study_from_pypsa(n)


@pytest.mark.slow
@pytest.mark.parametrize(
    "attributes",
    [
        {"committable": True, "p_min_pu": 0.2, "down_time_before": 1, "min_down_time": 4},
        {"p_max_pu": 2.0, "p_init": 0, "ramp_limit_up": 1.0},
        {"p_init": 0, "up_time_before": 0, "ramp_limit_up": 0.1},
    ],
)
def test_initial_states_and_ramps_cost_the_same(attributes):
    n = ring(1)
    n.add("Generator", "new", bus="east", carrier="gas", p_nom=80, marginal_cost=-5, **attributes)
    ours = jaxdrsc.schedule(jaxdrsc.study_from_pypsa(n), "none", gap=1e-7)
    assert ours.cost_per_h == pytest.approx(optimum(n), rel=1e-6)


def test_what_speaks_against_a_machine_gives_no_strength():
    n, place = ring(), {"bus": "east", "p_nom": 50}
    n.add("Generator", ["Wind farm", "load shedding", "unit 7"], **place)
    n.add("Generator", "typed", type="PV", **place)
    n.add("Generator", "metered", p_set=np.arange(6.0), **place)
    n.add("Generator", "tie", carrier="hydro import", **place)
    n.add("Generator", "Windsor", carrier="coal", **place)
    study = jaxdrsc.study_from_pypsa(n)
    assert [u.name for u in study.sources[3:]] == ["unit 7", "Windsor"]
    assert jaxdrsc.study_from_pypsa(n, kinds={"wind farm": "gfm"}).sources[3].name == "Wind farm"


def test_heat_is_not_taken_for_the_grid_and_other_departures_are_named():
    n, place = ring(storage=True), {"bus": "east", "carrier": "gas", "committable": True}
    n.add("Bus", "district", carrier="heat")
    n.add("Load", "radiators", bus="district", p_set=2000)
    n.add("Generator", "serviced", p_nom=50, p_max_pu=[1, 1, 0, 0, 1, 1], **place)
    n.add("Generator", "engines", p_nom=80, p_nom_mod=20, **place)
    n.c.storage_units.static["p_min_pu"] = 0.1
    n.c.buses.static.loc["west", "carrier"] = "DC"
    study = jaxdrsc.study_from_pypsa(n)
    named = {"2,000 MW": "district", "out of service": "serviced", "p_nom_mod": "engines"}
    for what, name in (named | {"positive p_min_pu": "battery", "not AC": "west"}).items():
        assert any(what in note and name in note for note in study.notes), what


def add_a_typed_shifter(n):
    kind = {"s_nom": 300, "v_nom_0": 380, "v_nom_1": 220, "vsc": 40, "phase_shift": 12}
    n.add("TransformerType", "shifter", **kind)
    n.add("Transformer", "typed", bus0="north", bus1="south", type="shifter")


def add_a_reservoir(n):
    dam = {"max_hours": 5, "state_of_charge_initial": 90, "efficiency_store": 0, "p_min_pu": 0}
    n.add("StorageUnit", "dam", bus="east", p_nom=40, **dam)


def add_an_empty_store(n):
    n.add("StorageUnit", "empty", bus="east", p_nom=40, max_hours=0)


def add_unlimited_shedding(n):
    n.add("Generator", "shed", bus="east", carrier="load", p_nom=np.inf, marginal_cost=10)


def add_a_machine_that_cannot_ramp(n):
    ramps = {"ramp_limit_up": 0, "ramp_limit_down": 0, "p_init": 15}
    n.add("Generator", "flat", bus="east", carrier="nuclear", p_nom=80, **ramps)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        add_a_typed_shifter,
        add_a_reservoir,
        add_an_empty_store,
        add_unlimited_shedding,
        add_a_machine_that_cannot_ramp,
    ],
)
def test_unusual_values_that_pypsa_takes_cost_the_same(change):
    n = ring(1, rating=120)
    change(n)
    ours = jaxdrsc.schedule(jaxdrsc.study_from_pypsa(n), "none", gap=1e-7)
    assert ours.cost_per_h == pytest.approx(optimum(n), rel=1e-6)


def test_a_machine_of_infinite_size_is_refused():
    n = ring()
    n.add("Generator", "huge", bus="east", carrier="gas", p_nom=np.inf)
    with pytest.raises(StudyError, match="huge: p_nom is inf"):
        jaxdrsc.study_from_pypsa(n)


def test_what_an_optimisation_retired_gives_no_strength():
    n = ring()
    n.add("Generator", "old", bus="east", carrier="coal", p_nom=70, p_nom_extendable=True)
    n.add("Line", "spare", bus0="north", bus1="east", x=5, s_nom=70, s_nom_extendable=True)
    before = jaxdrsc.study_from_pypsa(n)
    n.c.generators.static.loc["coal", "p_nom_opt"] = 260
    after = jaxdrsc.study_from_pypsa(n)
    assert (before.sources[-1].name, len(before.network.x_pu)) == ("old", 5)
    assert (after.sources[-1].name, len(after.network.x_pu)) == ("peaker", 4)


@pytest.mark.parametrize(
    "values",
    [
        {"x": 5, "s_nom": 100, "s_max_pu": [1, 1, 0, 1, 1, 1]},
        {"type": "Al/St 240/40 4-bundle 380.0", "length": 10, "num_parallel": 0},
    ],
)
def test_a_line_that_can_carry_nothing_gives_no_strength(values):
    n = ring()
    n.add("Line", "extra", bus0="north", bus1="east", **values)
    study = jaxdrsc.study_from_pypsa(n)
    assert len(study.network.x_pu) == 4
    assert "left out of every hour: extra" in "".join(study.notes)


def test_voltages_and_reactive_loads_are_applied_or_noted():
    n = ring()
    buses = n.c.buses.static
    buses.loc["north", ["v_mag_pu_min", "v_mag_pu_set"]] = 0.97, 1.04
    buses.loc["west", ["v_mag_pu_max", "v_mag_pu_set"]] = 1.03, 1.02
    n.add("Load", "steady", bus="north", p_set=np.arange(6.0), q_set=np.arange(6.0) / 3)
    n.add("Load", "swinging", bus="west", p_set=10, q_set=[5, -5] * 3)
    study = jaxdrsc.study_from_pypsa(n)
    assert study.network.ac.v_min_pu.tolist() == [0.97, 0, 0, 0]
    assert study.network.ac.v_max_pu.tolist() == [0, 0, 0, 1.03]
    assert [u.v_set_pu for u in study.sources] == [1.04, None, None]
    for what in ("q_set", "v_mag_pu_set"):
        (note,) = (note for note in study.notes if what in note)
        assert note.endswith("at bus: west")
