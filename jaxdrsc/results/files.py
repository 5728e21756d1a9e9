"""Strict JSON, inert CSV, and folders that one command at a time writes as a whole."""

import json
import math
import os
import shutil
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jaxdrsc.inputs.text import spreadsheet_text
from jaxdrsc.runtime.interrupts import uninterrupted
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.limits import parse_nested

_LOCK = ".jaxdrsc.lock"
# A single write waits this long for the folder, so that exports side by side can take turns.
_WAIT_S = 3.0
INCOMPLETE = "INCOMPLETE.txt"
_WARNING = (
    "Writing stopped partway, so old and new files may be mixed here. Run the command again.\n"
)


def json_bytes(content: Any) -> bytes:
    """NaN and infinities become null. A list of numbers takes one line."""
    return (_json(_plain(content), "\n") + "\n").encode()


def _json(value: Any, newline: str) -> str:
    inner = newline + " "
    if isinstance(value, dict) and value:
        items = (f"{json.dumps(key)}: {_json(item, inner)}" for key, item in value.items())
        return "{" + inner + f",{inner}".join(items) + newline + "}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list | str):
        return "[" + inner + f",{inner}".join(_json(item, inner) for item in value) + newline + "]"
    return json.dumps(value, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def csv_bytes(frame: Any) -> bytes:
    """A DataFrame without its index. No text in it can run as a spreadsheet formula."""

    def inert(cell: Any) -> Any:
        return spreadsheet_text(cell) if isinstance(cell, str) else cell

    frame = frame.apply(lambda cells: cells if cells.dtype.kind in "biuf" else cells.map(inert))
    return frame.rename(columns=inert).to_csv(index=False, lineterminator="\n").encode()


class _Claim:
    """The files that were written under a claim, and the folder that keeps what they replaced."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.written = folder, set[str]()
        self.earlier: Path | None = None

    def set_aside(self, names: Iterable[str]) -> None:
        """Files are moved and not copied, so that a full disk cannot stop their return."""
        for name in set(names) - self.written:
            if os.path.lexists(self.folder / name):
                if self.earlier is None:
                    self.earlier = Path(tempfile.mkdtemp(prefix="earlier-", dir=self.folder))
                os.rename(self.folder / name, self.earlier / name)
            self.written.add(name)

    def restore(self) -> None:
        if self.earlier:
            for name in self.written:
                (self.folder / name).unlink(missing_ok=True)
            for path in list(self.earlier.iterdir()):
                os.rename(path, self.folder / path.name)
            self.earlier.rmdir()


# The claims that are open, by their thread and folder.
_CLAIMS: dict[tuple[int, str], _Claim] = {}


def claimed(
    folder: str | os.PathLike[str] | None, tell: Callable[[str], None] = warnings.warn
) -> AbstractContextManager[object]:
    """Hold a folder against other writers, and keep the files that are replaced in it meanwhile.

    A `StudyError` puts those files back. After any other exception they stay in a subfolder,
    which `tell` names. Claims may nest, and then the outermost one counts.
    """
    return nullcontext() if folder is None else _claim(Path(folder), 0.0, tell)


@contextmanager
def _claim(folder: Path, wait_s: float, tell: Callable[[str], None]) -> Iterator[_Claim]:
    if (key := (threading.get_ident(), os.path.realpath(folder))) in _CLAIMS:
        yield _CLAIMS[key]
        return
    with _locked(folder, wait_s):
        claim = _CLAIMS[key] = _Claim(folder)
        try:
            yield claim
            if claim.earlier:
                shutil.rmtree(claim.earlier, ignore_errors=True)
        except StudyError:
            with suppress(OSError), uninterrupted():
                claim.restore()
            raise
        finally:
            del _CLAIMS[key]
            if claim.earlier and claim.earlier.exists():
                tell(f"The earlier results of {folder} are in {claim.earlier}.")


@contextmanager
def _locked(folder: Path, wait_s: float) -> Iterator[None]:
    """The system frees the lock of a process that is killed. A folder left empty is not kept."""
    made = list(takewhile(lambda path: not os.path.lexists(path), (folder, *folder.parents)))
    lock = FileLock(folder / _LOCK)
    try:
        with _explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock.acquire(wait_s)
        yield
    finally:
        if lock.is_locked:
            with suppress(OSError):
                os.unlink(lock.lock_file)
            lock.release()
        with suppress(OSError):
            for path in made:
                path.rmdir()


def write_together(folder: Path, files: Mapping[str, bytes], listing: str | None = None) -> None:
    """All content reaches the disk before any file is replaced.

    A marker stands in the folder while the files are swapped, in case a kill comes between two.
    Files that the old `listing` names under "files", and that are not written again, are removed.
    """
    with uninterrupted(), _claim(folder, _WAIT_S, warnings.warn) as claim, _explained(folder):
        for name in files:
            if (folder / name).is_dir():
                raise StudyError(f"cannot write {folder / name}: a folder has that name")
        stale = _listed(folder, listing) - {*files, _LOCK}
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as staging:
            marker = {INCOMPLETE: _WARNING.encode()} if len(files) > 1 else {}
            for name, content in {**marker, **files}.items():
                with open(Path(staging, name), "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            for new, old in ((marker, marker), (files, (*files, *stale))):
                claim.set_aside(old)
                for name in new:
                    os.replace(Path(staging, name), folder / name)
        for name in (*stale, *marker):
            (folder / name).unlink(missing_ok=True)


def write_new(folder: Path, files: Mapping[str, Any]) -> None:
    """Bytes or DataFrames, into files none of which may exist."""
    with claimed(folder):
        if taken := [name for name in files if os.path.lexists(folder / name)]:
            raise StudyError(f"{folder} already has {', '.join(taken)}; nothing was written")
        write_together(
            folder, {k: v if isinstance(v, bytes) else csv_bytes(v) for k, v in files.items()}
        )


def read_json(path: Path) -> Any:
    try:
        return parse_nested(json.loads, path.read_bytes())
    except OSError as error:
        raise StudyError(f"cannot read {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise StudyError(f"{path}: not valid JSON: {error}") from None


def _listed(folder: Path, listing: str | None) -> set[str]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        if listing:
            present = {path.name for path in folder.iterdir() if path.is_file()}
            return present & set(read_json(folder / listing)["files"])
    return set()


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except Timeout:
        raise StudyError(
            f"another jaxdrsc command is writing to {folder}; wait for it, or name another folder"
        ) from None
    except OSError as error:
        raise StudyError(f"cannot write to {folder}: {error.strerror or error}") from None
