"""Writes tables of numbers as Parquet, for PyArrow or anything else to read.

PyArrow's writer spends tens of microseconds on each column of each row group. A large grid has
36,000 columns, and writing them took longer than simulating them. Numbers need little of the
format: a column is one uncompressed page, or a dictionary of one value where it does not change.
The field numbers below are those of the format's `parquet.thrift`.

PyArrow also reads a whole footer at once, at most of a kilobyte for each column of each row group,
so its memory grows with the length of a run. Just ahead of the footer, where other readers do not
look, is therefore an index for `Reader`: each column's place in each row group as two int64, a JSON
text with the groups' sizes and the flags' names, that text's length as uint32, and `CSI1`.
"""

import json
import struct
from collections.abc import Sequence
from functools import lru_cache
from io import SEEK_END, FileIO
from typing import BinaryIO

import numpy as np

from cosim.streams import Array

_MAGIC = b"PAR1"
_I32, _I64, _TEXT, _LIST, _STRUCT = 5, 6, 8, 9, 12  # in Thrift's compact protocol
_INT32, _DOUBLE, _UINT_16, _REQUIRED, _UNCOMPRESSED = 1, 5, 12, 0, 0
_PLAIN, _RLE, _RLE_DICTIONARY = 0, 3, 8
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2
_END = b"\0"
_INDEX_MAGIC, _TRAILER = b"CSI1", struct.Struct("<I4s")
_CREATOR = b"\x18\x0agrid-cosim\0"  # the last field of the footer, and its end


class Writer:
    """Writes columns as they come. The footer says which row group and name each belongs to."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._position = file.write(_MAGIC)

    def columns(self, table: Array) -> Array:
        """Write each column of a table, as float64 or else as uint16, and return their places.

        A place is a row with the column's offset in the file, and whether it is constant.
        """
        rows, count = table.shape
        kind, dtype = (_DOUBLE, "<f8") if table.dtype.kind == "f" else (_INT32, "<i4")
        table = table.astype(dtype, copy=False)
        bits = table.view(f"u{table.itemsize}")  # so that NaN equals itself
        constant = bits[0] == bits[-1]
        constant[constant] = (bits[:, constant] == bits[0, constant]).all(axis=0)
        places = np.empty((count, 2), np.int64)
        places[:, 1] = constant
        for same, chosen, values in ((False, ~constant, table), (True, constant, table[:1])):
            if number := np.count_nonzero(chosen):
                head, tail, size, _, _ = _layout(kind, table.itemsize, rows, same)
                pages, end = np.empty((number, size), np.uint8), size - len(tail)
                pages[:, : len(head)] = np.frombuffer(head, np.uint8)
                pages[:, end:] = np.frombuffer(tail, np.uint8)
                body = pages[:, len(head) : end].view(dtype)
                body[:] = values.T if number == count else values.T[chosen]
                places[chosen, 0] = self._position + size * np.arange(number)
                self._position += self._file.write(pages.data)
        return places

    def finish(
        self,
        numbers: Sequence[str],
        flags: Sequence[str],
        groups: Sequence[tuple[int, Array]],
        metadata: tuple[str, str],
    ) -> None:
        """Write the index and the footer, with one key and its value.

        A group is its count of rows, with the place of each column.
        """
        key, value = metadata
        self._file.writelines(places.astype("<i8").tobytes() for _, places in groups)
        sizes = {"numbers": len(numbers), "value": len(value.encode())}
        index = json.dumps(sizes | {"rows": [rows for rows, _ in groups], "flags": flags}).encode()
        self._file.write(index + _TRAILER.pack(len(index), _INDEX_MAGIC))
        names = [list(map(_text, numbers)), list(map(_text, flags))]
        root = _field(4, _TEXT) + _text("schema") + _int(len(numbers) + len(flags)) + _END
        number, flag = (_int(k) + _int(_REQUIRED, 2) + _field(1, _TEXT) for k in (_DOUBLE, _INT32))
        unsigned = _int(_UINT_16, 2) + _END
        schema = [root, *(number + name + _END for name in names[0])]
        schema += [flag + name + unsigned for name in names[1]]
        text, write = _field(1, _TEXT), self._file.write
        pairs = [text + _text(key) + text + _text(value) + _END]
        size = write(_int(1) + _field(1, _LIST) + _list(_STRUCT, schema))
        size += write(_long(sum(rows for rows, _ in groups)))
        size += write(_field(1, _LIST) + _list_head(_STRUCT, len(groups)))
        size += sum(write(_row_group(rows, places, names)) for rows, places in groups)
        size += write(_field(1, _LIST) + _list(_STRUCT, pairs) + _CREATOR)
        write(_TRAILER.pack(size, _MAGIC))


class Reader:
    """Reads a file of `Writer`'s by its index. Raises `NoIndex` for any other file."""

    def __init__(self, file: FileIO) -> None:
        self._file = file
        try:
            end = self._size = file.seek(0, SEEK_END)
            footer, magic = _TRAILER.unpack(self._bytes(end := end - _TRAILER.size, _TRAILER.size))
            ours = magic == _MAGIC and self._bytes(end - len(_CREATOR), len(_CREATOR)) == _CREATOR
            self._value_end, end = end - len(_CREATOR) - len(_END), end - footer - _TRAILER.size
            length, magic = _TRAILER.unpack(self._bytes(end, _TRAILER.size))
            if not ours or magic != _INDEX_MAGIC:
                raise NoIndex
            index = json.loads(self._bytes(end - length, length))
            self.rows: list[int] = [int(rows) for rows in index["rows"]]
            self.flags: list[str] = list(index["flags"])
            self.numbers, self._value_size = int(index["numbers"]), int(index["value"])
        except (ValueError, LookupError, TypeError) as error:
            raise NoIndex from error
        self._stride = 16 * (self.numbers + len(self.flags))
        self._start = end - length - self._stride * len(self.rows)

    def value(self) -> bytes:
        """Return the value of the file's one key."""
        return self._bytes(self._value_end - self._value_size, self._value_size)

    def columns(self, group: int, columns: Array, *, flags: bool = False) -> Array:
        """Return a row for each of these columns of the numbers, or of the flags."""
        kind, dtype = (_INT32, np.dtype("<i4")) if flags else (_DOUBLE, np.dtype("<f8"))
        index = np.frombuffer(self._bytes(self._start + group * self._stride, self._stride), "<i8")
        rows, places = self.rows[group], index.reshape(-1, 2)[columns + flags * self.numbers]
        heads = [len(_layout(kind, dtype.itemsize, rows, same)[0]) for same in (False, True)]
        table, file = np.empty((len(columns), rows), dtype), self._file
        for column, (offset, constant) in zip(table, places.tolist(), strict=True):
            file.seek(offset + heads[bool(constant)])
            stored = column[:1] if constant else column
            if file.readinto(stored.data) != stored.nbytes:
                raise ValueError("the file's index is damaged")
            if constant:
                column[:] = column[0]
        return table

    def _bytes(self, start: int, size: int) -> bytes:
        if not 0 <= start <= start + size <= self._size:
            raise ValueError("the file's index is damaged")
        self._file.seek(start)
        return self._file.read(size)


