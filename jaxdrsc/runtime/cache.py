"""The folder that keeps compiled programs between runs. No fault of it ever fails a run."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

VARIABLE = "JAXDRSC_CACHE"
MOST_BYTES = 256 * 2**20
_OFF = ("off", "0", "no", "false", "none")
_SUFFIX = ".jaxdrsc-program"
_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path | None:
    given = os.environ.get(VARIABLE, "").strip()
    if given.lower() in _OFF:
        return None
    try:
        return Path(given).expanduser() if given else platformdirs.user_cache_path("jaxdrsc", False)
    except (OSError, RuntimeError, KeyError):  # the user has no home
        return None


def read_entry(folder: Path, key: str) -> bytes | None:
    """None unless the entry is whole, and is the one that this user wrote under this key."""
    path = folder / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    if digest != _digest(key, content):
        return None
    with suppress(OSError):
        os.utime(path)
    return content


def write_entry(folder: Path, key: str, content: bytes) -> None:
    """Written aside and swapped in, since other processes may be reading."""
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, aside = tempfile.mkstemp(_SUFFIX, "writing-", folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(aside, folder / (key + _SUFFIX))
        finally:
            Path(aside).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Delete the entries that were used longest ago, and never another kind of file."""
    entries, total = [], 0
    for path in folder.glob("*" + _SUFFIX):
        with suppress(OSError):
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES:
            with suppress(OSError):
                path.unlink()


def _is_private(status: os.stat_result) -> bool:
    """An entry is code, so one that another user could have written is not run."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
