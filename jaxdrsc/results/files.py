"""Strict JSON, inert CSV, and writing several files as one."""

import json
import math
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxdrsc.inputs.text import spreadsheet_text
from jaxdrsc.runtime.interrupts import uninterrupted
from jaxdrsc.study.errors import StudyError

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


def require_writable(folder: Path) -> None:
    """Fail before the work rather than after it, and create nothing."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    with _explained(folder), tempfile.TemporaryFile(dir=existing):
        pass


def write_together(folder: Path, files: Mapping[str, bytes], listing: str | None = None) -> None:
    """All content reaches the disk before any file is replaced.

    A marker stands in the folder while the files are swapped, in case a kill comes between two.
    Files that the old `listing` names under "files", and that are not written again, are removed.
    """
    with _explained(folder), uninterrupted():
        folder.mkdir(parents=True, exist_ok=True)
        for name in files:
            if (folder / name).is_dir():
                raise StudyError(f"cannot write {folder / name}: a folder has that name")
        stale = _listed(folder, listing) - set(files)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as staging:
            marker = {INCOMPLETE: _WARNING.encode()} if len(files) > 1 else {}
            for name, content in {**marker, **files}.items():
                with open(Path(staging, name), "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            for name in (*marker, *files):
                os.replace(Path(staging, name), folder / name)
        for name in (*stale, *marker):
            (folder / name).unlink(missing_ok=True)


def read_together(folder: Path, listing: str) -> dict[str, bytes]:
    """The `listing` and the files that it names, or nothing if they are not a whole set."""
    with suppress(OSError):
        if (names := _listed(folder, listing)) and not (folder / INCOMPLETE).exists():
            return {name: (folder / name).read_bytes() for name in (*names, listing)}
    return {}


def write_new(folder: Path, files: Mapping[str, Any]) -> None:
    """Bytes or DataFrames, into files none of which may exist."""
    if taken := [name for name in files if os.path.lexists(folder / name)]:
        raise StudyError(f"{folder} already has {', '.join(taken)}; nothing was written")
    write_together(
        folder, {k: v if isinstance(v, bytes) else csv_bytes(v) for k, v in files.items()}
    )


def _listed(folder: Path, listing: str | None) -> set[str]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        if listing:
            present = {path.name for path in folder.iterdir() if path.is_file()}
            return present & set(json.loads((folder / listing).read_bytes())["files"])
    return set()


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StudyError(f"cannot write to {folder}: {error.strerror or error}") from None
