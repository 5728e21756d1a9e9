"""Studies and results that were stored in a released format still open, and mean the same."""

import json
from pathlib import Path

import pytest

import jaxdrsc
from jaxdrsc.results.summary import results_json
from jaxdrsc.results.tables import run_tables


def keys(value, path=()):
    if not isinstance(value, dict):
        return {path}
    return {key for name, item in value.items() for key in keys(item, (*path, name))}


@pytest.mark.parametrize(
    "folder", sorted((Path(__file__).parent / "formats").iterdir()), ids=lambda p: p.name
)
def test_a_stored_study_and_its_results(folder):
    study, stored = jaxdrsc.load_study(folder), json.loads((folder / "results.json").read_text())
    result = jaxdrsc.run(study, stored["cases"])
    assert keys(stored) - keys(results_json(result)) == {("files",)}
    for case, expected in stored["cases"].items():
        audit = jaxdrsc.audit_schedule(study, folder / "schedule.csv", case)
        assert (audit.breaches, audit.meets_confidence) == ((), expected["meets_confidence"])
        assert [audit.cost_per_h, result[case].cost_per_h] == pytest.approx(
            [expected["cost_per_h"]] * 2, rel=2e-4
        )


def test_every_table_of_the_second_release_opens_and_is_still_written():
    folder = Path(__file__).parent / "formats/1-storage-outages-rules"
    stored, study = jaxdrsc.load_results(folder), jaxdrsc.load_study(folder)
    assert (stored.missing, study.fingerprint) == ((), stored.content["fingerprint"])
    assert (stored["exact"].safe, stored["exact"].reason) == (True, None)
    tables = run_tables(jaxdrsc.run(study, list(stored)))
    assert set(stored["exact"].tables) == {"schedule", "prices", "outages", "rules", "strength"}
    for name, table in stored["exact"].tables.items():
        assert list(tables[f"{name}.csv"])[: table.shape[1]] == list(table)
    rules = tables["rules.csv"].query("case == 'exact'")
    assert rules.value.tolist() == pytest.approx(
        stored["exact"].tables["rules"].value.tolist(), rel=1e-4
    )
