"""Zip archives, unpacked in memory and held to the limit of one file."""

import io
import zipfile
import zlib
from collections.abc import Mapping

from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError

_MOST_FILES = 1000
_DEEPEST = 4
# The other methods cannot be unpacked a little at a time.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def unpacked(name: str, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """The files, with each archive among them replaced by what it holds."""
    waiting = [(path, data, 0) for path, data in files.items()]
    result, size, count = {}, 0, len(waiting)
    while waiting:
        path, data, depth = waiting.pop()
        if not path.lower().endswith(".zip"):
            result[path] = data
            continue
        limits.require_at_most(depth + 1, _DEEPEST, f"{name}, archives within archives")
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = [m for m in archive.infolist() if not m.is_dir()]
                count, size = count + len(members), size + sum(m.file_size for m in members)
                limits.require_at_most(count, _MOST_FILES, f"{name}, files")
                limits.require_at_most(size, limits.FILE_BYTES, f"{name}, bytes once unpacked")
                for member in members:
                    if member.compress_type not in _METHODS:
                        raise NotImplementedError("its method of compression is not supported")
                    with archive.open(member) as file:
                        content = file.read(member.file_size + 1)
                    waiting.append((f"{path}/{member.filename}", content, depth + 1))
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, ValueError) as error:
            if isinstance(error, StudyError):
                raise
            raise StudyError(
                f"{path}: not a readable zip archive ({error}); pack it again, with no password"
            ) from None
    return dict(sorted(result.items()))


def packed(files: Mapping[str, bytes], compress: bool = False) -> bytes:
    """The same files always give the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, _METHODS[compress])
    return buffer.getvalue()
