"""The arithmetic with which MATPOWER's cases convert their units. It is parsed, and never run."""

import math
import re
from typing import Any

import numpy as np

from grids.cases.readers.fields import number
from grids.network import Array

_TOKEN = re.compile(r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z]\w*|\.[*/^]|\S")
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan}
_FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
# By precedence. A sign binds between products and powers.
_OPERATORS: list[dict[str, Any]] = [
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
    {"^": np.power, ".^": np.power},
]
_POWERS = len(_OPERATORS) - 1
# What idx_bus, idx_brch and idx_gen define: the types of bus, and the columns of each table.
_NAMED = (
    "PQ PV REF NONE",
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
)
_CONSTANTS = {name: float(i) for names in _NAMED for i, name in enumerate(names.split(), 1)}
_CONSTANTS |= {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_LONGEST = 200  # tokens in a statement, which also bounds how deeply they nest


class NotArithmetic(Exception):
    """A statement is something other than arithmetic on numbers and parts of tables."""


class Workspace:
    """Variables, and the case's tables by field. Every value is a matrix, as in MATLAB."""

    def __init__(self) -> None:
        self.tables: dict[str, Array] = {}
        self._variables = {name: np.array([[value]]) for name, value in _CONSTANTS.items()}
        self._tokens: list[str] = []

    def scalar(self, text: str) -> float:
        self._start(text)
        value = self._whole_expression()
        if value.size != 1:
            raise NotArithmetic("one number is needed")
        return float(value.item())

    def assign(self, text: str) -> str | None:
        """Apply `name = ...` or `mpc.table(rows, columns) = ...`, and return the table's name."""
        self._start(text)
        name = self._next()
        if self._skip("="):
            self._variables[name] = self._whole_expression()
            return None
        key, part = self._part_of_table()
        self._expect("=")
        value, shape = self._whole_expression(), self.tables[key][part].shape
        if value.size != 1 and value.shape != shape:
            raise NotArithmetic("its two sides differ in size")
        self.tables[key][part] = value
        return key

    def _start(self, text: str) -> None:
        self._tokens = _TOKEN.findall(text)[::-1]
        if len(self._tokens) > _LONGEST:
            raise NotArithmetic("it is too long")

    def _peek(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def _next(self) -> str:
        if not self._tokens:
            raise NotArithmetic("it is not complete")
        return self._tokens.pop()

    def _skip(self, token: str) -> bool:
        return self._peek() == token and bool(self._next())

    def _expect(self, token: str) -> None:
        if (found := self._next()) != token:
            raise NotArithmetic(f'"{found[:40]}" stands where "{token}" should')

    def _whole_expression(self) -> Array:
        with np.errstate(all="ignore"):
            value = self._expression()
        if self._tokens:
            raise NotArithmetic(f'"{self._peek()[:40]}" is not understood')
        return value

    def _expression(self, level: int = 0) -> Array:
        if level == _POWERS and self._peek() in ("+", "-"):
            return (-1 if self._next() == "-" else 1) * self._expression(level)
        value = self._operand() if level == _POWERS else self._expression(level + 1)
        while self._peek() in _OPERATORS[level]:
            operator = self._next()
            other = self._operand() if level == _POWERS else self._expression(level + 1)
            scalars = value.size == 1, other.size == 1
            by_element = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}
            if not by_element.get(operator, any(scalars) or value.shape == other.shape):
                raise NotArithmetic(f'"{operator}" does not act element by element here')
            value = _OPERATORS[level][operator](value, other)
        return value

    def _operand(self) -> Array:
        token = self._next()
        if (value := number(token)) is not None:
            return np.array([[value]])
        if token in ("+", "-"):
            return (-1 if token == "-" else 1) * self._operand()
        if token in self._variables:
            return self._variables[token]
        if token == "(" or (token in _FUNCTIONS and self._skip("(")):
            inner = self._expression()
            self._expect(")")
            return inner if token == "(" else np.asarray(_FUNCTIONS[token](inner))
        if self._peek() == ".":
            key, part = self._part_of_table()
            return np.array(self.tables[key][part])
        raise NotArithmetic(f'"{token[:40]}" is not known')

    def _part_of_table(self) -> tuple[str, Any]:
        self._expect(".")
        if (key := self._next()) not in self.tables:
            raise NotArithmetic(f'there is no table "{key[:40]}" so far')
        if not self._skip("("):
            return key, np.s_[:, :]
        height, width = self.tables[key].shape
        rows = self._positions(height)
        self._expect(",")
        columns = self._positions(width)
        self._expect(")")
        return key, np.ix_(rows, columns)

    def _positions(self, count: int) -> list[int]:
        """Read `:`, a position, a range or a list in brackets, counted from 1."""
        if self._skip(":"):
            return list(range(count))
        if not self._skip("["):
            return self._range(count)
        positions = []
        while not self._skip("]"):
            positions += self._range(count)
            self._skip(",")
        if len(set(positions)) < len(positions):
            raise NotArithmetic("it lists a row or column twice")
        return positions

    def _range(self, count: int) -> list[int]:
        first = last = self._position(count)
        if self._skip(":"):
            last = self._position(count)
        return list(range(first - 1, last))

    def _position(self, count: int) -> int:
        value = np.array(count) if self._skip("end") else self._expression()
        if value.size != 1 or not 1 <= value.item() <= count or value.item() % 1:
            raise NotArithmetic("it names a row or column that the table does not have")
        return int(value.item())
