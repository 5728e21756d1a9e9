import pytest

import jaxdrsc
from tests.support.random_grids import meshed, star


@pytest.fixture(autouse=True)
def long_grace(monkeypatch):
    """So that the speed of the machine decides nothing."""
    monkeypatch.setattr("jaxdrsc.runtime.deadlines._LEAST_GRACE_S", 600.0)


@pytest.mark.parametrize("case", ["exact", "exact-joint", "robust", "learned"])
@pytest.mark.slow
def test_with_no_time_there_is_still_a_safe_schedule(make, case):
    study = make(**meshed(0, farms=5, hours=3))
    found = jaxdrsc.schedule(study, case, time_limit=1e-9)
    assert found.safe and found.status == "time_limit" and found.audit.shed_mwh == 0
    assert found.audit.proven_index >= study.limit
    assert found.power_mw[:, study.is_farm].sum() > 0


def test_the_joint_case_widens_its_radii_in_the_grace(make):
    found = jaxdrsc.schedule(make(**star(3)), "exact-joint", time_limit=1e-9)
    assert found.holds_for_ambiguity_set
