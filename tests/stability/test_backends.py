"""Either backend can take any grid, so small ones show that the choice changes no verdict."""

import pytest

import jaxdrsc
from jaxdrsc.stability.worst_point.backends import DENSE, SPARSE, backend_of
from tests.support.outaged import ragged
from tests.support.random_grids import meshed, star

WITHSTAND = {
    "stability": {"index": "withstand", "converter": "v"},
    "converters.v": {"withstand_scr": 1.8, "withstand_scr_idle": 1.0, "cv": 0.04},
}
LINE = {"uncertainty.lines": [{"from_bus": 1, "to_bus": 2}], "uncertainty.correlation": 0.3}
STUDIES = {
    "many plants": (meshed(0, 14), {}),
    "like sites": (star(5), {"uncertainty.ambiguity": "unimodal"}),
    "converters": (meshed(1, 6), WITHSTAND),
    "correlated line": (meshed(2, 5), LINE),
    "outages": (ragged(0, hours=2), {"security.outages": "all", "security.limit": 1.5}),
    "normal": (meshed(3, 4), {"uncertainty.ambiguity": "gaussian"}),
}


@pytest.mark.parametrize("name", STUDIES)
def test_both_backends_give_the_same_cost_and_verdicts(make, monkeypatch, name):
    (tables, settings), found, table = STUDIES[name], [], None
    for backend, largest_dense in ((DENSE, 10**6), (SPARSE, 0)):
        monkeypatch.setattr("jaxdrsc.stability.worst_point.backends.LARGE", largest_dense)
        study = make(settings, **tables)
        assert backend_of(study) is backend
        solved = jaxdrsc.schedule(study, "exact", gap=2e-3)
        table = solved.to_frame() if table is None else table
        found.append((solved, jaxdrsc.audit_schedule(study, table)))
    (dense, dense_audit), (sparse, sparse_audit) = found
    assert sparse.plan.bound_per_h <= dense.cost_per_h * (1 + 1e-9)
    assert sparse.cost_per_h == pytest.approx(dense.cost_per_h, rel=4e-3)
    for verdict in ("passed", "conclusive", "holds_for_ambiguity_set", "is_proven"):
        assert getattr(sparse_audit, verdict) == getattr(dense_audit, verdict)
    assert sparse_audit.proven_index == pytest.approx(dense_audit.proven_index, rel=1e-4)
    for rate in ("worst_hour_violation_rate", "worst_distribution_violation_rate"):
        assert getattr(sparse_audit, rate) == pytest.approx(getattr(dense_audit, rate), rel=0.02)
