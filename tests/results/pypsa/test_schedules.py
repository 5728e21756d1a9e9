import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.inputs.pypsa.files import offline
from tests.support.pypsa_networks import optimum, ring


def test_a_written_schedule_is_one_that_pypsa_accepts_at_the_same_cost():
    n = ring(3, rating=90, storage=True)
    study = jaxdrsc.study_from_pypsa(n)
    ours = jaxdrsc.schedule(study, "none", gap=1e-7)
    jaxdrsc.schedule_to_pypsa(ours, n, set_points=True)
    back = jaxdrsc.schedule_from_pypsa(n, study)
    assert back.power_mw.to_numpy() == pytest.approx(ours.power_mw.ravel())
    level = n.c.storage_units.dynamic["state_of_charge"].to_numpy().copy()
    with offline():
        n.lpf()
    assert np.abs(n.c.lines.dynamic["p0"]).max(axis=None) == pytest.approx(90)
    assert optimum(n) == pytest.approx(ours.cost_per_h)
    assert n.c.storage_units.dynamic["state_of_charge"].to_numpy() == pytest.approx(level, abs=1e-5)


def test_a_part_of_the_snapshots_is_written_by_date_and_the_rest_is_kept():
    n = ring()
    n.c.generators.dynamic["p"]["coal"] = 7.0
    study = jaxdrsc.study_from_pypsa(n, {"schedule.start": "2030-01-01 04:00"})
    ours = jaxdrsc.schedule(study, "none")
    jaxdrsc.schedule_to_pypsa(ours, n)
    assert list(n.c.generators.dynamic["p"].coal) == [7, 7, 7, 7, *ours.power_mw[:, 0]]
    assert n.c.generators.dynamic["p_set"].empty
