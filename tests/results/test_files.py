import errno
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from jaxdrsc import StudyError, sweep
from jaxdrsc.results.files import claimed, csv_bytes, json_bytes, write_together

OLD = {
    "a.csv": b"old",
    "extra.csv": b"old",
    "list.json": b'{"files": ["a.csv", "extra.csv", "../outside"]}',
}
NEW = {"a.csv": b"new", "list.json": b"{}"}


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def failing(function, call, error):
    calls = []

    def patched(*args):
        calls.append(args)
        if len(calls) == call:
            raise error
        return function(*args)

    return patched


def test_json_is_strict():
    text = json_bytes({"a": np.array([1, np.inf]), "b": (np.float64("nan"), np.bool_(True))})
    assert json.loads(text) == {"a": [1, None], "b": [None, True]}


def test_text_cannot_run_as_a_formula_and_numbers_stay_numbers():
    frame = pd.DataFrame({"=x": ["=1+1", "@a", "-b", "'c", "d"], "y": -1.5})
    assert csv_bytes(frame).decode().split() == [
        "'=x,y",
        "'=1+1,-1.5",
        "'@a,-1.5",
        "'-b,-1.5",
        "''c,-1.5",
        "d,-1.5",
    ]


def test_only_files_of_the_earlier_result_are_removed(tmp_path):
    (tmp_path / "outside").write_bytes(b"mine")
    write_together(tmp_path / "out", OLD | {"mine.csv": b"mine"})
    write_together(tmp_path / "out", NEW, listing="list.json")
    assert content(tmp_path / "out") == NEW | {"mine.csv": b"mine"}
    assert (tmp_path / "outside").exists()


def test_a_full_disk_changes_nothing(tmp_path, monkeypatch):
    write_together(tmp_path, OLD)
    monkeypatch.setattr(os, "fsync", failing(os.fsync, 3, OSError(errno.ENOSPC, "No space left")))
    with pytest.raises(StudyError, match="No space left"):
        write_together(tmp_path, NEW, listing="list.json")
    assert content(tmp_path) == OLD


def test_a_kill_between_two_files_leaves_a_notice(tmp_path, monkeypatch):
    write_together(tmp_path, OLD)
    monkeypatch.setattr(os, "replace", failing(os.replace, 3, SystemExit()))
    with pytest.raises(SystemExit), pytest.warns(UserWarning, match="earlier results"):
        write_together(tmp_path, NEW, listing="list.json")
    assert content(*tmp_path.glob("earlier-*")) == OLD
    assert content(tmp_path)["a.csv"] == b"new"
    assert b"mixed" in content(tmp_path)["INCOMPLETE.txt"]
    write_together(tmp_path, NEW)
    assert "INCOMPLETE.txt" not in content(tmp_path)


def test_ctrl_c_between_two_files_waits_for_the_rest(tmp_path, monkeypatch):
    write_together(tmp_path, OLD)
    swap, handler = os.replace, signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(os, "replace", lambda *p: (swap(*p), signal.raise_signal(signal.SIGINT)))
    try:
        with pytest.raises(KeyboardInterrupt):
            write_together(tmp_path, NEW, listing="list.json")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert content(tmp_path) == NEW


@pytest.mark.parametrize(
    ("step", "call"),
    [(step, call) for step in ("fsync", "replace") for call in range(1, 7)]
    + [("rename", call) for call in (1, 2, 3)],
)
def test_a_disk_that_fills_at_any_step_gives_back_the_earlier_files(
    tmp_path, monkeypatch, step, call
):
    write_together(tmp_path, OLD)
    full = OSError(errno.ENOSPC, "No space left")
    monkeypatch.setattr(os, step, failing(getattr(os, step), call, full))
    with pytest.raises(StudyError, match="No space left"), claimed(tmp_path):
        write_together(tmp_path, NEW, listing="list.json")
        write_together(tmp_path, {"a.csv": b"newer", "b.csv": b"newer"})
    assert content(tmp_path) == OLD and len(list(tmp_path.iterdir())) == len(OLD)


def test_a_crash_keeps_both_results_and_says_where(tmp_path):
    write_together(tmp_path, OLD)
    told = []
    with pytest.raises(MemoryError), claimed(tmp_path, told.append):
        write_together(tmp_path, NEW, listing="list.json")
        raise MemoryError
    (earlier,) = tmp_path.glob("earlier-*")
    assert (content(tmp_path), content(earlier), str(earlier) in told[0]) == (NEW, OLD, True)


def test_a_claim_that_writes_nothing_leaves_no_folder(tmp_path):
    with claimed(tmp_path / "a/b"):
        pass
    assert not any(tmp_path.iterdir())


def test_another_thread_is_refused(tmp_path, small):
    with claimed(tmp_path), ThreadPoolExecutor(1) as pool:
        second = pool.submit(sweep, small, {"stability.limit": [2]}, "none", out=tmp_path)
        assert "another jaxdrsc command" in str(second.exception())


HOLDER = """
import sys
from jaxdrsc.results.files import claimed
with claimed(sys.argv[1]):
    print(flush=True)
    input()
"""


def test_every_command_is_refused_until_the_first_is_killed(cli, folder, tmp_path):
    out, pipes = tmp_path / "out", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, out], **pipes) as first:
        first.stdout.readline()
        for words in (
            ["run", folder],
            ["sensitivity", folder],
            ["sweep", folder, "--vary", "stability.limit=2"],
            ["limits", folder, "--days", "0"],
            ["reproduce", "--quick"],
            ["init", "case9"],
        ):
            code, _, errors = cli(*words, "--out", out)
            assert (code, "another jaxdrsc command is writing" in errors) == (2, True), words
        first.kill()
    assert cli("init", "case9", "--out", out)[0] == 0
    assert sorted(content(out)) == ["profiles.csv", "study.toml", "units.csv"]
