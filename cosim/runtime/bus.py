"""The broker, and a federate's connection to it. No other module imports HELICS.

Federates that wait on each other in a loop make HELICS pass time requests back and forth, which
takes a whole core. So subscriptions run forward only. What goes backward, the recorder's cue to
start an exchange and the feedback blocks that come with it, travels as a HELICS command.
"""

import base64
import json
import random
import socket
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import helics

LOOPBACK = "127.0.0.1"
# Each federate asks for its exchange's time plus its rank times this, so that data flows down the
# whole chain within one exchange.
RANK_STEP = 1e-6
STOP = "stop"
# Below the range from which Linux takes the ports of outgoing connections.
_PORTS = range(20_000, 32_000, 500)
_QUIET = "--consoleloglevel=no_print"

BusError = helics.HelicsException


def status_topic(federate: str) -> str:
    return f"{federate}/status"


@dataclass(frozen=True)
class Address:
    """Where a ZMQ broker listens. It takes this port and the next, and hands out later ones."""

    host: str
    port: int


class Broker:
    """A broker inside this process, for a known number of federates."""

    def __init__(self, transport: str, federates: int) -> None:
        self.name = f"cosim-{uuid.uuid4().hex}"
        self.address: Address | None = None
        self._guard: socket.socket | None = None
        options = f"--federates={federates} {_QUIET}"
        if transport == "inproc":
            self._broker = helics.helicsCreateBroker("inproc", self.name, options)
            core = f"--broker={self.name} {options}"
            self._core = helics.helicsCreateCore("inproc", f"{self.name}-core", core)
        else:
            self._guard = _reserve_ports(2 * federates + 12)
            self.address = Address(LOOPBACK, self._guard.getsockname()[1] + 1)
            options += f" --local_interface={LOOPBACK} --port={self.address.port}"
            self._broker = helics.helicsCreateBroker("zmq", self.name, options)
            self._core = _zmq_core(f"{self.name}-core", self.address)

    def connect(self, name: str) -> "Connection":
        """Join a federate that lives in this process. Call it from one thread at a time."""
        return Connection(name, self._core)

    def abort(self, federates: Iterable[str], cause: str) -> None:
        """Release every federate that is waiting, for a cue or for its time."""
        for name in federates:
            helics.helicsCoreSendCommand(self._core, name, STOP, helics.helicsErrorInitialize())
        with suppress(BusError):
            # Unlike its siblings, this wrapper does not encode its text.
            helics.helicsCoreGlobalError(self._core, -1, cause.encode())

    def close(self) -> None:
        with suppress(BusError):
            helics.helicsCoreDisconnect(self._core)
            helics.helicsBrokerDisconnect(self._broker)
        helics.helicsCoreFree(self._core)
        helics.helicsBrokerFree(self._broker)
        if self._guard:
            self._guard.close()


def connect(name: str, address: Address) -> "Connection":
    """Join a federate to a broker in another process."""
    return Connection(name, _zmq_core(f"{name}-{uuid.uuid4().hex}", address))


class Connection:
    """One HELICS value federate that publishes and reads bytes."""

    def __init__(self, name: str, core: Any) -> None:
        info = helics.helicsCreateFederateInfo()
        helics.helicsFederateInfoSetCoreName(info, helics.helicsCoreGetIdentifier(core))
        helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
        self._core = core
        self._federate = helics.helicsCreateValueFederate(name, info)
        helics.helicsFederateInfoFree(info)
        self._publications: dict[str, Any] = {}
        self._subscriptions: dict[str, Any] = {}

    def offer(self, topic: str) -> None:
        self._publications[topic] = helics.helicsFederateRegisterGlobalPublication(
            self._federate, topic, helics.HELICS_DATA_TYPE_RAW, ""
        )

    def subscribe(self, topic: str) -> None:
        if topic not in self._subscriptions:
            subscription = helics.helicsFederateRegisterSubscription(self._federate, topic, "")
            self._subscriptions[topic] = subscription

    def enter(self) -> None:
        """Wait until every federate has joined."""
        helics.helicsFederateEnterExecutingMode(self._federate)

    def advance(self, time: float, rank: int) -> dict[str, bytes]:
        """Wait for this federate's turn, and return what was published since the last one."""
        helics.helicsFederateRequestTime(self._federate, round(time, 6) + rank * RANK_STEP)
        return {
            topic: helics.helicsInputGetBytes(subscription)
            for topic, subscription in self._subscriptions.items()
            if helics.helicsInputIsUpdated(subscription)
        }

    def cue(self, federate: str, feedback: Mapping[str, bytes] | None) -> None:
        """Let a federate start its next exchange with these blocks or, given None, stop it."""
        blocks = {
            topic: base64.b64encode(data).decode() for topic, data in (feedback or {}).items()
        }
        command = STOP if feedback is None else json.dumps(blocks)
        helics.helicsFederateSendCommand(self._federate, federate, command)

    def await_cue(self) -> dict[str, bytes] | None:
        """Wait for the cue, and return the feedback that came with it, or None to stop."""
        command = helics.helicsFederateWaitCommand(self._federate)
        if not command.startswith("{"):
            return None
        return {topic: base64.b64decode(data) for topic, data in json.loads(command).items()}

    def publish(self, topic: str, data: bytes) -> None:
        helics.helicsPublicationPublishBytes(self._publications[topic], data)

    def leave(self) -> None:
        with suppress(BusError):
            helics.helicsFederateDisconnect(self._federate)


def _zmq_core(name: str, address: Address) -> Any:
    options = f"--broker_address={address.host} --brokerport={address.port} --federates=1 {_QUIET}"
    return helics.helicsCreateCore("zmq", name, options)


def _reserve_ports(count: int) -> socket.socket:
    """Hold the first port of a free range, which keeps other runs out of the whole range."""
    for first in random.SystemRandom().sample(_PORTS, len(_PORTS)):
        guard = socket.socket()
        try:
            guard.bind((LOOPBACK, first))
            for port in range(first + 1, first + count):
                with socket.socket() as probe:
                    probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    probe.bind((LOOPBACK, port))
        except OSError:
            guard.close()
        else:
            return guard
    raise OSError(f"no range of {count} ports is free between {_PORTS.start} and {_PORTS.stop}")
