"""The connection to one C37.118 device, kept up by a thread of its own."""

import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from cosim import Field
from cosim.formats.c37118.configuration import Configuration
from cosim.formats.c37118.frames import Command, Frame, FrameError, Kind, Splitter
from cosim.formats.c37118.layout import Layout
from cosim.runtime.address import LOOPBACK
from cosim.settings import Model

_RETRY = 0.25  # s between attempts to connect
_SILENCE = 3.0  # s, or as many frame periods, after which a connection counts as dead


class Source(Model):
    """A PMU or a concentrator."""

    host: str = Field(LOOPBACK, min_length=1, description="Its name or address")
    port: int = Field(4712, ge=1, le=65535, description="Its port")
    protocol: Literal["tcp", "udp"] = Field("tcp", description="For commands and data alike")
    id: int = Field(1, ge=0, le=65535, description="The ID code of its stream")

    def __str__(self) -> str:
        return f"{self.protocol}://{self.host}:{self.port}"


@dataclass(frozen=True)
class Arrival:
    moment: float  # on the monotonic clock
    frame: Frame
    layout: Layout

    def since(self, second: int) -> float:
        """Return the time that the frame claims, counted from a UTC second."""
        return (
            self.frame.second - second + self.frame.fraction / self.layout.configuration.time_base
        )


class Receiver:
    """Asks for the configuration and then for data, and starts over whenever that stops."""

    def __init__(self, source: Source, deliver: Callable[[Arrival], None] | None = None) -> None:
        """With nobody to deliver to, it gets the configuration and asks for no data."""
        self.source, self._deliver = source, deliver
        self.counts: Counter[str] = Counter()
        self.layout: Layout | None = None
        self.trouble = "it has not answered"
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="c37118-client", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(1)

    def _run(self) -> None:
        kind = socket.SOCK_STREAM if self.source.protocol == "tcp" else socket.SOCK_DGRAM
        family = socket.AF_INET6 if ":" in self.source.host else socket.AF_INET
        while not self._stopping.is_set():
            splitter = Splitter()
            try:
                with socket.socket(family, kind) as link:
                    link.settimeout(_SILENCE)
                    link.connect((self.source.host, self.source.port))
                    link.settimeout(0.1)
                    try:
                        self._converse(link, splitter)
                    finally:
                        # Over UDP, a device sends until it is told not to.
                        with suppress(OSError):
                            self._command(link, Command.OFF)
            except (OSError, FrameError, UnicodeError) as error:
                self.trouble = getattr(error, "strerror", None) or str(error)
            self.counts["bytes_skipped"] += splitter.skipped
            self._stopping.wait(_RETRY)

    def _converse(self, link: socket.socket, splitter: Splitter) -> None:
        self._command(link, Command.CFG2)
        heard = time.monotonic()
        asked: float | None = heard
        started, changing = False, False
        # Frames that wait for the configuration, which may have changed.
        held: deque[tuple[float, Frame]] = deque(maxlen=1000)
        for now, frame in self._frames(link, splitter):
            if frame and frame.kind == Kind.CFG2:
                self._configure(frame)
                asked = None
                if not started and self._deliver:
                    self.counts["connections"] += 1
                    self._command(link, Command.ON)
                started, heard = True, now
            elif frame and frame.kind == Kind.DATA and self.layout:
                held.append((now, frame))
                heard = now
                # Devices raise the flag before a change or after it, so both edges count.
                fits = len(frame.body) == self.layout.size
                flagged = self.layout.announces_change(frame.body) if fits else changing
                if asked is None and (not fits or flagged != changing):
                    self._command(link, Command.CFG2)
                    asked = now
                changing = flagged
            while held and asked is None:
                self._pass_on(*held.popleft())
            period = 1 / self.layout.configuration.rate if started and self.layout else 0
            if now - (heard if asked is None else asked) > _SILENCE * max(period, 1):
                lacking = "data" if asked is None else f"configuration for ID {self.source.id}"
                raise TimeoutError(f"it sends no {lacking}")

    def _frames(
        self, link: socket.socket, splitter: Splitter
    ) -> Iterator[tuple[float, Frame | None]]:
        """Yield frames with their times of arrival, and None after each attempt to read."""
        while not self._stopping.is_set():
            frames = []
            with suppress(TimeoutError):
                if not (data := link.recv(1 << 16)) and self.source.protocol == "tcp":
                    raise ConnectionError("it closed the connection")
                frames = splitter.feed(data)
                if self.source.protocol == "udp":
                    splitter.flush()
            now = time.monotonic()
            yield from ((now, frame) for frame in frames)
            yield now, None

    def _configure(self, frame: Frame) -> None:
        configuration = Configuration.unpack(frame.body)
        if self.layout is None or configuration != self.layout.configuration:
            self.counts["configuration_changes"] += self.layout is not None
            self.layout = Layout(configuration, frame.version)

    def _pass_on(self, moment: float, frame: Frame) -> None:
        if self.layout is None or len(frame.body) != self.layout.size:
            self.counts["frames_unreadable"] += 1
        elif self._deliver:
            self._deliver(Arrival(moment, frame, self.layout))

    def _command(self, link: socket.socket, command: Command) -> None:
        # Every device knows the commands of 2005, and the older ones refuse a later version.
        body = command.to_bytes(2)
        link.sendall(Frame(Kind.COMMAND, self.source.id, int(time.time()), 0, body, 0, 1).pack())
