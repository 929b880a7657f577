"""Text files as people save them, and text that must stay text in a spreadsheet."""

import codecs
import csv
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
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
# Western text has its accents one or two at a time. Longer runs are another code page, or UTF-8
# with a stray byte, and reading either as Windows-1252 would garble it.
_FOREIGN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]")
_FOREIGN_COMMENT = re.compile(
    rb"(?m)(?:^|(?<=[ \t]))#(?=[^\r\n\"']*[\x80-\xff])[^\r\n\"']*(?=\r|$)"
)
_CODE_PAGES = ("cp1251", "gbk", "shift_jis")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def how_to_give(setting: str, value: str = "") -> str:
    """Name an option of the readers, both as `cosim import` and as a scenario writes it."""
    flag = f"--{setting.replace('_', '-')} {value}".strip()
    return f"`{flag}` (`{setting}` in a replay)"


def read_limited(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(Problem(f"cannot be read: {error.strerror}.", str(path))) from error
    if len(data) > limit:
        raise InputError(Problem(f"is larger than the limit of {limit >> 20} MiB.", str(path)))
    return data


def read_text(path: Path, limit: int) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends, up to `limit` bytes.

    This is for settings, where a garbled word does harm. A comment may be in any code page.
    """
    data = read_limited(path, limit)
    for attempt in (data, _FOREIGN_COMMENT.sub(b"", data)):
        for encoding in _encodings(attempt):
            with suppress(UnicodeDecodeError):
                return _unix_lines(attempt.decode(encoding))
    foreign = _FOREIGN.search(attempt)
    line = attempt.count(b"\n", 0, foreign.start() if foreign else 0) + 1
    raise InputError(Problem("is not text in a known encoding. Save it as UTF-8.", str(path), line))


def decode_data(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Decode a file of numbers. Names in an unknown code page are garbled, with a note."""
    first = encoding or _encodings(data)[0]
    try:
        return _unix_lines(data.decode(first).removeprefix("\ufeff"))
    except UnicodeError as error:
        place = getattr(error, "start", 0)
    text = data.decode(first, "replace").removeprefix("\ufeff")
    line = text.count("\n", 0, text.find("\ufffd")) + 1
    strays = text.count("\ufffd")
    if first != "utf-8-sig" or len(text) - len(text.encode("ascii", "ignore")) > 3 * strays:
        name = first.removesuffix("-sig")
        notes.append(f"{strays} characters are not {name} and were replaced, from line {line}.")
        return _unix_lines(text)
    note = f"line {line} is not UTF-8, and the file was read as Windows-1252."
    if _FOREIGN.search(data):
        sample = re.split(rb"[\0-\x20,;]", data[place : place + 24])[0]
        views = {page: sample.decode(page, "ignore") for page in _CODE_PAGES}
        shown = ", ".join(f'"{view}" in {page}' for page, view in views.items() if view)
        note += f" Its numbers are right, but not its names or units: one reads {shown}."
    notes.append(f"{note} For another code page, give {how_to_give('encoding')}.")
    return _unix_lines(data.decode("cp1252", "replace"))


def _encodings(data: bytes) -> list[str]:
    """Return the encodings to try, in order."""
    if marked := [name for mark, name in _MARKS if data.startswith(mark)]:
        return marked[:1]
    if b"\0" in data[:2]:
        return ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    return ["utf-8-sig"] if _FOREIGN.search(data) else ["utf-8-sig", "cp1252"]


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
