"""Reads the lists of a large JSON object one item at a time, so that memory stays small."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

_CHUNK = 1 << 16
_BLANK = re.compile(r"[\s,:]*")
_MARK = b"\xef\xbb\xbf"

Place = tuple[int, int]  # the offset and the length of a value, in bytes


def members(path: Path) -> Iterator[tuple[str, Place]]:
    """Yield each key with the place of its value, or again and again with those of its items."""
    with path.open("rb") as file:
        text = _Text(file)
        text.take("{")
        while not text.took("}"):
            key, _ = text.value()
            if text.took("["):
                while not text.took("]"):
                    yield key, text.value()[1]
            else:
                yield key, text.value()[1]


def value_at(path: Path, place: Place) -> Any:
    with path.open("rb") as file:
        file.seek(place[0])
        return json.loads(file.read(place[1]))


class _Text:
    """Decoded as Latin-1, which keeps JSON's structure and makes each byte one character."""

    def __init__(self, file: BinaryIO) -> None:
        start = file.read(len(_MARK))
        self._file, self._offset, self._text = file, 0, start.decode("latin-1")
        self._drop(len(_MARK) * (start == _MARK))

    def took(self, mark: str) -> bool:
        self._skip()
        self._drop(found := self._text.startswith(mark))
        return found

    def take(self, mark: str) -> None:
        if not self.took(mark):
            raise ValueError(f"expected {mark} at byte {self._offset}")

    def value(self) -> tuple[Any, Place]:
        self._skip()
        while True:
            try:
                value, end = json.JSONDecoder().raw_decode(self._text)
            except ValueError:
                end = len(self._text)
            # A number may go on in the next chunk, so something must follow any value.
            if end < len(self._text):
                place = self._offset, end
                self._drop(end)
                return value, place
            self._read()

    def _skip(self) -> None:
        while (blank := _BLANK.match(self._text)) and blank.end() == len(self._text):
            self._read()
        self._drop(blank.end() if blank else 0)

    def _read(self) -> None:
        if not (more := self._file.read(max(_CHUNK, len(self._text)))):
            raise ValueError(f"it breaks off after byte {self._offset}")
        self._text += more.decode("latin-1")

    def _drop(self, count: int) -> None:
        self._offset, self._text = self._offset + count, self._text[count:]
