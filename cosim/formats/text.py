"""Text files as people save them, and text that must stay text in a spreadsheet."""

import codecs
import csv
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cosim.errors import InputError, Problem
from cosim.streams import plain

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def read_text(path: Path, limit: int) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends, up to `limit` bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(Problem(f"cannot be read: {error.strerror}.", str(path))) from error
    if len(data) > limit:
        raise InputError(Problem(f"is larger than the limit of {limit >> 20} MiB.", str(path)))
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    # Western text has its accents one or two at a time. Longer runs are another code page, or
    # UTF-8 with a stray byte, and reading either as Windows-1252 would garble it unnoticed.
    foreign = re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]", data)
    for encoding in encodings or ["utf-8-sig", *["cp1252"] * (foreign is None)]:
        try:
            return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    line = data.count(b"\n", 0, foreign.start() if foreign else 0) + 1
    raise InputError(Problem("is not text in a known encoding. Save it as UTF-8.", str(path), line))


def spreadsheet_safe(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" '").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell


def spreadsheet_original(cell: Any) -> Any:
    """Undo `spreadsheet_safe`."""
    marked = isinstance(cell, str) and cell.startswith("'") and spreadsheet_safe(cell) != cell
    return cell[1:] if marked else cell


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a table in which no cell is a formula."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(spreadsheet_safe, columns))
        writer.writerows([spreadsheet_safe(row.get(key)) for key in columns] for row in rows)


def write_json(path: Path, data: Any) -> None:
    """Write JSON so that a reader sees the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.part")
    draft.write_text(json.dumps(plain(data), indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    draft.replace(path)
