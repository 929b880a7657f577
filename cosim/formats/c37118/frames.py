"""The envelope that all frames share, and how to find frames in a stream of bytes."""

import heapq
import re
import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum

_HEAD = struct.Struct(">BBHHII")
OVERHEAD = _HEAD.size + 2
LARGEST = 0xFFFF
# The sync byte, then a known type and version, then a size.
_STARTS = bytes(kind << 4 | version for kind in range(6) for version in (1, 2))
_START = re.compile(b"\xaa(?=[" + re.escape(_STARTS) + b"](..))", re.DOTALL)


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    OFF = 1
    ON = 2
    HEADER = 3
    CFG1 = 4
    CFG2 = 5


class FrameError(ValueError):
    """A frame has the right checksum, but its content makes no sense."""


@dataclass(frozen=True)
class Frame:
    kind: Kind
    idcode: int
    second: int  # since 1970
    fraction: int  # of a second, in units of the configuration's time base
    body: bytes = b""
    time_quality: int = 0
    version: int = 2  # 1 is the standard of 2005, and 2 that of 2011

    def pack(self) -> bytes:
        size, fraction = OVERHEAD + len(self.body), self.time_quality << 24 | self.fraction
        second = self.kind << 4 | self.version
        data = _HEAD.pack(0xAA, second, size, self.idcode, self.second, fraction) + self.body
        return data + crc_hqx(data, 0xFFFF).to_bytes(2)

    @classmethod
    def unpack(cls, data: bytes) -> "Frame":
        _, kind, _, idcode, second, fraction = _HEAD.unpack_from(data)
        body = data[_HEAD.size : -2]
        quality = fraction >> 24
        return cls(Kind(kind >> 4), idcode, second, fraction & 0xFFFFFF, body, quality, kind & 15)


class Splitter:
    """Finds the frames in bytes that arrive in any pieces, and counts what it has to skip.

    Every place that looks like the start of a frame is a candidate, and the first to be complete
    with a right checksum wins. So a damaged size field never holds up the frames behind it.
    """

    def __init__(self) -> None:
        self.skipped = 0  # bytes
        self._buffer = bytearray()
        # Places count from the first byte ever fed. `_base` is that of the buffer's first.
        self._base = self._done = self._scanned = 0
        self._candidates: list[tuple[int, int]] = []  # a heap of (end, start)
        self._wasted = 0

    def feed(self, data: bytes) -> list[Frame]:
        self._buffer += data
        end, frames = self._base + len(self._buffer), []
        while found := self._in_step(end) or self._search(end):
            start, stop = found
            self.skipped += start - self._done
            self._done = stop
            frames.append(Frame.unpack(bytes(self._buffer[start - self._base : stop - self._base])))
        self._discard(max(self._done, end - LARGEST))
        return frames

    def flush(self) -> None:
        """Give up on what is left, as at the end of a datagram or a connection."""
        self._discard(self._base + len(self._buffer))
        self._candidates.clear()

    def _discard(self, place: int) -> None:
        self.skipped += place - self._done
        del self._buffer[: place - self._base]
        self._base = self._done = place

    def _in_step(self, end: int) -> tuple[int, int] | None:
        """Try the usual case, that a frame starts where the last one ended."""
        match = _START.match(self._buffer, self._done - self._base)
        stop = self._done + int.from_bytes(match[1]) if match else end + 1
        return (self._done, stop) if stop <= end and self._valid(self._done, stop) else None

    def _search(self, end: int) -> tuple[int, int] | None:
        position = max(self._scanned, self._done)
        while True:
            match = _START.search(self._buffer, position - self._base)
            start = self._base + match.start() if match else end
            while self._candidates and self._candidates[0][0] <= start:
                stop, first = heapq.heappop(self._candidates)
                if first >= self._done and self._valid(first, stop):
                    self._scanned = position
                    return first, stop
            if match is None:
                self._scanned = max(position, end - 3)
                return None
            heapq.heappush(self._candidates, (start + int.from_bytes(match[1]), start))
            position = start + 1

    def _valid(self, start: int, stop: int) -> bool:
        # Long checksums that fail get a budget, or bytes that all look like starts take hours.
        if stop - start < OVERHEAD or (stop - start > 4096 and self._wasted > 64 * stop + 2**20):
            return False
        if crc_hqx(self._buffer[start - self._base : stop - self._base], 0xFFFF) == 0:
            return True
        self._wasted += stop - start
        return False
