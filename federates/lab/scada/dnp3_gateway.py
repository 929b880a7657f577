"""Stands between a DNP3 master and the library, and names the variations that a read leaves open.

yadnp3 cannot configure a point. Left alone, it answers a class poll with analogs cut to whole
numbers, events without their times, and as many points of one type as of any other. It does answer
a read of a named variation and range, so this turns the first kind of read into the second.
"""

import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from cosim.runtime.address import Address

BINARY_INPUT, BINARY_OUTPUT, ANALOG_INPUT, ANALOG_OUTPUT = 1, 10, 30, 40
_BINARY_EVENT, _ANALOG_EVENT = 2, 32
# By group: bits and 32-bit floats with flags, and events with their absolute time too.
_STATIC_VARIATIONS = {BINARY_INPUT: 2, BINARY_OUTPUT: 2, ANALOG_INPUT: 5, ANALOG_OUTPUT: 3}
_EVENT_VARIATIONS = {_BINARY_EVENT: 2, _ANALOG_EVENT: 7}
_STATIC_OF = {_BINARY_EVENT: BINARY_INPUT, _ANALOG_EVENT: ANALOG_INPUT}
_CLASS_0, _CLASS_1 = (60, 1), (60, 2)
_READ = 1
_RANGE_16, _ALL = 0x01, 0x06
_RANGE_BYTES = {0x00: 2, _RANGE_16: 4, _ALL: 0, 0x07: 1, 0x08: 2}
_INDEX_BYTES = {0x17: 1, 0x28: 2}  # a count of indices, then the indices
_WHOLE_FRAGMENT = 0xC0  # the transport header's FIR and FIN

_START = b"\x05\x64"
_HEADER, _BLOCK, _CRC, _MOST_DATA = 8, 16, 2, 250  # bytes
_COUNTED = 5  # bytes of the header that the length includes: control and the two addresses
_FIRST_BROADCAST = 0xFFFD
_MOST_CONNECTIONS = 16


def _crc_of_byte(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ (0xA6BC if value & 1 else 0)
    return value


_CRC_TABLE = [_crc_of_byte(value) for value in range(256)]


def _sealed(block: bytes) -> bytes:
    """Return a block followed by its CRC-16/DNP."""
    crc = 0
    for byte in block:
        crc = crc >> 8 ^ _CRC_TABLE[(crc ^ byte) & 0xFF]
    return block + (crc ^ 0xFFFF).to_bytes(_CRC, "little")


class LinkFrame(NamedTuple):
    header: bytes
    """The control byte, the destination and the source."""
    data: bytes

    @property
    def destination(self) -> int:
        return int.from_bytes(self.header[1:3], "little")

    def pack(self) -> bytes:
        blocks = [_START + bytes([_COUNTED + len(self.data)]) + self.header]
        blocks += [self.data[at : at + _BLOCK] for at in range(0, len(self.data), _BLOCK)]
        return b"".join(map(_sealed, blocks))


def link_frames(receive: Callable[[], bytes]) -> Iterator[LinkFrame]:
    """Yield the frames whose CRCs are right, until `receive` returns nothing."""
    buffer = bytearray()
    for received in iter(receive, b""):
        buffer += received
        while len(buffer) >= _HEADER + _CRC:
            head, used = bytes(buffer[:_HEADER]), 1
            length = head[2] - _COUNTED
            if head.startswith(_START) and length >= 0 and buffer.startswith(_sealed(head)):
                size = _HEADER + _CRC + length + _CRC * -(-length // _BLOCK)
                if len(buffer) < size:
                    break
                body, step = bytes(buffer[_HEADER + _CRC : size]), _BLOCK + _CRC
                data = b"".join(body[at : at + step][:-_CRC] for at in range(0, len(body), step))
                frame = LinkFrame(head[3:], data)
                if buffer.startswith(frame.pack()):
                    used = size
                    yield frame
            following = buffer.find(_START[:1], used)
            del buffer[: following if following > 0 else len(buffer)]


def explicit(segment: bytes, counts: Mapping[int, int]) -> bytes:
    """Return a request with the variations and ranges of a read named. `counts` is by group."""
    if len(segment) < 3 or segment[0] < _WHOLE_FRAGMENT or segment[2] != _READ:
        return segment
    named, rest = segment[:3], segment[3:]
    while len(rest) >= 3:
        group, variation, qualifier = rest[:3]
        if width := _INDEX_BYTES.get(qualifier):
            end = 3 + width * (1 + int.from_bytes(rest[3 : 3 + width], "little"))
        elif qualifier in _RANGE_BYTES:
            end = 3 + _RANGE_BYTES[qualifier]
        else:
            break
        for wanted in _meant(group, variation, counts):
            if qualifier == _ALL and (count := counts.get(wanted[0])):
                named += bytes([*wanted, _RANGE_16, 0, 0]) + (count - 1).to_bytes(2, "little")
            else:
                named += bytes(wanted) + rest[2:end]
        rest = rest[end:]
    return named + rest


def _meant(group: int, variation: int, counts: Mapping[int, int]) -> list[tuple[int, int]]:
    if (group, variation) == _CLASS_0:
        return [pair for pair in _STATIC_VARIATIONS.items() if counts[pair[0]]]
    if (group, variation) == _CLASS_1:
        return [pair for pair in _EVENT_VARIATIONS.items() if counts[_STATIC_OF[pair[0]]]]
    return [(group, variation or (_STATIC_VARIATIONS | _EVENT_VARIATIONS).get(group, 0))]


class Gateway:
    """Passes a connection on to the library once it has sent a sound frame for this outstation.

    The library serves its newest connection alone, so rubbish must not count as one.
    """

    def __init__(
        self,
        listener: socket.socket,
        library: Address,
        link_address: int,
        counts: Mapping[int, int],
        connected: Callable[[str], None],
    ) -> None:
        self._listener, self._library, self._link_address = listener, library, link_address
        self._counts, self._connected = counts, connected
        self._strangers: list[socket.socket] = []
        listener.listen()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while True:
            with suppress(OSError):
                master, (host, *_) = self._listener.accept()
                self._connected(host)
                self._strangers.append(master)
                for oldest in self._strangers[:-_MOST_CONNECTIONS]:
                    _hang_up(oldest)
                threading.Thread(target=self._requests, args=[master], daemon=True).start()

    def _requests(self, master: socket.socket) -> None:
        with master, socket.socket() as library:
            with suppress(OSError):
                for link in (master, library):
                    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                for frame in link_frames(lambda: master.recv(4096)):
                    if self._link_address != frame.destination < _FIRST_BROADCAST:
                        continue
                    if master in self._strangers:
                        self._strangers.remove(master)
                        library.connect((self._library.host, self._library.port))
                        threading.Thread(target=_copy, args=[library, master], daemon=True).start()
                    # A read that outgrows its frame is left unanswered, and not answered wrongly.
                    if len(data := explicit(frame.data, self._counts)) <= _MOST_DATA:
                        library.sendall(frame._replace(data=data).pack())
            with suppress(ValueError):
                self._strangers.remove(master)
            _hang_up(library)
            _hang_up(master)


def _copy(library: socket.socket, master: socket.socket) -> None:
    with suppress(OSError):
        while data := library.recv(4096):
            master.sendall(data)
    _hang_up(master)


def _hang_up(link: socket.socket) -> None:
    with suppress(OSError):
        link.shutdown(socket.SHUT_RDWR)
