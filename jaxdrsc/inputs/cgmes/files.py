"""Find the CGMES documents in a folder or an archive."""

from collections.abc import Mapping
from pathlib import Path

from jaxdrsc.inputs.archives import unpacked
from jaxdrsc.inputs.text import read_bytes
from jaxdrsc.study import limits

_MARK = b"iec.ch/TC57"


def folder_files(folder: Path) -> dict[str, bytes]:
    """The XML files and archives of a folder."""
    paths = _candidates(folder)
    size = sum(path.stat().st_size for path in paths)
    limits.require_at_most(size, limits.FILE_BYTES, f"{folder.name}, bytes")
    return {path.name: read_bytes(path) for path in paths}


def is_cgmes_folder(folder: Path) -> bool:
    """A test system's folder may hold an archive too."""
    tables = ("gen.csv", "SourceData", "RTS_Data")
    return bool(_candidates(folder)) and not any((folder / name).exists() for name in tables)


def _candidates(folder: Path) -> list[Path]:
    paths = sorted(folder.glob("*")) if folder.is_dir() else []
    return [p for p in paths if p.suffix.lower() in (".xml", ".zip") and p.is_file()]


def profiles_among(name: str, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """The CGMES documents among files and archives."""
    return {
        path: data
        for path, data in unpacked(name, files).items()
        if path.lower().endswith(".xml") and _MARK in data[:20_000]
    }
