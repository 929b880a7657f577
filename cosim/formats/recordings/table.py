"""Tables of PMU data as other programs export them, and as spreadsheets save them again."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cosim.formats.recordings.headings import SCALES, Heading, is_unit_row, read_heading
from cosim.formats.recordings.recording import (
    Recording,
    check_size,
    described,
    refusal,
    regular,
    steady_rate,
    utc_text,
)
from cosim.formats.recordings.times import (
    BadCell,
    is_moment,
    read_moments,
    read_seconds,
    seconds_per_unit,
)
from cosim.formats.stream_files import QUALITY_SUFFIX
from cosim.formats.text import spreadsheet_original
from cosim.streams import MISSING, Array, Channel

Row = tuple[int, list[str]]  # its line, and its cells

_TIME = re.compile(r"(?i)(utc[ _]?)?(t|date|(date[ _/]?)?time([ _]?stamp)?|utc|seconds)([ _]\w+)?")
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_WORDS = dict.fromkeys(["", "-", "--", "na", "n/a", "null", "none"], "nan")
_WORDS |= dict.fromkeys(["#n/a", "#div/0!", "#value!", "#num!"], "nan")
_WORDS |= {"true": "1", "false": "0"}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_HEADER_LINES = 200


def read_table(path: Path, text: str, angles: str | None = None) -> Recording:
    """Read a table with a column of times. `angles` is their unit where the table has none."""
    header, body, timing, delimiter = _split(path, text)
    width = max(len(cells) for _, cells in header)
    check_size(path, len(body), width)
    notes = []
    if len(body) > 1 and len(body[-1][1]) < len(body[-2][1]) and not text.endswith("\n"):
        notes.append(f"line {body.pop()[0]} is cut short, and was left out.")
    least = max(i for _, cells in header for i, cell in enumerate(cells) if cell) + 1
    for line, cells in body:
        if len(cells) < least or any(cells[width:]):
            message = f"this row has {len(cells)} cells, and the header has {least}."
            raise refusal(path, message, line)
    columns = list(
        zip(*(cells[:width] + [""] * (width - len(cells)) for _, cells in body), strict=True)
    )
    names, units = _header_cells(header, width, timing)
    try:
        decimal = _decimal_mark(columns, delimiter)
        time, start = _times(
            [columns[i] for i in timing], names[timing[0]], units[timing[0]], decimal
        )
    except BadCell as error:
        raise refusal(path, error.message, body[error.row][0]) from None
    found: list[tuple[Heading, Array]] = []
    for position in (i for i in range(width) if i not in timing):
        label, column = " ".join(filter(None, names[position])), columns[position]
        try:
            values = _numbers(column, decimal)
        except BadCell as error:
            if any(_NUMBER.match(cell) and not is_moment(cell) for cell in column):
                message = f'column {position + 1}, "{label[:60]}": {error.message}'
                raise refusal(path, message, body[error.row][0]) from None
            notes.append(f'column {position + 1}, "{label[:60]}", is text, and was left out.')
            continue
        if label:
            heading = read_heading(
                names[position], units[position], found[-1][0] if found else None
            )
            found.append((_with_angle_unit(path, header[-1][0], heading, values, angles), values))
        elif np.isfinite(values).any():
            notes.append(f"column {position + 1} has no heading, and was left out.")
    recording = _assemble(path, found, time, start, [line for line, _ in body])
    return replace(recording, notes=notes + recording.notes)


def _split(path: Path, text: str) -> tuple[list[Row], list[Row], list[int], str]:
    """Return the header rows, the data rows, the columns that give the time, and the delimiter."""
    lines = [line for line in text[: 2**22].split("\n")[:_HEADER_LINES] if line.strip()]

    def agreement(delimiter: str) -> int:
        counts = Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines)
        return max((rows for count, rows in counts.items() if count), default=0)

    # A comma comes last, because it may be the decimal mark.
    delimiter = max("\t;|,", key=agreement)
    delimiter = delimiter if 2 * agreement(delimiter) >= len(lines) else max(", ", key=agreement)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise refusal(path, f"is not a table: {error}.", reader.line_num) from None
    header: list[Row] = []
    timing, apart = [0], False
    for position, (line, cells) in enumerate(rows[:_HEADER_LINES]):
        first = cells[timing[0]] if timing[0] < len(cells) else ""
        if header and len(cells) > 1 and (is_moment(first) or _NUMBER.fullmatch(first)):
            repeated = [cells for _, cells in header]
            body = [r for r in rows[position:] if any(r[1]) and r[1] not in repeated]
            body = [row for row in body if not row[1][0].startswith("#")]
            header = [row for row in header if 2 * len(row[1]) > len(cells)] or header
            return header, body or [(line, cells)], timing, delimiter
        if not any(cells[1:]) or cells[0].endswith(":") or cells[0].startswith("# "):
            apart = True  # a title, a remark or an empty row
        elif not all(_NUMBER.fullmatch(cell) or is_moment(cell) for cell in cells if cell):
            header, timing = ([], [0]) if apart else (header, timing)
            plain = [unicodedata.normalize("NFKC", spreadsheet_original(cell)) for cell in cells]
            header.append((line, plain))
            timing, apart = _time_columns(plain) or timing, False
        elif header and not first:
            header.append((line, cells))  # bus numbers
    message = "expected a header that names the columns, and below it rows that start with a time."
    raise refusal(path, message, header[-1][0] if header else 1)


def _time_columns(cells: Sequence[str]) -> list[int]:
    names = [re.sub(r"\s*[(\[].*", "", cell).lower() for cell in cells]
    if "date" in names and "time" in names:
        return [names.index("date"), names.index("time")]
    return [i for i, name in enumerate(names) if _TIME.fullmatch(name)][:1]


def _header_cells(
    header: Sequence[Row], width: int, timing: Sequence[int]
) -> tuple[list[list[str]], list[str]]:
    """Return each column's names from the top down, and its cell in the row of units."""
    rows = [cells + [""] * (width - len(cells)) for _, cells in header]
    units = [""] * width
    for row in rows[1:]:
        if is_unit_row([cell for i, cell in enumerate(row) if i not in timing]):
            units = row
    rows = [row for row in rows if row is not units]
    if len(rows) > 1:
        # A station's name is often written once, over all of its columns.
        top = ["" if i in timing else cell for i, cell in enumerate(rows[0])]
        filled = list(top)
        for i in range(1, width):
            filled[i] = top[i] or filled[i - 1]
        below = [any(row[i] for row in rows[1:]) and i not in timing for i in range(width)]
        rows[0] = [new if b else old for old, new, b in zip(rows[0], filled, below, strict=True)]
    return [list(column) for column in zip(*rows, strict=True)], units


