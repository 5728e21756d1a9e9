"""The arithmetic with which case files convert units. Anything else raises ValueError."""

import re
from collections.abc import Callable, Mapping

import numpy as np

_TOKEN = re.compile(
    r"(?:\d+(?:\.\d+|\.(?![*/^]))?|\.\d+)(?:[eEdD][+-]?\d+)?|\w+(?:\.\w+)?|\.[*/^]|\S"
)
_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_DEEPEST = 40

Names = Mapping[str, np.ndarray]


def evaluate(code: str, names: Names) -> np.ndarray:
    """A matrix, as every value in MATLAB is. `names` holds variables and tables."""
    parser = _Parser(code, names)
    with np.errstate(all="ignore"):
        value = parser.span()
    parser.expect("")
    return value


def positions(value: np.ndarray, size: int) -> np.ndarray:
    """MATLAB's indices, which count from 1, as NumPy's."""
    if not np.isin(value, np.arange(1, size + 1)).all():
        raise ValueError("an index is outside its table")
    return value.ravel().astype(int) - 1


class _Parser:
    """One method for each level of precedence, from the loosest to the tightest."""

    def __init__(self, code: str, names: Names) -> None:
        self.tokens, self.names, self.depth = ["", *reversed(_TOKEN.findall(code))], names, 0

    def accept(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else None

    def expect(self, wanted: str) -> None:
        if self.accept(wanted) is None:
            raise ValueError("it is not plain arithmetic")

    def span(self) -> np.ndarray:
        first = self.sum()
        if not self.accept(":"):
            return first
        low, high = first.item(), self.sum().item()
        if not 0 <= high - low < 1000:
            raise ValueError("a range is empty or too long")
        return np.arange(low, high + 1e-9)[None]

    def sum(self) -> np.ndarray:
        value = self.product()
        while sign := self.accept("+", "-"):
            value = _combined(np.add if sign == "+" else np.subtract, value, self.product())
        return value

    def product(self) -> np.ndarray:
        value = self.signed(self.power)
        while sign := self.accept("*", "/", ".*", "./"):
            other = self.signed(self.power)
            if other.size > 1 and (sign == "/" or (sign == "*" and value.size > 1)):
                raise ValueError("it is a product of matrices")
            value = _combined(np.multiply if "*" in sign else np.divide, value, other)
        return value

    def signed(self, operand: Callable[[], np.ndarray]) -> np.ndarray:
        factor = 1.0
        while sign := self.accept("+", "-"):
            factor *= 1 if sign == "+" else -1
        return factor * operand()

    def power(self) -> np.ndarray:
        value = self.atom()
        while sign := self.accept("^", ".^"):
            other = self.signed(self.atom)
            if sign == "^" and value.size * other.size > 1:
                raise ValueError("it is a power of a matrix")
            value = _combined(np.power, value, other)
        return value

    def atom(self) -> np.ndarray:
        self.depth += 1
        if self.depth > _DEEPEST or len(self.tokens) < 2:
            raise ValueError("it is not plain arithmetic")
        value = self.operand(self.tokens.pop())
        self.depth -= 1
        return value

    def operand(self, token: str) -> np.ndarray:
        if token == "(":
            value = self.span()
            self.expect(")")
            return value
        if token == "[":
            return self.row()
        if token in self.names:
            return self.indexed(self.names[token]) if self.accept("(") else self.names[token]
        if token in _FUNCTIONS and self.accept("("):
            return _FUNCTIONS[token](self.operand("("))
        if token in _CONSTANTS:
            return np.array([[_CONSTANTS[token]]])
        if not re.match(r"\.?\d", token):
            raise ValueError(f"the value of {token[:40]} is not known")
        return np.array([[float(token.lower().replace("d", "e"))]])

    def row(self) -> np.ndarray:
        """A list of columns. Signs are refused in it, because blanks would decide their meaning."""
        items = []
        while not self.accept("]"):
            items.append(self.atom().item())
            self.accept(",")
        return np.array([items])

    def indexed(self, table: np.ndarray) -> np.ndarray:
        chosen = []
        for size, closing in zip(table.shape, ",)", strict=True):
            chosen.append(np.arange(size) if self.accept(":") else positions(self.span(), size))
            self.expect(closing)
        if len(chosen[0]) * len(chosen[1]) > table.size:
            raise ValueError("it takes more than its table holds")
        return table[np.ix_(*chosen)]


def _combined(operation: np.ufunc, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.shape != right.shape and left.size != 1 and right.size != 1:
        raise ValueError("its sizes do not agree")
    return operation(left, right)
