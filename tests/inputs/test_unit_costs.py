import pytest

import jaxdrsc
from jaxdrsc.inputs.unit_costs import format_pairs, parse_pairs
from tests.support.systems import changed

BARE = {"no_load_cost": "", "marginal_cost": "", "startup_cost": ""}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"cost_curve": "25:900 60:3000 120:4000"}, r"\(B\): cost_curve is not convex: at 60 MW"),
        ({"cost_curve": "0:0 50:5000 50.00001:5000 120:5500"}, "not convex"),
        ({"cost_curve": "25:900 100:4000"}, "covers 25 to 100 MW; it must cover 25 to 120"),
        ({"cost_curve": "120:900 25:100"}, "not in rising order"),
        ({"cost_curve": "25 900"}, "needs pairs of MW:cost"),
        ({"cost_curve": "25:1,500 120:4000"}, "ambiguous"),
        ({"cost_curve": "25:900 120:4000", "marginal_cost": 3}, "both given"),
        ({"startup_costs": "1:900 4:500"}, "fall with the hours off"),
        ({"startup_costs": "1.5:900"}, "whole hours"),
        ({"start_limit_mw": 10}, "below p_min_mw"),
        ({"energy_mwh": 50}, "storage takes no ramp_mw_per_h"),
        ({"charge_mw": 50}, "needs energy_mwh"),
        ({"charge_efficiency": 90}, "90% is 0.9"),
    ],
)
def test_refusals(make, cells, message):
    with pytest.raises(jaxdrsc.StudyError, match=message):
        make(units=changed(B=BARE | cells))


def test_pairs_as_they_are_typed_and_written():
    pairs = ((25.0, 900.125), (120.5, 4000.0))
    for text in ("25 : 900,1250; 120,5 : 4000", "25:900.125|120.5:4e3;", format_pairs(pairs)):
        assert parse_pairs("cost_curve", text) == pairs