class NoIndex(Exception):
    """The file is from an earlier release or another program, or it is not whole."""


def _row_group(rows: int, places: Array, names: Sequence[Sequence[bytes]]) -> bytes:
    """Describe a row group, given the names of the numbers and those of the flags."""
    chunks, total, between, end = [], 0, _field(2, _I64), 2 * _END
    kinds = (_DOUBLE, 8), (_INT32, 4)
    for kind, own, found in zip(kinds, names, np.split(places, [len(names[0])]), strict=True):
        _, _, plain_size, *plain = _layout(*kind, rows, False)
        _, tail, size, *packed = _layout(*kind, rows, True)
        offsets, constant = found.T
        total += int(np.where(constant, size, plain_size).sum())
        data = _integers(offsets + constant * (size - len(tail)))
        chunks += [
            b"".join((packed[0], name, packed[1], page, between, start, end))
            if same
            else b"".join((plain[0], name, plain[1], page, end))
            for name, same, page, start in zip(
                own, constant.tolist(), data, _integers(offsets), strict=True
            )
        ]
    return _field(1, _LIST) + _list(_STRUCT, chunks) + _long(total) + _long(rows) + _END


@lru_cache(maxsize=16)
def _layout(
    kind: int, width: int, rows: int, constant: bool
) -> tuple[bytes, bytes, int, bytes, bytes]:
    """Return what goes around a column's values, its size, and what goes around its name.

    The last two are its ColumnChunk in the footer, up to the value of `data_page_offset`.
    """
    if constant:
        dictionary = _field(4, _STRUCT) + _int(1) + _int(_PLAIN) + _END
        head = _int(_DICTIONARY_PAGE) + 2 * _int(width) + dictionary + _END
        run = b"\1" + _varint(rows << 1) + b"\0"  # indices of one bit, in one run of zeros
        tail = _data_page(rows, len(run), _RLE_DICTIONARY) + run
    else:
        head, tail = _data_page(rows, rows * width, _PLAIN), b""
    size = len(head) + width * (1 if constant else rows) + len(tail)
    encodings = [_integer(e) for e in (_PLAIN, _RLE, *[_RLE_DICTIONARY] * constant)]
    before = _field(2, _I64) + _integer(0) + _field(1, _STRUCT) + _int(kind)
    before += _field(1, _LIST) + _list(_I32, encodings) + _field(1, _LIST) + _list(_TEXT, [b""])
    after = _int(_UNCOMPRESSED) + _long(rows) + 2 * _long(size) + _field(2, _I64)
    return head, tail, size, before, after


def _data_page(rows: int, size: int, encoding: int) -> bytes:
    contents = _field(2, _STRUCT) + _int(rows) + _int(encoding) + 2 * _int(_RLE) + _END
    return _int(_DATA_PAGE) + 2 * _int(size) + contents + _END


def _field(ahead: int, kind: int) -> bytes:
    """Begin the field whose number is this far ahead of the last one's."""
    return bytes([ahead << 4 | kind])


def _int(value: int, ahead: int = 1) -> bytes:
    return _field(ahead, _I32) + _integer(value)


def _long(value: int) -> bytes:
    return _field(1, _I64) + _integer(value)


def _list(kind: int, items: Sequence[bytes]) -> bytes:
    return b"".join([_list_head(kind, len(items)), *items])


def _list_head(kind: int, count: int) -> bytes:
    return bytes([count << 4 | kind]) if count < 15 else bytes([0xF0 | kind]) + _varint(count)


def _text(text: str) -> bytes:
    data = text.encode()
    return _varint(len(data)) + data


def _integer(value: int) -> bytes:
    return _varint(value << 1)


def _integers(values: Array) -> list[bytes]:
    """Encode many positive integers at once. Their last byte is never zero, so NumPy keeps it."""
    rest = (values[:, None] << 1) >> np.arange(0, 56, 7)
    digits = (rest & 0x7F | (rest > 0x7F) << 7).astype(np.uint8)
    return list(digits.view("S8").ravel().tolist())


@lru_cache(maxsize=256)
def _varint(value: int) -> bytes:
    digits = bytearray()
    while value > 0x7F:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    digits.append(value)
    return bytes(digits)
