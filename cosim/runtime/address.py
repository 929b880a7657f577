"""Where something listens."""

import os
import socket
import time
from contextlib import suppress
from dataclasses import dataclass

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Read `HOST:PORT`, or a port alone for this host's loopback."""
        host, _, port = text.strip().rpartition(":")
        if not port.isdecimal() or not 0 < int(port) < 65535 or set(host) & set(" /\t\"'"):
            raise ValueError(f'expected HOST:PORT, as in {LOOPBACK}:23404, not "{text}".')
        return cls(host or LOOPBACK, int(port))

    def bound(self, kind: int = socket.SOCK_STREAM) -> socket.socket:
        """Return a socket that is bound here, or raise an OSError that says why there is none."""
        ipv6 = ":" in self.host
        bound = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, kind)
        try:
            # Without this a restart waits a minute. For UDP, and on Windows for TCP too, it would
            # let two servers share a port.
            reuse = kind == socket.SOCK_STREAM and os.name != "nt"
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, reuse)
            bound.bind((self.host, self.port))
        except OSError as error:
            bound.close()
            raise OSError(f"cannot listen on {self}: {error.strerror}.") from None
        return bound

    def nearest_interface(self) -> str:
        """Return the address of this host from which this one is reached. Nothing is sent."""
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.connect((self.host, self.port))
            return str(probe.getsockname()[0])

    def answers_within(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection((self.host, self.port), timeout=2):
                return True
            time.sleep(0.2)
        return False
