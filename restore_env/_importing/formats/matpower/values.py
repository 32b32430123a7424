"""The values of MATLAB expressions: numbers, matrices, lists of text and arithmetic on them. No code is run."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from restore_env._basics.errors import InputError

Matrix = np.ndarray[Any, Any]
Value = Matrix | str | list[str]
"""Every number is a matrix of two dimensions, as in MATLAB."""

TEXT = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
"""Text in quotes. After a name or a bracket, a quote transposes."""
NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_TOKEN = re.compile(rf"\s*((?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?|{NAME}|\[[^\[\]]*\]|\.[*/^]|\S)", re.A)
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "true": 1, "false": 0}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "abs": np.abs, "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
}  # fmt: skip
_MOST_ENTRIES = 10_000_000


class NotFollowed(InputError):
    """Valid MATLAB, perhaps, but beyond plain data and arithmetic."""


Variables = Mapping[str, Value | InputError]
"""A variable that could not be worked out holds the reason, which is raised only if the variable is used."""


def number(value: float) -> Matrix:
    return np.full((1, 1), float(value))


def evaluate(text: str, variables: Variables) -> Value:
    if re.fullmatch(TEXT, text):
        return _unquoted(text)
    if text[:1] + text[-1:] == "{}":
        return [_unquoted(quoted) for quoted in re.findall(TEXT, text)]
    return _Expression(text, variables).whole()


def _unquoted(text: str) -> str:
    """MATLAB doubles a quote within text."""
    return text[1:-1].replace(2 * text[0], text[0])


def selection(subscripts: str, table: Matrix, variables: Variables) -> tuple[Matrix, ...]:
    """The index into `table` that text such as "(:, [PD QD])" stands for."""
    expression = _Expression(subscripts, variables)
    index = expression.subscripts(table)
    expression.expect("")
    return index


def matrix_named(name: str, variables: Variables) -> Matrix:
    value = variables.get(name, number(_CONSTANTS[name]) if name in _CONSTANTS else None)
    if isinstance(value, InputError):
        raise value
    if not isinstance(value, np.ndarray):
        raise NotFollowed(f"{name[:40]} is not a number or a table that the file has set")
    return value


def _literal(body: str, variables: Variables) -> Matrix:
    rows: list[list[float]] = []
    for line in re.split(r"[;\n]", body):
        if "," in line and re.search(r"\d,\d", line) and re.search(r"\d\s+-?\d", line):
            raise InputError(f"row {len(rows) + 1} seems to have decimal commas. Write decimals with a point.")
        if not (words := line.replace(",", " ").split()):
            continue
        try:
            rows.append([float(word) for word in words])
        except ValueError:
            rows.append([entry for word in words for entry in _entries(word, len(rows) + 1, variables)])
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"row {len(rows)} has {len(rows[-1])} values and row 1 has {len(rows[0])}. Give every row the same."
            )
    return np.array(rows, float).reshape(len(rows), len(rows[0]) if rows else 0)


def _entries(word: str, row: int, variables: Variables) -> list[float]:
    try:
        value = _Expression(word, variables).whole()
    except NotFollowed:
        value = None
    if value is None or value.size != 1:
        raise NotFollowed(f"{word[:40]!r} in row {row} is not a number")
    return [value.item()]


def _apply(operator: str, left: Matrix, right: Matrix) -> Matrix:
    """Only where MATLAB works entry by entry: `a * b` of two matrices is something else."""
    scalars = left.size == 1, right.size == 1
    by_entry = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True)
    if not by_entry or not (any(scalars) or left.shape == right.shape):
        raise NotFollowed(f"{operator} joins tables of {left.shape} and {right.shape} entries")
    with np.errstate(all="ignore"):
        return _OPERATORS[operator[-1]](left, right)


class _Expression:
    """Recursive descent, a method per level of MATLAB's precedence."""

    def __init__(self, text: str, variables: Variables) -> None:
        self._tokens, self._variables = ["", *_TOKEN.findall(text)[::-1]], variables
        self._ends: list[int] = []

    def whole(self) -> Matrix:
        try:
            value = self._range()
        except RecursionError:
            raise NotFollowed("its brackets are nested too deeply") from None
        self.expect("")
        return value

    def expect(self, token: str) -> None:
        if self._tokens[-1] != token:
            raise NotFollowed(f"{self._tokens[-1][:20] or 'its end'!r} is not plain arithmetic")
        self._take(token)

    def _take(self, *tokens: str) -> str:
        return self._tokens.pop() if self._tokens[-1] and self._tokens[-1] in tokens else ""

    def _range(self) -> Matrix:
        first = self._sum()
        if not self._take(":"):
            return first
        last = self._sum()
        if first.size != 1 or last.size != 1 or not abs(last.item() - first.item()) < _MOST_ENTRIES:
            raise NotFollowed("a range does not run between two plain numbers")
        return first + np.arange(math.floor(last.item() - first.item()) + 1)

    def _sum(self) -> Matrix:
        value = self._product()
        while operator := self._take("+", "-"):
            value = _apply(operator, value, self._product())
        return value

    def _product(self) -> Matrix:
        value = self._signed(self._power)
        while operator := self._take("*", "/", ".*", "./"):
            value = _apply(operator, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Matrix]) -> Matrix:
        if sign := self._take("+", "-"):
            return self._signed(operand) * (-1 if sign == "-" else 1)
        return operand()

    def _power(self) -> Matrix:
        value = self._operand()
        while operator := self._take("^", ".^", "'"):
            value = value.T if operator == "'" else _apply(operator, value, self._signed(self._operand))
        return value

    def _operand(self) -> Matrix:
        if self._take("("):
            value = self._range()
            self.expect(")")
            return value
        token = self._tokens[-1]
        if not re.match(r"\.?\d|[A-Za-z]|\[.*\]", token, re.ASCII | re.DOTALL):
            self.expect("a value")
        self._tokens.pop()
        if token[0] == "[":
            return _literal(token[1:-1], self._variables)
        if not token[0].isalpha():
            return number(float(token.lower().replace("d", "e")))
        if token == "end" and self._ends:
            return number(self._ends[-1])
        if token in _FUNCTIONS and token not in self._variables and self._tokens[-1] == "(":
            with np.errstate(all="ignore"):
                return _FUNCTIONS[token](self._operand())
        table = matrix_named(token, self._variables)
        return table[self.subscripts(table)] if self._tokens[-1] == "(" else table

    def subscripts(self, table: Matrix) -> tuple[Matrix, ...]:
        axes = []
        for opening, length in zip("(,", table.shape, strict=True):
            self.expect(opening)
            self._ends.append(length)
            wanted = np.arange(1, length + 1) if self._take(":") else self._range().ravel(order="F")
            self._ends.pop()
            if not np.isin(wanted, np.arange(1, length + 1)).all():
                raise NotFollowed(f"it reaches outside a table of {table.shape[0]} rows and {table.shape[1]} columns")
            axes.append(wanted.astype(int) - 1)
        self.expect(")")
        if len(axes[0]) * len(axes[1]) > _MOST_ENTRIES:
            raise NotFollowed(f"it selects more than {_MOST_ENTRIES} entries")
        return np.ix_(*axes)
