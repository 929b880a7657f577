"""The byte layout of a block, on HELICS and on disk while a run is going.

Little-endian: a 24-byte header (`CSB1`, then as uint32 the exchange number, rows, channels, whether
flags follow, and a zero), `time` and `delivered` as float64, the values as float64 row by row, and
the flags as uint16 unless all are zero.
"""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cosim.errors import ContractError
from cosim.streams import Array, Block, Stream

MAGIC = b"CSB1"
HEADER = struct.Struct("<4s5I")
_NUMBER, _FLAG = np.dtype("<f8"), np.dtype("<u2")


class Stack(NamedTuple):
    """Blocks of one size, with a further first axis that counts them. No flags are None."""

    time: Array
    delivered: Array
    values: Array
    quality: Array | None


def encode(block: Block, exchange: int) -> bytes:
    """Pack a block that belongs to the given exchange, counted from 1."""
    flagged, contiguous = bool(np.count_nonzero(block.quality)), np.ascontiguousarray
    parts: list[Any] = [
        HEADER.pack(MAGIC, exchange, len(block.time), len(block.stream.channels), flagged, 0),
        contiguous(block.time, _NUMBER),
        contiguous(block.delivered, _NUMBER),
        contiguous(block.values, _NUMBER),
        contiguous(block.quality, _FLAG) if flagged else b"",
    ]
    return b"".join(parts)


def exchange_of(data: bytes) -> int:
    """Return the exchange that a packed block belongs to, or 0 if this is not one."""
    if len(data) < HEADER.size or not data.startswith(MAGIC):
        return 0
    return int(HEADER.unpack_from(data)[1])


def size_of(header: bytes | memoryview) -> int:
    """Return the length in bytes of the packed block that starts with this header."""
    return _size(*HEADER.unpack_from(header)[2:5])


def rows_of(data: bytes) -> int:
    """Return the number of samples in a packed block."""
    return int(HEADER.unpack_from(data)[2])


def _size(rows: int, channels: int, flagged: int) -> int:
    return HEADER.size + 8 * rows * (2 + channels) + (2 * rows * channels if flagged else 0)


def stacks(data: Any, start: int = 0) -> Iterator[Stack]:
    """Yield views of the whole blocks that follow each other in a buffer, many at a time."""
    while start < len(data):
        rows, channels, flagged = form = HEADER.unpack_from(data, start)[2:5]
        size = _size(*form)
        end = start + size
        while end < len(data) and HEADER.unpack_from(data, end)[2:5] == form:
            end += size
        count, first = (end - start) // size, start + HEADER.size
        time, delivered = (
            np.ndarray((count, rows), _NUMBER, data, offset, (size, 8))
            for offset in (first, first + 8 * rows)
        )
        shape, quality = (count, rows, channels), None
        values: Array = np.ndarray(shape, _NUMBER, data, first + 16 * rows, (size, 8 * channels, 8))
        if flagged:
            offset = start + _size(rows, channels, False)
            quality = np.ndarray(shape, _FLAG, data, offset, (size, 2 * channels, 2))
        yield Stack(time, delivered, values, quality)
        start = end


def decode(data: bytes, stream: Stream) -> Block:
    """Unpack a block into arrays that the caller owns."""
    return view(bytearray(data), stream)


def view(data: memoryview | bytearray, stream: Stream) -> Block:
    """Unpack a block into arrays that share the memory of `data`."""
    _, _, rows, channels, flagged, _ = HEADER.unpack_from(data)
    if channels != len(stream.channels) or len(data) != _size(rows, channels, flagged):
        raise ContractError(
            f"a block of {len(data)} bytes with {channels} channels does not fit its header "
            f"and a stream of {len(stream)} channels."
        )
    shape, numbers = (
        (rows, channels),
        np.frombuffer(data, _NUMBER, rows * (2 + channels), HEADER.size),
    )
    if flagged:
        quality = np.frombuffer(data, _FLAG, offset=HEADER.size + numbers.nbytes).reshape(shape)
    else:
        quality = np.zeros(shape, np.uint16)
    time, delivered, values = numbers[:rows], numbers[rows : 2 * rows], numbers[2 * rows :]
    return Block(stream, time, values.reshape(shape), quality, delivered)