def _decimal_mark(columns: Sequence[Sequence[str]], delimiter: str) -> str:
    """Decide for the whole table, from the numbers that can be read in one way only."""
    votes: Counter[str] = Counter()
    doubtful: tuple[int, str] | None = None
    for column in columns:
        for row, cell in enumerate(column[:500]):
            mark = max(".,", key=cell.rfind)
            if mark not in cell or not _NUMBER.fullmatch(cell) or cell.count(mark) > 1:
                continue
            if not _GROUPED[mark].fullmatch(cell):
                votes[mark] += 1
            elif mark == ",":
                doubtful = doubtful or (row, cell)
    if not votes and doubtful and delimiter != ";":
        message = f'the comma in "{doubtful[1]}" may mark decimals or thousands. Save it without.'
        raise BadCell(doubtful[0], message)
    return max(votes, key=votes.__getitem__) if votes else "," if doubtful else "."


def _numbers(cells: Sequence[str], decimal: str) -> Array:
    try:
        if decimal == ".":
            return np.array(cells, dtype=float)
    except ValueError:
        pass
    values, other = np.empty(len(cells)), "," if decimal == "." else "."
    for row, cell in enumerate(cells):
        plain = re.sub(r"(?<=\d)['’\s](?=\d{3})", "", cell.replace("−", "-").lstrip("'"))
        whole, mark, fraction = _WORDS.get(plain.lower(), plain).partition(decimal)
        try:
            if other in fraction or (other in whole and not _GROUPED[other].fullmatch(whole)):
                raise ValueError
            values[row] = float(whole.replace(other, "") + "." * len(mark) + fraction)
        except ValueError:
            message = f'expected a number such as 59{decimal}98, not "{cell[:40]}".'
            raise BadCell(row, message) from None
    return values


def _times(
    columns: Sequence[Sequence[str]], names: Sequence[str], unit: str, decimal: str
) -> tuple[Array, float | None]:
    cells = [" ".join(parts) for parts in zip(*columns, strict=True)]
    if is_moment(cells[0]):
        return read_moments(cells)
    return read_seconds(_numbers(cells, decimal), seconds_per_unit(names, unit))


def _with_angle_unit(
    path: Path, line: int, heading: Heading, values: Array, angles: str | None
) -> Heading:
    if heading.unit is not None or not heading.name.endswith((".va", ".ia")):
        return heading
    # Radians that are not wrapped can be large, and angles in degrees can be small.
    large = bool((np.abs(values) > 2 * math.pi + 1e-3).any())
    if angles is None and heading.own == large:
        message = (
            f"{heading.name} has no unit. Give `--angles deg` or `rad` (`angles` in a replay)."
        )
        raise refusal(path, message, line)
    return replace(heading, unit="rad", factor=SCALES[angles or ("deg" if large else "rad")][1])


def _assemble(
    path: Path,
    found: Sequence[tuple[Heading, Array]],
    time: Array,
    start: float | None,
    lines: Sequence[int],
) -> Recording:
    """Build the stream. The `delivered` and flag columns of our own exports are not channels."""
    named = {heading.name: values for heading, values in found}
    delivered = named.get("pmu.delivered", time)
    extras = {"pmu.delivered", *(name + QUALITY_SUFFIX for name in named)}
    found = [(heading, values) for heading, values in found if heading.name not in extras]
    if not found:
        raise refusal(path, "has no named column of numbers beside the time.", lines[0])
    values = np.column_stack([values * heading.factor for heading, values in found])
    quality = np.zeros(values.shape, np.uint16)
    for column, (heading, _) in enumerate(found):
        if (flags := named.get(heading.name + QUALITY_SUFFIX)) is not None:
            quality[:, column] = np.nan_to_num(flags).clip(0, 0xFFFF)
    channels = [Channel(heading.name, heading.unit or "") for heading, _ in found]
    meta = {} if start is None else utc_text(start + time.min())
    stream = described(channels, values, steady_rate(time), dict(meta))
    delivered = np.where(np.isfinite(delivered), delivered, time)
    absent = ~np.isfinite(values) | (quality & MISSING != 0)
    block = stream.block(time, values, quality, delivered=delivered, missing=absent)
    return regular(path, block, lambda row: f"line {lines[row]}")
