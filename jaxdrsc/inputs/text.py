"""Text in and out: decode an input file, and keep a user's text inert where it is shown."""

import codecs
import unicodedata
from pathlib import Path

from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise StudyError(f"{path}: {'not a regular' if path.exists() else 'no such'} file")
        limits.require_at_most(path.stat().st_size, limits.FILE_BYTES, f"{path.name}, bytes")
        return path.read_bytes()
    except OSError as error:
        raise StudyError(f"{path}: {error.strerror}") from None


def read_text(path: Path, notes: list[str], code_page: str | None = None) -> str:
    """The file's text with Unix line ends. A code page that had to be assumed goes to `notes`."""
    data = read_bytes(path)
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        fallback = encoding or code_page or ("utf-8" if _mostly_utf8(data) else "cp1252")
        try:
            text = data.decode(fallback)
        except UnicodeDecodeError as error:
            raise StudyError(
                f"{path.name}: byte {error.start} is not {fallback} text; save the file as UTF-8 "
                "or name its code page with `encoding` in the study"
            ) from None
        if code_page is None:
            notes.append(
                f"{path.name} is not Unicode and was read as Windows-1252; "
                "if names look wrong, set `encoding` in the study"
            )
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _mostly_utf8(data: bytes) -> bool:
    """Then a bad byte is damage, and a code page would garble all the rest."""
    text = data.decode(errors="replace")
    damaged = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * damaged


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def spreadsheet_text(text: str) -> str:
    """With an apostrophe before what a spreadsheet would run, and before a leading apostrophe."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@", "'")) else text


def printable(text: str) -> str:
    """With control characters spelt out, so that they cannot steer a terminal."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs") and c != "\n" else c
        for c in text
    )
