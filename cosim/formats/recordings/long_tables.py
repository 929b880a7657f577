"""Tables with a row for each PMU or signal at each time, as historians export them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cosim.formats.recordings.columns import Column
from cosim.formats.recordings.recording import check_size
from cosim.streams import Array

_KEY = re.compile(
    r"(?i)((pmu|(sub)?station|device|term|terminal|signal|point|historian|channel|bus|unit|stream"
    r"|measurement|sensor)[ _]?)?(id|idcode|name|tag|key|number)?"
)


def widened(
    path: Path, time: Array, columns: Sequence[Column]
) -> tuple[Column, Array, list[Column]] | None:
    """Give each PMU or signal its own columns, if a column of their names explains the repeats.

    Returns that column, the first row of each time, and the new columns.
    """
    _, firsts, slots = np.unique(time, return_index=True, return_inverse=True)
    if 4 * len(firsts) > 3 * len(time):
        return None
    for key in (column for column in columns if column.label and _KEY.fullmatch(column.label)):
        names = list(dict.fromkeys(key.cells))
        pairs = set(zip(slots.tolist(), key.cells, strict=True))
        if len(pairs) < 0.9 * len(time) or 2 * len(names) > len(time):
            continue
        others = [column for column in columns if column is not key]
        check_size(path, len(firsts), len(names) * len(others))
        # Where a name has no row at a time, it gets the empty cell that is appended below.
        rows = {name: np.full(len(firsts), len(time)) for name in names}
        for row in reversed(range(len(time))):
            rows[key.cells[row]][slots[row]] = row
        cells = [np.array([*column.cells, ""], dtype=object) for column in others]
        wide = [
            replace(column, names=_heading(name, column), cells=own[rows[name]].tolist())
            for name in names
            for column, own in zip(others, cells, strict=True)
        ]
        return key, firsts, wide
    return None


def _heading(name: str, column: Column) -> list[str]:
    name = f"pmu{name}" if name.isdecimal() else name
    return [name] if column.label.lower() == "value" else [name, *column.names]
