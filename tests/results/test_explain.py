"""Explaining computes, writing does not, and no result keeps a time-out."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from tests.support.ac_grids import UNITS, lossy
from tests.support.outaged import ragged

EVERYTHING = {
    "stability.index": "withstand",
    "stability.limit": 1,
    "stability.converter": "damped",
    "security.outages": "sources",
    "security.limit": 0.5,
    "rules.inertia_mws": 1000,
    "strength.condenser_mva": 20,
}
# Every calculation of any size passes through one of these.
CALCULATING = (
    *("scheduling/search", "scheduling/held", "stability/worst_point", "stability/outages"),
    *("stability/fault_levels", "audit/distribution/weights", "audit/proof", "uncertainty/taylor"),
    *("audit/eigenvalues/system", "audit/eigenvalues/simulation", "powerflow/newton"),
    *("powerflow/proof", "runtime/compiling"),
)


@pytest.mark.parametrize(
    ("settings", "parts"),
    [(EVERYTHING, ragged(0, hours=2)), ({}, {"units": UNITS, "network": lossy()})],
)
def test_writing_computes_nothing(make, tmp_path, settings, parts):
    result = jaxdrsc.run(make(settings, **parts), "none,nominal,exact", advice_time=8)
    called, root = set(), Path(jaxdrsc.__file__).parent
    sys.setprofile(lambda frame, *_: called.add(frame.f_code.co_filename))
    try:
        jaxdrsc.write_results(result, tmp_path)
    finally:
        sys.setprofile(None)
    assert all(list(root.glob(f"{place}*")) for place in CALCULATING)
    assert str(root / "report/run_page.py") in called
    assert [
        name for name in called if name.startswith(tuple(str(root / c) for c in CALCULATING))
    ] == []


def test_values_that_the_advice_had_no_time_for_are_found_on_request(make):
    study = make({"stability.limit": 3})
    hurried = jaxdrsc.run(study, "exact", advice_time=1e-3)
    assert any("left blank" in remark for remark in hurried.remarks)
    strength = hurried["exact"].strength()
    assert np.isfinite(strength).all(axis=None) and (strength > 0).any(axis=None)
    pd.testing.assert_frame_equal(strength, jaxdrsc.schedule(study, "exact").strength())


def test_prices_of_rules_that_failed_once_are_found_on_request(make, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxdrsc.scheduling.held.marginals._solved", lambda *_: None)
        result = jaxdrsc.run(make({"rules.inertia_mws": 1000}, **ragged(0)), "exact", advice_time=0)
    assert result["exact"].explained.rules.price.isna().all()
    assert result["exact"].rules().price.notna().all()
