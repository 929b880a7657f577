"""The sockets of a C37.118 server, served by one thread that never waits for a client."""

import selectors
import socket
import threading
import time
from array import array
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from cosim.formats.c37118.frames import Command, Frame, Kind, Splitter
from cosim.runtime.address import Address

_MOST_CLIENTS = 64  # on each protocol
_BACKLOG = 256 * 1024  # bytes kept for a client, here and again in the kernel
_POLL = 0.02  # s


@dataclass
class _Client:
    wants_data: bool = False
    splitter: Splitter = field(default_factory=Splitter)
    unsent: bytearray = field(default_factory=bytearray)


class Transmitter:
    """Sends each frame at its moment to the clients that asked for data, and answers commands.

    `answer` returns the frame for a command, if there is one. A client that does not keep up loses
    whole frames.
    """

    def __init__(
        self,
        address: Address,
        protocols: Sequence[str],
        idcode: int,
        answer: Callable[[int], bytes | None],
    ) -> None:
        self.counts: Counter[str] = Counter()
        self.lateness = array("f")  # s, of each frame, once every client has been given it
        self.failure: Exception | None = None
        self._idcode, self._answer = idcode, answer
        self._due: deque[tuple[float, bytes]] = deque()
        self._streams: dict[socket.socket, _Client] = {}
        self._peers: dict[Any, _Client] = {}
        self._stopping = threading.Event()
        with ExitStack() as stack:
            self._selector = stack.enter_context(selectors.DefaultSelector())
            if "tcp" in protocols:
                listener = stack.enter_context(address.bound())
                listener.listen()
                self._watch(listener, self._accept)
            if "udp" in protocols:
                self._udp = stack.enter_context(address.bound(socket.SOCK_DGRAM))
                self._watch(self._udp, self._read_datagram)
            self._resources = stack.pop_all()
        self._thread = threading.Thread(target=self._run, name="c37118-server", daemon=True)
        self._thread.start()

    def schedule(self, moment: float, frame: bytes) -> None:
        """Queue a frame for a moment of `time.monotonic`. Frames leave in the order given."""
        self._due.append((moment, frame))

    def close(self, *, drain: bool) -> None:
        while drain and self._due and self._thread.is_alive():
            time.sleep(_POLL)
        self._stopping.set()
        self._thread.join()
        for connection in self._streams:
            connection.close()
        self._resources.close()

    def _watch(self, source: socket.socket, handler: Callable[[socket.socket], None]) -> None:
        source.setblocking(False)
        self._selector.register(source, selectors.EVENT_READ, handler)

    def _run(self) -> None:
        try:
            while not self._stopping.is_set():
                wait = self._due[0][0] - time.monotonic() if self._due else _POLL
                for key, _ in self._selector.select(min(wait, _POLL)):
                    with suppress(OSError):
                        key.data(key.fileobj)
                while self._due and self._due[0][0] <= time.monotonic():
                    self._broadcast(*self._due[0])
                    self._due.popleft()
                for connection in list(self._streams):
                    self._flush(connection)
        except Exception as error:
            self.failure = error

    def _broadcast(self, moment: float, frame: bytes) -> None:
        for connection, client in list(self._streams.items()):
            if client.wants_data:
                self._send(connection, frame)
        for peer, client in self._peers.items():
            if client.wants_data:
                try:
                    self._udp.sendto(frame, peer)
                except OSError:
                    self.counts["frames_dropped"] += 1
        self.lateness.append(time.monotonic() - moment)

    def _accept(self, listener: socket.socket) -> None:
        connection, _ = listener.accept()
        if len(self._streams) >= _MOST_CLIENTS:
            connection.close()
            return
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BACKLOG // 2)
        self._watch(connection, self._read_stream)
        self._streams[connection] = _Client()
        self.counts["clients"] += 1

    def _read_stream(self, connection: socket.socket) -> None:
        data = b""
        with suppress(ConnectionError, TimeoutError):
            data = connection.recv(4096)
        if not data:
            self._drop(connection)
            return
        for reply in self._obey(self._streams[connection], data):
            if connection in self._streams:
                self._send(connection, reply)

    def _read_datagram(self, udp: socket.socket) -> None:
        data, peer = udp.recvfrom(4096)
        client = self._peers.pop(peer, None) or _Client()
        replies = self._obey(client, data)
        client.splitter.flush()
        if client.wants_data:
            self._peers[peer] = client
        # UDP never says that a client has gone, so the one that was heard longest ago makes room.
        if len(self._peers) > _MOST_CLIENTS:
            del self._peers[next(iter(self._peers))]
        for reply in replies[:3]:
            udp.sendto(reply, peer)

    def _obey(self, client: _Client, data: bytes) -> list[bytes]:
        replies = []
        for frame in client.splitter.feed(data):
            command = self._command(frame)
            if command in (Command.ON, Command.OFF):
                client.wants_data = command == Command.ON
            elif command and (reply := self._answer(command)):
                replies.append(reply)
        return replies

    def _command(self, frame: Frame) -> int | None:
        if frame.kind != Kind.COMMAND:
            return None
        if frame.idcode != self._idcode:
            self.counts["commands_for_another_id"] += 1
            return None
        return int.from_bytes(frame.body[:2])

    def _send(self, connection: socket.socket, frame: bytes) -> None:
        unsent = self._streams[connection].unsent
        if len(unsent) > _BACKLOG:
            self.counts["frames_dropped"] += 1
        else:
            unsent += frame
            self._flush(connection)

    def _flush(self, connection: socket.socket) -> None:
        if unsent := self._streams[connection].unsent:
            try:
                del unsent[: connection.send(unsent)]
            except BlockingIOError:
                pass
            except OSError:
                self._drop(connection)

    def _drop(self, connection: socket.socket) -> None:
        self._selector.unregister(connection)
        del self._streams[connection]
        connection.close()
