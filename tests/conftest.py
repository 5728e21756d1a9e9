import functools
import json
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxdrsc
from jaxdrsc.cli import main
from tests.support.systems import write_study

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# These solve whole studies, and many then advise on them and draw them.
END_TO_END = (
    *("advice", "cases", "experiments", "limits", "report", "results", "schedules", "solving"),
    *("test_differential.py", "test_formats.py", "test_pipeline.py"),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.relative_to(Path(__file__).parent).parts[0] in END_TO_END:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def compile_once(tmp_path_factory, worker_id):
    """Workers, notebooks and child processes share what JAX compiles, for this run only."""
    root = tmp_path_factory.getbasetemp()
    cache = str((root if worker_id == "master" else root.parent) / "compiled")
    # jaxdrsc's own cache stands aside for JAX's. A process without that must not use the user's.
    os.environ["JAXDRSC_CACHE"] = cache + "-programs"
    options = {
        "jax_compilation_cache_dir": cache,
        "jax_persistent_cache_min_compile_time_secs": 0.2,
    }
    for name, value in options.items():
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


@pytest.fixture(scope="session")
def bundled():
    """One Study for each name, so that its fit is shared."""
    return functools.cache(jaxdrsc.load_study)


@pytest.fixture(scope="session")
def reference():
    return lambda name: json.loads((Path(__file__).parent / f"reference/{name}.json").read_text())


@pytest.fixture
def folder(tmp_path):
    """The small study as files."""
    return write_study(tmp_path / "small")


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    return jaxdrsc.load_study(write_study(tmp_path_factory.mktemp("study") / "small"))


@pytest.fixture
def make(tmp_path_factory):
    """The small study with other tables or settings."""

    def build(settings=None, **parts):
        return jaxdrsc.load_study(write_study(tmp_path_factory.mktemp("made"), **parts), settings)

    return build


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run a command in this process: its exit code, output and errors."""

    def call(*words):
        monkeypatch.setattr("sys.argv", ["jaxdrsc", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code or 0, *capsys.readouterr())

    return call
