"""Numbers as the cells of a table write them."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from cosim.formats.recordings.units import scale_of
from cosim.streams import Array

NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_WITH_UNIT = re.compile(r"([-+−]?\d[\d.,]*(?:[eE][-+]?\d+)?)\s?([^\d\s-]{1,8})")
_WORDS = dict.fromkeys(["", "-", "--", "na", "n/a", "null", "none"], "nan")
_WORDS |= dict.fromkeys(["#n/a", "#div/0!", "#value!", "#num!"], "nan")
_WORDS |= dict.fromkeys(["bad", "bad input", "no data", "i/o timeout", "comm fail"], "nan")
_WORDS |= {"true": "1", "false": "0"}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


class BadCell(Exception):
    def __init__(self, row: int, message: str) -> None:
        super().__init__(row, message)
        self.row, self.message = row, message


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str) -> str:
    """Decide for the whole table, from the numbers that can be read in one way only."""
    votes: Counter[str] = Counter()
    doubtful: tuple[int, str] | None = None
    for column in columns:
        for row, cell in enumerate(column[:500]):
            mark = max(".,", key=cell.rfind)
            if mark not in cell or not NUMBER.fullmatch(cell) or cell.count(mark) > 1:
                continue
            if not _GROUPED[mark].fullmatch(cell):
                votes[mark] += 1
            elif mark == ",":
                doubtful = doubtful or (row, cell)
    if not votes and doubtful and delimiter != ";":
        message = f'the comma in "{doubtful[1]}" may mark decimals or thousands. Save it without.'
        raise BadCell(doubtful[0], message)
    return max(votes, key=votes.__getitem__) if votes else "," if doubtful else "."


def numbers(cells: Sequence[str], decimal: str) -> Array:
    """Read a column, with NaN where a value is missing. Raises `BadCell`."""
    try:
        if decimal == ".":
            return np.array(cells, dtype=float)
    except ValueError:
        pass
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if (value := _number(cell, decimal)) is None:
            raise BadCell(row, f'expected a number such as 59{decimal}98, not "{cell[:40]}".')
        values[row] = value
    return values


def with_units(cells: Sequence[str], decimal: str) -> tuple[Array, str] | None:
    """Read cells such as `230.1 kV`, as dashboards export them, and return their common unit."""
    values, units = np.full(len(cells), np.nan), set()
    for row, cell in enumerate(cells):
        if cell.lower() in _WORDS:
            continue
        match = _WITH_UNIT.fullmatch(cell)
        value = _number(match[1], decimal) if match else None
        if not match or value is None or (scale := scale_of(match[2])) is None:
            return None
        values[row] = value * scale[1]
        units.add(scale[0])
    return (values, units.pop()) if len(units) == 1 else None


def is_text(cells: Sequence[str], decimal: str) -> bool:
    """Tell a column of words from one of numbers with a slip in it."""
    values = [_number(cell, decimal) for cell in cells]
    return sum(value is None for value in values) > sum(v is not None and v == v for v in values)


def _number(cell: str, decimal: str) -> float | None:
    other = "," if decimal == "." else "."
    plain = re.sub(r"(?<=\d)['’\s](?=\d{3})", "", cell.replace("−", "-").lstrip("'"))
    whole, mark, fraction = _WORDS.get(plain.lower(), plain).partition(decimal)
    if other in fraction or (other in whole and not _GROUPED[other].fullmatch(whole)):
        return None
    try:
        return float(whole.replace(other, "") + "." * len(mark) + fraction)
    except ValueError:
        return None
