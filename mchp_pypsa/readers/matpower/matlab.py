"""The little of MATLAB that MATPOWER's case files use: tables, arithmetic and column scaling.

Nothing is run. Each statement is an assignment of numbers, and anything else is an error.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables.files import MOST_CELLS

CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
CONSTANTS |= {"true": 1.0, "false": 0.0}
FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan")},
}
OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
}
MOST_DEPTH = 40

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_TOKEN = re.compile(rf"\s*({_NUMBER}|{_NAME}|\.?[*/^]|\S)", re.ASCII)
_TEXT = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""


class Unreadable(ValueError):
    """A statement that is not plain arithmetic, or that MATLAB would refuse too."""


def statements(text: str) -> list[str]:
    """Without comments and line continuations. Quoted text keeps only its letters and digits."""
    text = re.sub(r"(?ms)^\s*[%#]\{\s*$.*?^\s*[%#]\}\s*$", "", text.replace("\u00a0", " "))
    text = re.sub(
        rf"({_TEXT})|[%#].*|(\.\.\..*\n?)",
        lambda found: (
            f"'{re.sub(r'[^0-9A-Za-z]', '', found[1])}'" if found[1] else " " * bool(found[2])
        ),
        text,
    )
    found = []
    depth = 0
    begin = 0
    for mark in re.finditer(r"[][(){};,\n]", text):
        depth += (mark[0] in "[({") - (mark[0] in "])}")
        if depth == 0 and mark[0] in ";,\n":
            found.append(text[begin : mark.start()].strip())
            begin = mark.end()
    return list(filter(None, [*found, text[begin:].strip()]))


class Workspace:
    """Variables by name, each a matrix. A struct's field is named as in `mpc.bus`."""

    def __init__(self) -> None:
        self.values: dict[str, Array] = {}

    def assign(self, target: str, source: str) -> None:
        """`target` is a name, or an indexed part of a matrix."""
        name, bracket, _ = (part.strip() for part in target.partition("("))
        if not re.fullmatch(_NAME, name):
            raise Unreadable("it assigns to no plain name")
        value = self.evaluate(source)
        if not bracket:
            self.values[name] = value
            return
        parser = _Parser(self, target)
        whole = parser.variable(parser.take()).copy()
        at = parser.indices(whole)
        parser.finish()
        shape = whole[at].shape
        if (
            value.size != 1
            and value.shape != shape
            and {value.size} != {max(shape), np.prod(shape)}
        ):
            raise Unreadable("the two sides differ in size")
        whole[at] = value if value.size == 1 else value.reshape(shape)
        self.values[name] = whole

    def evaluate(self, source: str, depth: int = 0) -> Array:
        source = source.strip()
        if source.startswith("[") and source.find("]") == len(source) - 1:
            return self.table(source[1:-1], depth)
        parser = _Parser(self, source, depth)
        with np.errstate(all="ignore"):
            value = parser.span()
        parser.finish()
        return value

    def table(self, body: str, depth: int) -> Array:
        """Short rows are padded with NaN, which MATLAB would refuse and files by hand have."""
        rows = []
        for line in re.split(r"[;\n]", body):
            try:
                row = np.array(line.replace(",", " ").split(), float)
            except ValueError:
                cells = [self.evaluate(cell, depth + 1) for cell in _cells(line)]
                if any(len(cell) > 1 for cell in cells):
                    raise Unreadable("it joins matrices") from None
                row = np.concatenate([cell.ravel() for cell in cells])
            rows += [row] if len(row) else []
        width = max(map(len, rows), default=0)
        if len(rows) * width > MOST_CELLS:
            raise Unreadable("it is too large")
        table = np.full((len(rows), width), np.nan)
        for k, row in enumerate(rows):
            table[k, : len(row)] = row
        return table


def _cells(line: str) -> list[str]:
    """In a row, a space parts cells unless it stands beside an operator: [1 -2] but [1 - 2]."""
    line = re.sub(r"\s*(\.?[*/^]|:)\s*", r"\1", line)
    line = re.sub(r"\s*([-+])\s+", r"\1", line)
    cells = [""]
    depth = 0
    for letter in line:
        depth += (letter in "([") - (letter in ")]")
        if depth == 0 and (letter.isspace() or letter == ","):
            cells.append("")
        else:
            cells[-1] += letter
    return list(filter(None, cells))


