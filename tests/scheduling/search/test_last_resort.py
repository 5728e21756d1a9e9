import pytest

import jaxdrsc
from tests.support.random_grids import meshed


@pytest.mark.parametrize("case", ["exact", "exact-joint", "robust", "learned"])
def test_with_no_time_there_is_still_a_safe_schedule(make, case):
    study = make(**meshed(0, farms=5, hours=3))
    found = jaxdrsc.schedule(study, case, time_limit=1e-9)
    assert found.safe and found.status == "time_limit" and found.audit.shed_mwh == 0
    assert found.audit.proven_index >= study.limit
    assert found.power_mw[:, study.is_farm].sum() > 0
