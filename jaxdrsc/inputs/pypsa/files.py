"""Open a PyPSA network. PyPSA is handed data that was read and measured here, and never a path
of the user's, which it might take for an address."""

import importlib
import io
import logging
import math
import os
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxdrsc.inputs.pypsa.csv_tables import checked_table
from jaxdrsc.inputs.text import read_bytes, read_text
from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError

_NETCDF = (".nc", ".nc4", ".netcdf")
_HDF5 = (".h5", ".hdf5")
_MARK = "buses.csv"
_SAVE = "save the network with export_to_netcdf or export_to_csv_folder"
# PyPSA would set any attribute that network.csv names. Neither file holds what a study needs.
_UNREAD = ("network.csv", "shapes.csv")
_STRINGS_AT_ONCE = 16


def _from_extra(package: str) -> Any:
    try:
        return importlib.import_module(package.lower())
    except ImportError:
        raise StudyError(
            f"this needs {package}, from an extra; install it with: pip install 'jaxdrsc[pypsa]'"
        ) from None


@contextmanager
def offline() -> Iterator[Any]:
    """PyPSA without its log, and without the look for a newer version that an import starts."""
    pypsa, log = _from_extra("PyPSA"), logging.getLogger("pypsa")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        with (
            pypsa.option_context("general.allow_network_requests", False),
            warnings.catch_warnings(action="ignore"),
        ):
            yield pypsa
    finally:
        log.setLevel(level)


@contextmanager
def _warnings_into(notes: list[str]) -> Iterator[None]:
    """PyPSA only logs what it skips or fills in. It is not given the file's version."""
    log = logging.getLogger("pypsa.network.io")

    def note(record: logging.LogRecord) -> bool:
        if "PyPSA version" not in (text := " ".join(record.getMessage().split())):
            notes.append(f"PyPSA warns: {text[:300]}")
        return False

    level = log.level
    log.setLevel(logging.WARNING)
    log.addFilter(note)
    try:
        yield
    finally:
        log.removeFilter(note)
        log.setLevel(level)


def is_pypsa(path: Path) -> bool:
    if path.is_dir():
        return (path / _MARK).exists()
    if path.suffix.lower() == ".zip" and path.is_file():
        try:
            with zipfile.ZipFile(path) as archive:
                return any(Path(name).name == _MARK for name in archive.namelist())
        except (OSError, zipfile.BadZipFile):
            return False
    return path.suffix.lower() in (*_NETCDF, *_HDF5)


def require_network(network: Any) -> None:
    if not isinstance(network, _from_extra("PyPSA").Network):
        raise StudyError(f"a pypsa.Network is needed here, not {type(network).__name__}")
    if network.has_scenarios or network.snapshots.nlevels > 1:
        raise StudyError(
            "the PyPSA network has scenarios or investment periods; make a network of one of them"
        )
    for component in network.components:
        names = component.static.index
        for name in names[names.duplicated() | names.isna()]:
            raise StudyError(
                f"{component.list_name}: the name '{name}' is missing or repeated; each needs one "
                "of its own, in the first column"
            )


def open_network(source: Any, notes: list[str]) -> Any:
    """A `pypsa.Network` as it is, or from a netCDF file or a CSV folder, which may be zipped."""
    if isinstance(source, str | os.PathLike):
        source = _read(Path(source), notes)
    require_network(source)
    return source


def _read(path: Path, notes: list[str]) -> Any:
    if re.search(r"(^|/)\w{2,}:/", path.as_posix()) and not path.exists():
        raise StudyError(f"{path} looks like an address; download the file, and give its path")
    if path.suffix.lower() in _HDF5:
        raise StudyError(
            f"{path.name}: PyPSA's HDF5 files can hold code, and are not read; {_SAVE}"
        )
    if not is_pypsa(path):
        found = "is not a PyPSA network" if path.exists() else "does not exist"
        raise StudyError(f"{path} {found}; {_SAVE}")
    with offline() as pypsa, _warnings_into(notes), tempfile.TemporaryDirectory() as scratch:
        network = pypsa.Network()
        try:
            if path.is_file() and path.suffix.lower() == ".zip":
                path = _unpacked(path, Path(scratch, "unpacked", path.name))
            if path.is_dir():
                _copy_tables(path, Path(scratch), network, notes)
                network.import_from_csv_folder(scratch, encoding="utf-8")
            else:
                network.import_from_netcdf(_dataset(path))
        except StudyError:
            raise
        except Exception as error:  # PyPSA checks little, so a damaged file can raise anything
            cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
            raise StudyError(
                f"{path.name} is not a readable PyPSA network ({cause}); {_SAVE}"
            ) from None
    if network.c.buses.static.empty:
        raise StudyError(f"{path.name} has no buses, so it is not a PyPSA network; {_SAVE}")
    return network


