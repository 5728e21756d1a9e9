import re
from pathlib import Path

import jaxdrsc

ORDER = (
    "runtime",
    "dynamics",
    "study",
    "inputs",
    "stability",
    "powerflow",
    "surrogate",
    "uncertainty",
    "scheduling",
    "audit",
    "cases",
    "advice",
    "limits",
    "results",
    "pipeline",
    "report",
    "experiments",
)


def test_a_package_imports_only_from_those_before_it():
    for position, package in enumerate(ORDER):
        files = (Path(jaxdrsc.__file__).parent / package).rglob("*.py")
        imported = set(
            re.findall(r"from jaxdrsc\.(\w+)", "".join(f.read_text("utf-8") for f in files))
        )
        assert imported <= set(ORDER[: position + 1]), package
        assert package != "audit" or "scheduling" not in imported


def test_the_model_knows_nothing_of_the_search():
    files = (Path(jaxdrsc.__file__).parent / "scheduling/model").glob("*.py")
    assert [f.name for f in files if "scheduling.search" in f.read_text("utf-8")] == []
