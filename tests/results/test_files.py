import errno
import json
import os
import signal

import numpy as np
import pandas as pd
import pytest

from jaxdrsc import StudyError
from jaxdrsc.results.files import csv_bytes, json_bytes, write_together

OLD = {
    "a.csv": b"old",
    "extra.csv": b"old",
    "list.json": b'{"files": ["a.csv", "extra.csv", "../outside"]}',
}
NEW = {"a.csv": b"new", "list.json": b"{}"}


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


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
    with pytest.raises(SystemExit):
        write_together(tmp_path, NEW)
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
