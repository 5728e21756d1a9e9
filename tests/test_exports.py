"""The public names load lazily, and yet editors and type checkers see what they are."""

import subprocess
import sys
from pathlib import Path

import pytest
from mypy import api

import jaxdrsc

SOURCE = Path(jaxdrsc.__file__)


def test_each_public_name_loads_and_is_in_the_manual():
    page = (SOURCE.parents[1] / "docs/api.md").read_text("utf-8")
    assert {"Study", "run", "schedule"} < set(jaxdrsc.__all__)
    assert all(getattr(jaxdrsc, name).__name__ == name for name in jaxdrsc.__all__)
    assert [name for name in jaxdrsc.__all__ if f"`{name}" not in page] == []


def test_importing_loads_no_heavy_library():
    script = "import sys, jaxdrsc; assert not {'jax', 'cvxpy', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_mypy_sees_signatures_and_misspellings(tmp_path, monkeypatch):
    lines = ["import jaxdrsc", "jaxdrsc.shedule"]
    lines += ["reveal_type(jaxdrsc.run(jaxdrsc.load_study('ieee39'))['robust'].cost_per_h)"]
    lines += [f"reveal_type(jaxdrsc.{name})" for name in jaxdrsc.__all__]
    (tmp_path / "use.py").write_text("\n".join(lines))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MYPYPATH", str(SOURCE.parent.parent))
    # Without the installed libraries' own types, this takes seconds and not a minute.
    options = ["--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
    misspelt, cost, *names = api.run(["use.py", "--no-error-summary", *options])[0].splitlines()
    assert 'no attribute "shedule"' in misspelt
    assert cost.endswith('float | None"')
    assert ['Revealed type is "def (' in line for line in names] == [True] * len(jaxdrsc.__all__)
