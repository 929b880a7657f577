"""The TCP and UDP payloads in a pcap or pcapng file, with TCP put back in order.

Neither dpkt nor Scapy is used. On 21,000 packets of PMU traffic, dpkt 1.9.8 took 7 times as long to
reach the segments, and Scapy 2.8 took 100 times. dpkt also gives a pcapng file one link type, and
so lost 361 of the 778 packets of a capture on two interfaces, with no error.
"""

import heapq
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path

from cosim.formats.recordings.recording import read_bytes, refusal

_PCAP = {
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
}
_PCAPNG = b"\n\r\r\n"
MAGICS = (*_PCAP, _PCAPNG)
# The bytes before the IP header, by link type: loopback, Ethernet, raw IP and Linux's `any`.
_LINKS = {0: 4, 1: 14, 12: 0, 101: 0, 108: 4, 113: 16, 228: 0, 229: 0, 276: 20}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8")
_TCP, _UDP = 6, 17
_MOST_EARLY = 256  # segments that may wait for one that the capture has lost


@dataclass(frozen=True)
class Payload:
    packet: int  # as Wireshark numbers them
    flow: tuple[int, bytes, bytes, int, int]  # protocol, then addresses and ports, sender first
    data: bytes

    @property
    def sender(self) -> str:
        return f"{ip_address(self.flow[1])}:{self.flow[3]}"

    @property
    def is_datagram(self) -> bool:
        return self.flow[0] == _UDP


@dataclass
class _Direction:
    """One direction of a TCP connection."""

    expected: int  # the next sequence number, counted on past 2**32
    early: list[tuple[int, int, bytes]] = field(default_factory=list)

    def add(self, sequence: int, packet: int, data: bytes) -> None:
        ahead = (sequence - self.expected + 2**31) % 2**32 - 2**31
        heapq.heappush(self.early, (self.expected + ahead, packet, data))

    def ready(self, patience: int) -> Iterator[tuple[int, bytes]]:
        while self.early and (self.early[0][0] <= self.expected or len(self.early) > patience):
            start, packet, data = heapq.heappop(self.early)
            if fresh := data[max(self.expected - start, 0) :]:
                self.expected = start + len(data)
                yield packet, fresh


def payloads(path: Path, notes: list[str]) -> Iterator[Payload]:
    directions: dict[tuple[int, bytes, bytes, int, int], _Direction] = {}
    for packet, protocol, source, target, segment in _segments(path, notes):
        if len(segment) < (20 if protocol == _TCP else 8):
            continue
        source_port, target_port, sequence = struct.unpack_from(">HHI", segment)
        flow = (protocol, source, target, source_port, target_port)
        if protocol == _UDP:
            yield Payload(packet, flow, segment[8:])
            continue
        opens = bool(segment[13] & 2)
        if opens and flow in directions:
            yield from (Payload(n, flow, data) for n, data in directions.pop(flow).ready(0))
        direction = directions.setdefault(flow, _Direction(sequence + opens))
        if data := segment[4 * (segment[12] >> 4) :]:
            direction.add(sequence + opens, packet, data)
            yield from (Payload(n, flow, data) for n, data in direction.ready(_MOST_EARLY))
    for flow, direction in directions.items():
        yield from (Payload(n, flow, data) for n, data in direction.ready(0))


def _segments(path: Path, notes: list[str]) -> Iterator[tuple[int, int, bytes, bytes, bytes]]:
    """Yield the number, protocol, addresses and content of each TCP or UDP packet."""
    data = read_bytes(path)
    records = _pcapng(data) if data.startswith(_PCAPNG) else _pcap(data)
    fragments: dict[bytes, dict[int, tuple[bytes, bool]]] = {}
    number, unknown = 0, set()
    try:
        for number, (link, packet) in enumerate(records, 1):
            if link not in _LINKS:
                unknown.add(link)
                continue
            start = _LINKS[link]
            while link == 1 and packet[start - 2 : start] in _VLAN_TAGS:
                start += 4
            ip = packet[start:]
            if len(ip) >= 40 and ip[0] >> 4 == 6 and ip[6] in (_TCP, _UDP):
                yield number, ip[6], ip[8:24], ip[24:40], ip[40 : 40 + int.from_bytes(ip[4:6])]
            elif len(ip) >= 20 and ip[0] >> 4 == 4 and ip[9] in (_TCP, _UDP):
                yield number, ip[9], ip[12:16], ip[16:20], _whole(ip, fragments)
    except struct.error:
        if not number:
            raise refusal(path, "is cut short or damaged before its first packet.") from None
        notes.append(f"the file is cut short or damaged after packet {number}.")
    if unknown:
        notes.append(f"packets of link type {min(unknown)} cannot be read, and were left out.")


def _whole(ip: bytes, fragments: dict[bytes, dict[int, tuple[bytes, bool]]]) -> bytes:
    """Return an IPv4 packet's content, or nothing while fragments of it are still to come."""
    # A length of zero comes from a network card that cuts the segments up itself.
    content = ip[4 * (ip[0] & 15) : int.from_bytes(ip[2:4]) or None]
    more, offset = bool(ip[6] & 0x20), 8 * (int.from_bytes(ip[6:8]) & 0x1FFF)
    if not (more or offset):
        return content
    key = ip[4:6] + ip[12:20]
    pieces = fragments.setdefault(key, {})
    pieces[offset] = (content, more)
    if len(fragments) > 1000 or len(pieces) > 128:
        del fragments[next(iter(fragments)) if len(pieces) <= 128 else key]
    joined = b""
    while len(joined) in pieces and pieces[len(joined)][0]:
        content, more = pieces[len(joined)]
        joined += content
        if not more:
            fragments.pop(key, None)
            return joined
    return b""


def _pcap(data: bytes) -> Iterator[tuple[int, bytes]]:
    order = _PCAP[data[:4]]
    link, place = struct.unpack_from(order + "I", data, 20)[0] & 0xFFFF, 24
    while place < len(data):
        (size,) = struct.unpack_from(order + "I", data, place + 8)
        place += 16 + size
        if place > len(data):
            raise struct.error
        yield link, data[place - size : place]


def _pcapng(data: bytes) -> Iterator[tuple[int, bytes]]:
    place, order = 0, "<"
    links: dict[int, int] = {}
    while place < len(data):
        if data.startswith(_PCAPNG, place):
            order, links = "<" if data.startswith(b"\x4d", place + 8) else ">", {}
        kind, size = struct.unpack_from(order + "II", data, place)
        if size < 12 or place + size > len(data):
            raise struct.error
        body, place = data[place + 8 : place + size - 4], place + size
        if kind == 1:
            links[len(links)] = struct.unpack_from(order + "H", body)[0]
        elif kind == 6:
            interface, _, _, length = struct.unpack_from(order + "4I", body)
            yield links.get(interface, -1), body[20 : 20 + length]
        elif kind == 3:
            yield links.get(0, -1), body[4:]
