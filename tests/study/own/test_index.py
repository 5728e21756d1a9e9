import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.report.run_page import run_page

POINT = (np.ones(3), np.array([100.0, 50]), np.array([0.1, 0.2, 0.3]))


@pytest.fixture(params=["number", "array"])
def tunable(request):
    """An index, and a way to halve a gain that it closes over."""
    gain = [1.0] if request.param == "number" else np.ones(3)

    def strength(online, power_mw, p):
        factor = gain[0] if len(gain) == 1 else gain
        return 100 * jnp.sum(factor * online / p[:3]) / (1 + power_mw.sum())

    def halve():
        gain[:] = [value / 2 for value in gain]

    return strength, halve


def test_each_study_keeps_the_gain_that_it_was_given(small, tunable):
    index, halve = tunable
    before, unused = small.with_index(index), small.with_index(index)
    value = jaxdrsc.stability_index(before)(*POINT)
    halve()
    after = small.with_index(index)
    assert jaxdrsc.stability_index(after)(*POINT) == pytest.approx(value / 2)
    assert jaxdrsc.stability_index(unused)(*POINT) == pytest.approx(value)
    assert before.fingerprint == unused.fingerprint
    assert len({study.fingerprint for study in (small, before, after)}) == 3


def test_a_schedule_for_the_old_gain_is_not_safe_under_the_new(small, tunable):
    index, halve = tunable
    found = jaxdrsc.schedule(small.with_index(index, 2.5), "none")
    halve()
    assert found.safe
    assert not jaxdrsc.audit_schedule(small.with_index(index, 2.5), found).passed


def test_a_worker_gets_the_same_index_or_an_error(small, tunable):
    index, halve = tunable
    study = small.with_index(index)
    sent = cloudpickle.loads(cloudpickle.dumps(study))
    assert jaxdrsc.stability_index(sent)(*POINT) == jaxdrsc.stability_index(study)(*POINT)
    halve()
    with pytest.raises(jaxdrsc.StudyError, match="call with_index again"):
        jaxdrsc.stability_index(cloudpickle.loads(cloudpickle.dumps(study)))


@pytest.mark.slow
def test_its_report_has_no_command_for_the_built_in_index(small):
    def strength(online, power_mw, p):
        return 100 * jnp.sum(online / p) / (1 + power_mw.sum())

    page = run_page(jaxdrsc.run(small.with_index(strength, 4.0), "none"))
    assert ".with_index(strength, 4.0)" in page
    assert [text for text in ("jaxdrsc run", small.fingerprint, "gscr") if text in page] == []


def test_a_change_that_the_typical_point_hides_is_noticed(small):
    gain = [6.0]

    def index(online, power_mw, p):
        return online.sum() + gain[0] * p[-1]

    study = small.with_index(index, parameters={"drift": (0, 0.1)})
    gain[0] = 0.5
    longer = study.with_settings({"uncertainty.lines": [{"from_bus": 1, "to_bus": 2}]})
    for copy in (cloudpickle.loads(cloudpickle.dumps(study)), longer):
        with pytest.raises(jaxdrsc.StudyError, match="call with_index again"):
            jaxdrsc.stability_index(copy)
