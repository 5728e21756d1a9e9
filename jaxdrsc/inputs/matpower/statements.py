"""MATLAB text as statements, without comments and with the line on which each starts."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from jaxdrsc.study.errors import StudyError

# A quote straight after a value transposes it. Any other opens a string.
_LEXEME = re.compile(r"""'(?<![\w)\]}.']')(?:[^'\n]|'')*+'|"[^"\n]*"|%.*|\#.*|\.\.\..*\n?""")
_OUTSIDE, _INSIDE = re.compile(r"[][(){};,\n]"), re.compile(r"[][(){}]")
_CLOSING = {"[": "]", "(": ")", "{": "}"}
# A keyword that a statement may follow at once, or else one that takes an expression first.
_KEYWORD = re.compile(
    r"(else|try|otherwise)\b\s*|(?:if|elseif|for|parfor|while|switch|case|catch)\b\s*"
)
# A bracket, or the place where one value ends and another starts with no operator between them.
_SEAM = re.compile(
    r"(?P<seam>(?:(?<=[\w.])\s++|(?<=[])}'])\s*+)(?=[A-Za-z_[]))|'s\d+\x00'|[][(){}]"
)
_COLUMNS = re.compile(r"\s*%column_names%(.*)")
# Stands for the line end after `...`: a blank that still counts as a line.
CONTINUED = "\f"


@dataclass(frozen=True)
class Statement:
    """In `code`, each string is replaced by its place in `strings`, in quotes.

    `columns` are the names in a `%column_names%` comment just before it, as PowerModels writes.
    """

    file: str
    line: int
    code: str
    strings: list[str]
    columns: tuple[str, ...] = ()

    def error(self, message: str, line: int | None = None) -> StudyError:
        return StudyError(f"{self.file}, line {line or self.line}: {message}")

    def texts(self) -> list[str]:
        return [self.strings[int(place)] for place in re.findall(r"'s(\d+)\x00'", self.code)]

    def __str__(self) -> str:
        texts = iter(self.texts())
        shown = " ".join(re.sub(r"'s\d+\x00'", lambda _: f"'{next(texts)}'", self.code).split())
        return shown if len(shown) <= 80 else f"{shown[:50]} ... {shown[-25:]}"


def count_lines(code: str) -> int:
    return code.count("\n") + code.count(CONTINUED)


def split_statements(file: str, text: str) -> Iterator[Statement]:
    strings: list[str] = []

    def plain(found: re.Match[str]) -> str:
        if found[0][0] in "'\"":
            strings.append(found[0][1:-1])
            return f"'s{len(strings) - 1}\x00'"
        return CONTINUED if found[0][0] == "." else ""

    text = _without_block_comments(file, text.replace(CONTINUED, " ").replace("\x00", "?"))
    code, line = _LEXEME.sub(plain, text) + "\n", 1
    rows = enumerate(text.split("\n"), 1)
    headers = [(at, found[1]) for at, row in rows if (found := _COLUMNS.match(row))][::-1]
    start = position = 0
    opened: list[re.Match[str]] = []
    while found := (_INSIDE if opened else _OUTSIDE).search(code, position):
        mark, position = found[0], found.end()
        if mark in _CLOSING:
            opened.append(found)
        elif mark in _CLOSING.values():
            if not opened or _CLOSING[opened.pop()[0]] != mark:
                at = line + count_lines(code[start:position])
                raise StudyError(
                    f"{file}, line {at}: this '{mark}' closes nothing; match the brackets"
                )
        else:
            if statement := code[start : found.start()].strip():
                names = ""
                while headers and headers[-1][0] < line:
                    names = headers.pop()[1]
                yield Statement(file, line, statement, strings, tuple(names.lower().split()))
            line, start = line + count_lines(code[start:position]), position
    if opened:
        at = line + count_lines(code[start : opened[0].start()])
        raise StudyError(
            f"{file}, line {at}: this '{opened[0][0]}' is never closed; close it, or copy the "
            "file again if it is cut short"
        )


def without_inline_bodies(statements: Iterable[Statement]) -> Iterator[Statement]:
    """`for k = 1:2 x(k) = 0` is two statements, although no comma parts them."""
    for statement in statements:
        code, start, line = statement.code, 0, statement.line
        while start < len(code):
            end = _end_of_head(code, start)
            yield replace(statement, line=line, code=code[start:end].strip())
            start, line = end, line + count_lines(code[start:end])


def _end_of_head(code: str, start: int) -> int:
    if not (keyword := _KEYWORD.match(code, start)):
        return len(code)
    if keyword[1]:
        return keyword.end()
    depth = 0
    for found in _SEAM.finditer(code, keyword.end()):
        if found["seam"] is not None and not depth:
            return found.end()
        depth += (found[0] in _CLOSING) - (found[0] in _CLOSING.values())
    return len(code)


def _without_block_comments(file: str, text: str) -> str:
    """`%{` and `%}`, each alone on its line, enclose a comment anywhere, and may be nested."""
    if "%{" not in text and "#{" not in text:
        return text
    lines = text.split("\n")
    opened: list[int] = []
    for place, line in enumerate(lines):
        if line.strip() in ("%{", "#{"):
            opened.append(place)
        if opened:
            lines[place] = ""
            if line.strip() in ("%}", "#}"):
                opened.pop()
    if opened:
        raise StudyError(
            f"{file}, line {opened[0] + 1}: this block comment never ends; put `%}}` alone on a "
            "line after it"
        )
    return "\n".join(lines)