def _require_size(count: int, path: Path) -> None:
    advice = "Save fewer snapshots."
    limits.require_at_most(count, limits.FILE_BYTES, f"{path.name}, bytes once unpacked", advice)


def _unpacked(path: Path, folder: Path) -> Path:
    """The tables beside buses.csv. No member is read past the size that it states."""
    with zipfile.ZipFile(io.BytesIO(read_bytes(path))) as archive:
        members = archive.infolist()
        _require_size(sum(member.file_size for member in members), path)
        homes = {Path(m.filename).parent for m in members if Path(m.filename).name == _MARK}
        if len(homes) > 1:
            raise StudyError(f"{path.name} holds {len(homes)} networks; unpack it, and name one")
        folder.mkdir(parents=True)
        for member in members:
            if (name := Path(member.filename)).parent in homes and name.suffix == ".csv":
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise StudyError(f"{path.name} has an unusual compression; unpack it first")
                with archive.open(member) as file:
                    (folder / name.name).write_bytes(file.read(member.file_size))
    return folder


def _copy_tables(folder: Path, to: Path, network: Any, notes: list[str]) -> None:
    tables = [path for path in sorted(folder.glob("*.csv")) if path.name not in _UNREAD]
    _require_size(sum(path.stat().st_size for path in tables), folder)
    for path in tables:
        text = checked_table(path.name, read_text(path, notes), network, notes)
        (to / path.name).write_text(text, "utf-8")


def _dataset(path: Path) -> Any:
    import netCDF4
    import xarray

    data = read_bytes(path)
    if not data.startswith(b"CDF"):  # the classic formats cannot refer to other files
        _require_self_contained(data, path)
    with netCDF4.Dataset("network", memory=data) as file:
        shapes = [name for name in file.variables if name.startswith("shapes_")]
        total = 0
        for name, variable in file.variables.items():
            if name not in shapes:
                total += _unpacked_bytes(variable, limits.FILE_BYTES - total, path)
                _require_size(total, path)
        store = xarray.backends.NetCDF4DataStore(file)
        return xarray.open_dataset(store, drop_variables=shapes).load().drop_attrs(deep=False)


def _require_self_contained(data: bytes, path: Path) -> None:
    """netCDF-4 is HDF5, whose variables may lie in any other file. netCDF4 would read them there,
    and cannot tell. PyPSA writes no groups, so each entry must be an array in this file."""
    h5py = _from_extra("h5py")
    with h5py.File(io.BytesIO(data)) as file:
        for name in file:
            item = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
                raise StudyError(
                    f"{path.name}: {name} is a group, or refers to another file, and is not read; "
                    f"{_SAVE}"
                )


def _unpacked_bytes(variable: Any, room: int, path: Path) -> int:
    """Numbers become 8 bytes, and text is padded to its longest, at 4 bytes for a character."""
    chunk = variable.chunking()
    count = max(math.prod(variable.shape), math.prod(chunk) if isinstance(chunk, list) else 0)
    if variable.dtype is not str:
        if not hasattr(variable.datatype, "itemsize"):
            raise StudyError(f"{path.name}: {variable.name} is neither numbers nor text; {_SAVE}")
        return 8 * count
    if variable.ndim != 1:
        raise StudyError(f"{path.name}: {variable.name} is text, but not one column; {_SAVE}")
    longest = 16
    for first in range(0, len(variable), _STRINGS_AT_ONCE):
        if 4 * longest * count > room:
            break
        longest = max(longest, *map(len, variable[first : first + _STRINGS_AT_ONCE]))
    return 4 * longest * count
