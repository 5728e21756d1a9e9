"""Compiled programs are kept between runs, and no fault of the cache reaches a result."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxdrsc
from jaxdrsc.runtime import cache, programs
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.runtime.programs import Unnamed, describe
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.stability.gscr import mode_weights
from jaxdrsc.stability.indices import RATIOS, TrueIndex, index_values, true_index
from jaxdrsc.stability.reduction import Grid
from jaxdrsc.surrogate.choice import fit_and_predict
from jaxdrsc.surrogate.forms import Form

SCRIPT = """
import json, sys, jax, jaxdrsc
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **k: events.append(name))
from jaxdrsc.stability.indices import index_values, true_index
import numpy as np
study = jaxdrsc.load_study(sys.argv[1])
point = np.ones((1, 3)), np.full((1, 1, 2), 100.0), study.uncertainty.mean
value = index_values(true_index(study), *point).item()
print(json.dumps([value, sum("backend_compile" in name for name in events)]))
"""


@pytest.mark.slow
def test_a_new_process_compiles_nothing_until_the_source_changes(folder, tmp_path):
    copy = tmp_path / "copy"
    shutil.copytree(Path(jaxdrsc.__file__).parent, copy / "jaxdrsc")
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"JAXDRSC_CACHE": str(tmp_path / "kept"), "PYTHONPATH": str(copy)}

    def run():
        command = [sys.executable, "-c", SCRIPT, folder]
        return json.loads(subprocess.check_output(command, env=environment, cwd=copy))

    value, compilations = run()
    assert compilations > 0
    assert run() == [value, 0]
    source = copy / "jaxdrsc/stability/gscr.py"
    source.write_text(
        source.read_text("utf-8") + "\nmany_gscr = lambda z, load: 7 + 0 * load[0]\n", "utf-8"
    )
    assert run()[0] == 7


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """The cache's folder, with JAX's own cache out of the way."""
    monkeypatch.setenv("JAXDRSC_CACHE", str(tmp_path / "kept"))
    own = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "kept"
    jax.config.update("jax_compilation_cache_dir", own)


def compute(size=3):
    """As a new process would, with nothing in memory."""
    found = compiled(mode_weights)(np.arange(1.0, size + 1))
    assert np.allclose(found, [*(1 / np.arange(size - 1, 0, -1)), -1 / size])


@pytest.mark.parametrize("fault", ["cut", "flipped", "empty", "swapped", "unloadable", "shared"])
def test_a_bad_entry_is_replaced(kept, fault):
    compute(4)
    (other,) = kept.iterdir()
    compute()
    (entry,) = set(kept.iterdir()) - {other}
    key, good = entry.name.partition(".")[0], entry.read_bytes()
    if fault == "unloadable":
        cache.write_entry(kept, key, b"not a program")
    elif fault == "shared":
        entry.chmod(0o666)
    else:
        flipped = good[:-99] + bytes([good[-99] ^ 1]) + good[-98:]
        contents = {"cut": good[:999], "flipped": flipped, "swapped": other.read_bytes()}
        entry.write_bytes(contents.get(fault, b""))
    assert cache.read_entry(kept, key) in (None, b"not a program")
    compute()
    assert len(cache.read_entry(kept, key)) > 999


def test_a_folder_that_cannot_be_written_changes_nothing(kept):
    kept.write_text("a file")
    compute()
    assert kept.read_text() == "a file"


@pytest.mark.parametrize("reason", ["off", "JAX's own cache", "edited source"])
def test_when_nothing_is_kept(kept, monkeypatch, tmp_path, reason):
    monkeypatch.chdir(tmp_path)
    if reason == "off":
        monkeypatch.setenv("JAXDRSC_CACHE", "OFF")
    elif reason == "edited source":
        monkeypatch.setattr(programs, "_SOURCE", "what was imported")
    else:
        jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    compute()
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
def test_the_default_folder_is_the_users(monkeypatch, tmp_path):
    monkeypatch.delenv("JAXDRSC_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_folder() == tmp_path / "jaxdrsc"


def test_the_entries_used_longest_ago_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    (tmp_path / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        cache.write_entry(tmp_path, key, bytes(1000))
        os.utime(next(tmp_path.glob(f"{key}.*")), (age, age))
    cache.read_entry(tmp_path, "a")
    cache.write_entry(tmp_path, "d", bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_only_what_a_name_identifies_is_kept(small):
    def structure(value):
        return describe(jax.tree.structure(value))

    scr = small.with_settings({"stability.index": "scr"})
    assert structure(true_index(small)) != structure(true_index(scr))
    assert structure(Form(1, 1, 1, 1)) != structure(Form(1, 1, 1, 1, hard=True))
    assert describe(TrueIndex.__call__) != describe(TrueIndex.values)
    own = true_index(small.with_index(lambda online, power_mw, p: p[0], 1.0))
    for value in (jax.tree.structure(own), jax.grad(TrueIndex.__call__), lambda: 0, np.ones(2)):
        with pytest.raises(Unnamed):
            describe(value)


def test_compiled_functions_pickle():
    assert pickle.loads(pickle.dumps(fit_and_predict)) is fit_and_predict
    assert pickle.loads(pickle.dumps(index_values)).compiles is TrueIndex.values


def test_the_last_user_restores_the_blas_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == before


def test_a_tiny_program_compiles():
    """XLA makes one kernel of a tiny loop, where it cannot place a stored value."""
    grid = Grid(np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, 1)), (0,))
    index, power_mw = TrueIndex(grid, RATIOS["gscr"]), np.array([[[1.0]], [[2.0]]])
    found = index_values(index, np.ones((1, 1)), power_mw, np.array([0.25]))
    assert np.allclose(found, [[4], [2]])
