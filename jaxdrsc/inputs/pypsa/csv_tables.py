"""Mend or refuse the CSV tables that PyPSA would misread without a word."""

import csv
import io
from typing import Any

from jaxdrsc.inputs.tables import FLAGS
from jaxdrsc.study.errors import StudyError, listed

_SEPARATORS = {";": "semicolons", "\t": "tabs"}


def checked_table(name: str, text: str, network: Any, notes: list[str]) -> str:
    """The text of the table `name`, with its headers and booleans as PyPSA spells them."""
    kind = name.removesuffix(".csv")
    attributes = {c.list_name: c.defaults for c in network.components.values()}
    if kind.partition("-")[0] not in (*attributes, "snapshots"):
        return text
    header = text.lstrip("\r\n").partition("\n")[0]
    for mark, word in _SEPARATORS.items():
        if mark in header and "," not in header:
            raise StudyError(
                f"{name}: its columns are separated by {word}; save it with commas between the "
                "columns, and with decimal points"
            )
    if kind not in attributes:
        return text
    defaults, rows = attributes[kind], [row for row in csv.reader(io.StringIO(text)) if row]
    if not rows:
        return text
    _respell_headers(name, rows[0], list(defaults.index), notes)
    for place, column in enumerate(rows[0]):
        if place and column in defaults.index and defaults.at[column, "type"] == "boolean":
            _respell_flags(name, rows, place, bool(defaults.at[column, "default"]), notes)
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(rows)
    return out.getvalue()


def _respell_headers(name: str, headers: list[str], known: list[str], notes: list[str]) -> None:
    spelling, changed = {column.lower(): column for column in known}, []
    for place, header in enumerate(headers[1:], 1):
        if (column := spelling.get(header.strip().lower(), header)) != header:
            if column in headers[1:]:
                raise StudyError(f"{name}: column {column} appears twice, once as '{header}'")
            headers[place] = column
            changed.append(f"'{header}' as {column}")
    if changed:
        notes.append(f"{name}: read column {', '.join(changed)}")


def _respell_flags(
    name: str, rows: list[list[str]], place: int, default: bool, notes: list[str]
) -> None:
    """PyPSA would take a blank, and any word such as "no", for true."""
    column, blank = rows[0][place], []
    for row in rows[1:]:
        row += [""] * (place + 1 - len(row))
        word = row[place].strip().lower()
        if word and word not in FLAGS:
            raise StudyError(
                f"{name}: {column} of {row[0]} is '{row[place]}'; it must be true or false"
            )
        if not word:
            blank.append(row[0])
        row[place] = str(FLAGS.get(word, default))
    if blank:
        notes.append(f"{name}: a blank {column} is PyPSA's default, {default}: {listed(blank)}")
