"""Follow a case file's statements: apply each, prove it harmless, or refuse it."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxdrsc.inputs.matpower.arithmetic import evaluate, positions
from jaxdrsc.inputs.matpower.matrices import WIDTHS, Matrix, is_written_out, read_matrix
from jaxdrsc.inputs.matpower.statements import Statement, without_inline_bodies
from jaxdrsc.study.errors import StudyError

_LABELS = ("gentype", "genfuel")
_LABEL_COLUMNS = {
    "gentype": ("type", "gentype", "gen_type", "unit_type", "technology", "prime_mover"),
    "genfuel": ("fuel", "genfuel", "fuel_type", "energy_source", "carrier"),
}
_USED = (*WIDTHS, *_LABELS, "baseMVA")
_DESCRIPTIVE = ("version", "areas", "bus_name", "gen_name", "branch_name")
# What MATPOWER's index functions return, in their order: each name and its value.
_INDICES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        (1, 2, 3, 4, *range(1, 18)),
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
        "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        (*range(1, 12), *range(14, 20), 12, 13, 20, 21),
    ),
}
_OPENS = re.compile(r"(if|for|parfor|while|switch|try)\b")
_BRANCHES = re.compile(r"(else|elseif|case|otherwise|catch)\b")
_CLOSES = re.compile(r"end(if|for|while|switch|_try_catch|function)?")
_ASSIGNS = re.compile(r"(?<![=<>~!])=(?!=)")
_REACHES_IN = re.compile(r"(?<![\w.])(eval[ci]?n?|assignin|load|run|source|feval|clearvars)\s*\(")
_STRINGS = re.compile(r"[{[][\s;,]*('s\d+\x00'[\s;,]*)*[]}]'?")
_HARMLESS = re.compile(
    r"(clc|format|close|warning|more|tic|toc|break|continue|disp)\b|\w+\s*\(\s*[^\s)]"
)


class Script:
    """What a file has built so far. `names` holds its variables and tables, as matrices."""

    def __init__(self, notes: list[str]) -> None:
        self.notes, self.case = notes, "mpc"
        self.names: dict[str, np.ndarray] = {}
        self.tables: dict[str, Matrix] = {}
        self.labels: dict[str, list[str]] = {}
        self.label_columns: dict[str, list[str]] = {}
        self.unused: dict[str, int] = {}
        self.blocks: list[Statement] = []

    @property
    def base_mva(self) -> float | None:
        value = self.names.get(f"{self.case}.baseMVA")
        return None if value is None else float(value.item())

    def follow(self, statements: Iterable[Statement]) -> None:
        remaining = without_inline_bodies(statements)
        for count, statement in enumerate(remaining):
            code = statement.code
            if re.match(r"function\b", code) and not count:
                self._name_the_case(statement)
            elif not self.blocks and (
                _CLOSES.fullmatch(code) or re.match(r"(function|return)\b", code)
            ):
                if unread := next((s for s in remaining if self._touches(s.code)), None):
                    self.notes.append(
                        f"{unread.file}, line {unread.line}: the case ends on line "
                        f"{statement.line}, so this and what follows are not read"
                    )
                return
            else:
                self._step(statement)
        for block in self.blocks[:1]:
            raise block.error(f"`{block}` has no `end`; add it, or copy the whole file again")

    def _name_the_case(self, statement: Statement) -> None:
        if re.match(r"function\s*\[[^]]*,", statement.code):
            raise statement.error(
                "this is a case of format version 1; load it in MATPOWER and write it with savecase"
            )
        if found := re.match(r"function[\s[]+(\w+)[\s\]]*=", statement.code):
            self.case = found[1]

    def _touches(self, code: str) -> bool:
        return re.search(rf"(?<![\w.]){self.case}\b", code) is not None

    def _step(self, statement: Statement) -> None:
        code = statement.code
        target, *value = (part.strip() for part in _ASSIGNS.split(code, maxsplit=1))
        if _REACHES_IN.search(code[:1000]):
            raise _refusal(statement, "it could change the tables")
        if _CLOSES.fullmatch(code):
            self.blocks.pop()
        elif (opens := _OPENS.match(code)) or _BRANCHES.match(code):
            self.blocks += [statement] if opens else []
            if (value and self._touches(target)) or re.search(r"\breturn\b", code):
                raise _refusal(statement, "it changes the tables under a condition")
            self._forget(target if value else "")
        elif not value:
            self._command(statement)
        elif field := re.match(rf"{self.case}\s*\.\s*(\w+)\s*(.*)", target, re.S):
            self._set_field(statement, field[1], field[2], value[0])
        elif self._touches(target if target.startswith("[") else re.split(r"[({]", target)[0]):
            raise _refusal(statement, "it changes the tables")
        else:
            self._set_variables(target, value[0])

    def _command(self, statement: Statement) -> None:
        """A bare name may be a script, which shares the case's variables. A function cannot."""
        code = statement.code
        if code == "define_constants":
            for function, (names, _) in _INDICES.items():
                self._set_variables(f"[{names}]", function)
        elif re.match(r"clear\b", code):
            if self.tables or self.base_mva:
                raise _refusal(statement, "it could change the tables")
            self.names.clear()
        elif not (_HARMLESS.match(code) or code in self.names or code == self.case):
            raise _refusal(statement, "it is no table, and could change the tables")

    def _forget(self, target: str) -> None:
        for name in re.findall(r"\w+", target):
            self.names.pop(name, None)

    def _set_variables(self, target: str, code: str) -> None:
        """A value that cannot be worked out is forgotten, and refused if a table needs it."""
        found: dict[str, np.ndarray] = {}
        if indices := _INDICES.get(code.removesuffix("()")):
            outputs = zip(re.findall(r"\w+|~", target), indices[1], strict=False)
            found = {name: np.array([[float(value)]]) for name, value in outputs if name != "~"}
        elif target.isidentifier():
            with suppress(ValueError):
                found = {target: evaluate(code, self.names).copy()}
        self._forget(target)
        self.names |= {} if self.blocks else found

    def _set_field(self, statement: Statement, field: str, index: str, code: str) -> None:
        if field.startswith("gen") and field not in WIDTHS and self._read_labels(statement, field):
            return
        if field not in _USED:
            if field not in _DESCRIPTIVE:
                self.unused.setdefault(field, statement.line)
            return
        if self.blocks:
            raise _refusal(statement, f"it depends on line {self.blocks[-1].line}")
        key = f"{self.case}.{field}"
        try:
            if index:
                self._set_columns(field, index, code)
            elif key in self.names or field in self.labels:
                raise ValueError(f"it sets {key} a second time")
            elif field == "baseMVA":
                self.names[key] = evaluate(code, self.names).reshape(1, 1)
            elif field in _LABELS and _STRINGS.fullmatch(code):
                self.labels[field] = statement.texts()
            elif field in _LABELS:
                self.unused.setdefault(field, statement.line)
                self.labels[field] = []
            elif field in WIDTHS and is_written_out(code):
                self.tables[field] = read_matrix(field, statement, self.names, self.notes)
                self.names[key] = self.tables[field].values
            else:
                raise ValueError(f"it computes {key}")
        except StudyError:
            raise
        except ValueError as error:
            raise _refusal(statement, str(error)) from None

    def _read_labels(self, statement: Statement, field: str) -> bool:
        """From a table of the generators with named columns. False if it has no labels."""
        names = statement.columns
        if not names and field == "gen_name":
            names = ("name", "type", "fuel")  # as RTS-GMLC writes it
        lines = re.split(r"[][{};\n]", statement.code.partition("=")[2])
        rows = [row for line in lines if (row := line.replace(",", " ").split())]
        is_even = all(len(row) == len(names) for row in rows)
        if not (is_even or statement.columns):
            return False
        columns = {
            label: next((names.index(n) for n in known if n in names), None)
            for label, known in _LABEL_COLUMNS.items()
        }
        for label, place in columns.items():
            if place is not None:
                cells = (replace(statement, code=row[place]) for row in rows if is_even)
                self.label_columns[label] = [(*cell.texts(), cell.code)[0] for cell in cells]
        return any(place is not None for place in columns.values())

    def _set_columns(self, field: str, index: str, code: str) -> None:
        columns = re.fullmatch(r"\(\s*:\s*,(.*)\)", index, re.S)
        if field not in ("bus", "branch") or field not in self.tables or not columns:
            raise ValueError("only whole columns of mpc.bus and mpc.branch may be converted")
        table, value = self.tables[field].values, evaluate(code, self.names)
        chosen = positions(evaluate(columns[1], self.names), table.shape[1])
        if value.size != 1 and value.shape != (len(table), len(chosen)):
            raise ValueError("its sizes do not agree")
        table[:, chosen] = value


def _refusal(statement: Statement, reason: str) -> StudyError:
    return statement.error(
        f"the statement `{statement}` is not applied, because {reason}. Files are never executed: "
        "run it in MATPOWER and write the result with savecase"
    )
