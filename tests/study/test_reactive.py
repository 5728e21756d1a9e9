import numpy as np
import pytest

from jaxdrsc import StudyError
from jaxdrsc.inputs.template import draft_study
from jaxdrsc.study.overview import overview
from tests.support.ac_grids import lossy
from tests.support.systems import changed

GENERATORS = "mpc.gen = [1 0 0 62 -31 1.04 100 1 300 0; 3 0 0 9999 -9999 1.01 100 1 300 0];"


def test_columns_then_the_files_generators_then_defaults(make):
    units = changed(C={"bus": 1, "q_min_mvar": -1}, W4={"power_factor": 0.8, "v_set_pu": 0.99})
    study = make(units=units, network=lossy() + GENERATORS)
    assert study.reactive.q_max_mvar == pytest.approx([44, 120 * 0.4843, 18, 127.5, 0], rel=1e-3)
    assert study.reactive.q_min_mvar == pytest.approx([-22, -120 * 0.3287, -1, -127.5, 0], rel=1e-3)
    assert list(study.reactive.v_set_pu) == [1.04, 1.01, 1.04, 0.99, 1.0]
    assert any(line.endswith("Mvar ranges are assumed for B, W5") for line in overview(study))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": {"q_min_mvar": 5, "q_max_mvar": -5}}, "q_min_mvar 5 is above q_max_mvar -5"),
        ({"A": {"power_factor": 0.9}}, "power_factor is for inverters"),
        ({"W4": {"power_factor": 95}}, "power_factor is 95"),
        ({"W4": {"power_factor": 0.9, "q_min_mvar": 0, "q_max_mvar": 1}}, "keep one"),
        ({"A": {"v_set_pu": 230}}, "v_set_pu is 230"),
    ],
)
def test_bad_columns(make, change, message):
    with pytest.raises(StudyError, match=message):
        make(units=changed(**change))


def test_init_writes_the_ranges_and_marks_what_it_lacks():
    from pypower.case39 import case39

    units = draft_study("case39", ["26:500"])[0]["units.csv"]
    written = units[["q_max_mvar", "q_min_mvar", "v_set_pu"]].to_numpy(float)
    assert written[:10] == pytest.approx(case39()["gen"][:, 3:6], rel=1e-3)
    assert np.isnan(written[10]).all() and "power_factor" in units.assumed.iloc[10]
