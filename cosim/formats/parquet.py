"""Writes tables of numbers as Parquet, for PyArrow or anything else to read.

PyArrow's writer spends tens of microseconds on each column of each row group. A large grid has
36,000 columns, and writing them took longer than simulating them. Numbers need little of the
format: a column is one uncompressed page, or a dictionary of one value where it does not change.
The field numbers below are those of the format's `parquet.thrift`.
"""

import struct
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import BinaryIO

from cosim.streams import Array

_MAGIC = b"PAR1"
_I32, _I64, _TEXT, _LIST, _STRUCT = 5, 6, 8, 9, 12  # in Thrift's compact protocol
_INT32, _DOUBLE, _UINT_16, _REQUIRED, _UNCOMPRESSED = 1, 5, 12, 0, 0
_PLAIN, _RLE, _RLE_DICTIONARY = 0, 3, 8
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2
_END = b"\0"


class Writer:
    """The columns are `numbers`, as float64, and then `flags`, as uint16."""

    def __init__(self, file: BinaryIO, numbers: Sequence[str], flags: Sequence[str]) -> None:
        self._file, self._numbers = file, len(numbers)
        self._names = [_text(name) for name in (*numbers, *flags)]
        self._groups: list[bytes] = []
        self._rows = 0
        self._position = file.write(_MAGIC)

    def row_group(self, rows: int, tables: Iterable[Array]) -> None:
        """Write all the columns, in order. They are the rows of these tables."""
        began, names, chunks = self._position, iter(self._names), []
        for table in tables:
            kind, width = (_DOUBLE, 8) if table.dtype.kind == "f" else (_INT32, 4)
            table = table.astype("<f8" if kind == _DOUBLE else "<i4", order="C", copy=False)
            bits = table.view(f"u{width}")  # so that NaN equals itself
            layouts = [_layout(kind, width, rows, constant) for constant in (False, True)]
            pages = []
            for column, constant in zip(table, (bits == bits[:, :1]).all(1).tolist(), strict=True):
                head, tail, size, before, after = layouts[constant]
                pages += [head, column[:1] if constant else column, tail]
                offsets = _integer(self._position)
                if constant:
                    data = _integer(self._position + size - len(tail))
                    offsets = data + _field(2, _I64) + offsets
                chunks.append(b"".join((before, next(names), after, offsets, _END, _END)))
                self._position += size
            self._file.write(b"".join(pages))
        if len(chunks) != len(self._names):
            raise ValueError(f"a row group has {len(chunks)} of {len(self._names)} columns")
        sizes = _long(self._position - began) + _long(rows)
        self._groups.append(_field(1, _LIST) + _list(_STRUCT, chunks) + sizes + _END)
        self._rows += rows

    def finish(self, metadata: Mapping[str, str]) -> None:
        """Write the footer."""
        root = _field(4, _TEXT) + _text("schema") + _int(len(self._names)) + _END
        number, flag = (_int(k) + _int(_REQUIRED, 2) + _field(1, _TEXT) for k in (_DOUBLE, _INT32))
        schema = [root, *(number + name + _END for name in self._names[: self._numbers])]
        schema += [flag + name + _int(_UINT_16, 2) + _END for name in self._names[self._numbers :]]
        text = _field(1, _TEXT)
        pairs = [text + _text(key) + text + _text(value) + _END for key, value in metadata.items()]
        footer = [_int(1), _field(1, _LIST), _list(_STRUCT, schema), _long(self._rows)]
        footer += [_field(1, _LIST), _list(_STRUCT, self._groups)]
        footer += [_field(1, _LIST), _list(_STRUCT, pairs), text, _text("grid-cosim"), _END]
        self._file.writelines([*footer, struct.pack("<I", sum(map(len, footer))), _MAGIC])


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
    count = len(items)
    head = bytes([count << 4 | kind]) if count < 15 else bytes([0xF0 | kind]) + _varint(count)
    return b"".join([head, *items])


def _text(text: str) -> bytes:
    data = text.encode()
    return _varint(len(data)) + data


def _integer(value: int) -> bytes:
    return _varint(value << 1)


def _varint(value: int) -> bytes:
    digits = bytearray()
    while value > 0x7F:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    digits.append(value)
    return bytes(digits)
