"""The byte layout of a block, on HELICS and on disk while a run is going.

Little-endian: a 24-byte header (`CSB1`, then as uint32 the exchange number, rows, channels, whether
flags follow, and a zero), `time` and `delivered` as float64, the values as float64 row by row, and
the flags as uint16 unless all are zero.
"""

import struct

import numpy as np

from cosim.errors import ContractError
from cosim.streams import Array, Block, Stream

MAGIC = b"CSB1"
HEADER = struct.Struct("<4s5I")


def encode(block: Block, exchange: int) -> bytes:
    """Pack a block that belongs to the given exchange, counted from 1."""
    flagged = bool(block.quality.any())
    arrays = [np.ascontiguousarray(a, "<f8") for a in (block.time, block.delivered, block.values)]
    if flagged:
        arrays.append(np.ascontiguousarray(block.quality, "<u2"))
    header = HEADER.pack(MAGIC, exchange, len(block), len(block.stream), flagged, 0)
    return b"".join([header, *(array.data for array in arrays)])


def exchange_of(data: bytes) -> int:
    """Return the exchange that a packed block belongs to, or 0 if this is not one."""
    if len(data) < HEADER.size or not data.startswith(MAGIC):
        return 0
    return int(HEADER.unpack_from(data)[1])


def size_of(header: bytes | memoryview) -> int:
    """Return the length in bytes of the packed block that starts with this header."""
    _, _, rows, channels, flagged, _ = HEADER.unpack_from(header)
    return int(HEADER.size + 8 * rows * (2 + channels) + (2 * rows * channels if flagged else 0))


def peek(data: bytes) -> tuple[bool, Array | None]:
    """Return whether any sample's delivery time differs from its own, and any flags."""
    _, _, rows, channels, flagged, _ = HEADER.unpack_from(data)
    middle = HEADER.size + 8 * rows
    late = data[HEADER.size : middle] != data[middle : middle + 8 * rows]
    if not flagged:
        return late, None
    offset = len(data) - 2 * rows * channels
    return late, np.frombuffer(data, "<u2", offset=offset).reshape(rows, channels)


def decode(data: bytes, stream: Stream) -> Block:
    """Unpack a block into arrays that the caller owns."""
    return view(memoryview(bytearray(data)), stream)


def view(data: memoryview, stream: Stream) -> Block:
    """Unpack a block into arrays that share the memory of `data`."""
    _, _, rows, channels, flagged, _ = HEADER.unpack_from(data)
    if channels != len(stream) or len(data) != size_of(data):
        raise ContractError(
            f"a block of {len(data)} bytes with {channels} channels does not fit its header "
            f"and a stream of {len(stream)} channels."
        )
    numbers = np.frombuffer(data, "<f8", rows * (2 + channels), HEADER.size)
    if flagged:
        quality = np.frombuffer(data, "<u2", offset=HEADER.size + numbers.nbytes)
    else:
        quality = np.zeros(rows * channels, np.uint16)
    shape = (rows, channels)
    time, delivered, values = numbers[:rows], numbers[rows : 2 * rows], numbers[2 * rows :]
    return Block(stream, time, values.reshape(shape), quality.reshape(shape), delivered)
