"""What a study's own files allow: reading it with other tables, and copying it with more units."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from jaxdrsc.inputs.loading import load_study, read_settings
from jaxdrsc.inputs.tables import read_table
from jaxdrsc.inputs.unit_columns import ALIASES
from jaxdrsc.inputs.units import REQUIRED, plain_cells
from jaxdrsc.study.candidates import Candidate, Portfolio, built_study, changes_of
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.origin import TABLES, Origin
from jaxdrsc.study.settings import overridden

_CREDITS = ("NOTICE*", "LICENSE*", "CREDITS*")


def origin_of(study: Study, purpose: str) -> Origin:
    if study.origin is None:
        raise StudyError(
            f"{purpose} needs a study that was read from files, and has no function of your own"
        )
    return study.origin


def with_tables(study: Study, tables: Mapping[str, Any]) -> Study:
    """A file is sought beside the study, and then in the working folder."""
    path, overrides, changes = origin_of(study, f"varying {' and '.join(tables)}")

    def found(name: Any) -> Any:
        if not isinstance(name, str | os.PathLike):
            return name
        is_here = not (path.parent / name).exists() and Path(name).exists()
        return os.fspath(Path(name).resolve() if is_here else name)

    study = load_study(path, {**overrides, **{key: found(name) for key, name in tables.items()}})
    for change in changes:
        study = study.with_settings(change)
    return study


def files_with(
    study: Study, candidates: Sequence[Candidate], portfolio: Portfolio, folder: Path
) -> dict[str, Any]:
    """The bytes or DataFrames of a study in `folder` that has the portfolio among its units.

    It has a copy of each file, and names a network that is a folder where that lies.
    """
    path, overrides, changes = origin_of(study, "writing the study")
    raw = read_settings(path, overrides, [])
    for change in changes:
        raw = overridden(raw, change)
    if study.settings.uncertainty.correlation is not None:
        built = built_study(study, candidates, portfolio).settings.uncertainty
        raw["uncertainty"]["correlation"] = built.correlation
    own = path.parent / raw["units"].replace("\\", "/")
    units = _units(own, raw.get("encoding"), candidates, portfolio)
    files: dict[str, Any] = {"study.toml": b"", "units.csv": units}
    raw["units"] = "units.csv"
    for section, key in _file_keys(raw):
        source = path.parent / os.fspath(section[key]).replace("\\", "/")
        if source.is_dir():
            section[key] = Path(os.path.relpath(source, folder)).as_posix()
        elif source.is_file():
            name, content = source.name, source.read_bytes()
            while name in files and (name == "units.csv" or files[name] != content):
                name = f"other_{name}"
            files[name], section[key] = content, name
    credits = (file for pattern in _CREDITS for file in path.parent.glob(pattern) if file.is_file())
    try:
        files["study.toml"] = tomli_w.dumps(_with_text_keys(raw)).encode()
    except TypeError:
        raise StudyError("a setting of the study is a table in memory, and no file") from None
    return {file.name: file.read_bytes() for file in credits} | files


def _with_text_keys(value: Any) -> Any:
    """From Python a table by bus may have numbers as keys, which TOML cannot hold."""
    if isinstance(value, Mapping):
        return {str(key): _with_text_keys(inner) for key, inner in value.items()}
    return [*map(_with_text_keys, value)] if isinstance(value, list | tuple) else value


def _file_keys(raw: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    places = [(raw, key) for key in TABLES if key != "units"]
    places.append((raw.get("uncertainty", {}), "samples"))
    for table in raw.get("converters", {}).values():
        places += [(table, "scan"), (table, "scan_power_flow")]
    return (place for place in places if isinstance(place[0].get(place[1]), str | os.PathLike))


def _units(
    path: Path, code_page: str | None, candidates: Sequence[Candidate], portfolio: Portfolio
) -> pd.DataFrame:
    table = read_table(path, REQUIRED, [], code_page, ALIASES)
    removed = changes_of(candidates, portfolio)[1]
    rows = [plain_cells(table, row) for row in table.rows if table.text(row, "name") not in removed]
    for one, count in zip(candidates, portfolio, strict=True):
        cells = {key: cell for key, cell in one.cells.items() if key != "in_service"}
        rows += [cells | {"name": unit.name} for unit in one.copies(count)]
    # Under another header, words that are no status are allowed in this column.
    header = {"in_service": table.renamed.get("in_service", "in_service")}
    return pd.DataFrame(rows, dtype=object).rename(columns=header)