class _Parser:
    """Recursive descent, from the loosest operator to the tightest."""

    def __init__(self, workspace: Workspace, source: str, depth: int = 0) -> None:
        self._workspace = workspace
        self._source = source.rstrip()
        self._depth = depth
        self._at = 0
        self._ends = list[int]()

    def peek(self) -> str:
        return found[1] if (found := _TOKEN.match(self._source, self._at)) else ""

    def take(self, *wanted: str) -> str:
        """The next token, if it is among those wanted or none is named."""
        found = _TOKEN.match(self._source, self._at)
        if not found or (wanted and found[1] not in wanted):
            return ""
        self._at = found.end()
        return found[1]

    def finish(self, closing: str = "") -> None:
        if (token := self.take()) != closing:
            raise Unreadable(f"'{token}' is out of place" if token else f"'{closing}' is missing")

    def span(self) -> Array:
        value = self._sum()
        if not self.take(":"):
            return value
        last = self._sum()
        if value.size != 1 or last.size != 1 or not abs(last - value).item() < 1e6:
            raise Unreadable("a range needs one number at each end")
        return np.arange(value.item(), last.item() + 0.5)[None]

    def _sum(self) -> Array:
        value = self._product()
        while sign := self.take("+", "-"):
            value = _applied(sign, value, self._product())
        return value

    def _product(self) -> Array:
        value = self._signed(self._power)
        while operator := self.take("*", "/", ".*", "./"):
            value = _applied(operator, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Array]) -> Array:
        factor = 1
        while sign := self.take("+", "-"):
            factor *= -1 if sign == "-" else 1
        return factor * operand()

    def _power(self) -> Array:
        value = self._atom()
        while operator := self.take("^", ".^", "'"):
            value = (
                value.T if operator == "'" else _applied(operator, value, self._signed(self._atom))
            )
        return value

    def _atom(self) -> Array:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise Unreadable("it is nested too deeply")
        value = self._operand(self.take())
        self._depth -= 1
        return value

    def _operand(self, token: str) -> Array:
        known = token in self._workspace.values
        if re.fullmatch(_NUMBER, token, re.ASCII):
            return np.full((1, 1), float(token.lower().replace("d", "e")))
        if token == "[" and (end := self._source.find("]", self._at)) >= 0:
            body = self._source[self._at : end]
            self._at = end + 1
            return self._workspace.table(body, self._depth)
        if token == "end" and self._ends:
            return np.full((1, 1), float(self._ends[-1]))
        if token in CONSTANTS and not known:
            return np.full((1, 1), CONSTANTS[token])
        if token == "(" or (token in FUNCTIONS and not known and self.take("(")):
            value = self.span()
            self.finish(")")
            return FUNCTIONS.get(token, np.asarray)(value)
        value = self.variable(token)
        return value[self.indices(value)] if self.peek() == "(" else value

    def variable(self, name: str) -> Array:
        if name not in self._workspace.values:
            raise Unreadable(f"'{name}' is no number, known variable or plain arithmetic")
        return self._workspace.values[name]

    def indices(self, matrix: Array) -> Any:
        """`(rows, columns)`, counted from 1."""
        self.finish("(")
        chosen = []
        for size, closing in zip(matrix.shape, ",)"):
            self._ends.append(size)
            at = np.arange(size) + 1.0 if self.take(":") else self.span().ravel()
            self._ends.pop()
            self.finish(closing)
            if not np.isin(at, np.arange(size) + 1).all():
                raise Unreadable("an index is not a row or column of the matrix")
            chosen.append(at.astype(int) - 1)
        if len(chosen[0]) * len(chosen[1]) > MOST_CELLS:
            raise Unreadable("it is too large")
        return np.ix_(*chosen)


def _applied(operator: str, left: Array, right: Array) -> Array:
    one = left.size == 1, right.size == 1
    by_cell = {"*": any(one), "/": one[1], "^": all(one)}.get(operator, True)
    if not by_cell or not (any(one) or left.shape == right.shape):
        raise Unreadable(f"'{operator}' joins matrices that do not match cell by cell")
    return OPERATORS[operator[-1]](left, right)
