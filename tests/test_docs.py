"""The tutorial, the Python examples and the notebooks run as written."""

import re
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import jaxdrsc
from jaxdrsc.dynamics.gains import DROOP, PUBLISHED
from jaxdrsc.inputs.unit_columns import COLUMNS
from jaxdrsc.study.settings import ConverterSettings, Settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


@pytest.mark.slow
def test_the_tutorial(cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/examples", tmp_path / "docs/examples")
    scan = "jaxdrsc/inputs/data/ieee39-scan"
    shutil.copytree(ROOT / scan, tmp_path / scan)
    monkeypatch.chdir(tmp_path)
    outcomes = [cli(*shlex.split(command)[1:]) for command in blocks("docs/tutorial.md", "sh")]
    assert [code for code, *_ in outcomes] == [0] * 6
    assert "3 source(s) from machine data" in outcomes[4][1]
    assert "exact is stable by its eigenvalues" in "".join(outcomes[5][1:])
    assert "times its own" in Path("my-safe-day/report.html").read_text("utf-8")
    drafted = jaxdrsc.load_study("my-grid")
    assert [unit.x_pu for unit in drafted.sources] == pytest.approx(
        [0.3 / 3, 0.34 / 1.6, 0.28 / 1.2]
    )
    assert ([farm.bus for farm in drafted.farms], Path("my-results/report.html").exists()) == (
        [50, 60],
        True,
    )
    assert "Measure G10 first" in Path("my-results/report.html").read_text("utf-8")
    assert "left out chosen: levels = 40, nu = " in outcomes[2][1]
    names = {}
    exec(*blocks("docs/tutorial.md", "python"), names)
    assert names["result"]["exact"].safe
    assert names["result"].parameters().cv["G10"] == pytest.approx(0.01)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/security.md"])
def test_python_examples(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["found"].safe


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_and_draw(path):
    book = NotebookClient(nbformat.read(path, 4), kernel_name="python3").execute()
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_every_key_column_and_export_is_documented():
    formats, api = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("study-format.md", "api.md")
    )
    sections = [section or ConverterSettings() for _, section in Settings()]
    keys = [
        *(key for section in sections for key in type(section).model_fields),
        *PUBLISHED,
        *DROOP,
    ]
    assert [name for name in (*keys, *COLUMNS) if f"`{name}`" not in formats] == []
    assert [name for name in jaxdrsc.__all__ if f"`{name}" not in api] == []
    assert all(callable(getattr(jaxdrsc, name)) for name in jaxdrsc.__all__)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
