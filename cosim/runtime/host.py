"""Takes one federate through a federation, whichever thread or process it is in."""

import json
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from cosim.errors import explain
from cosim.federate import state_of
from cosim.formats import packing
from cosim.results.summary import operations_in
from cosim.runtime.bus import BusError, Connection, status_topic
from cosim.runtime.stepper import Stepper
from cosim.scenario.file import Header
from cosim.streams import Block, Window, plain


def window_of(exchange: int, header: Header) -> Window:
    """Return the span of an exchange, counted from 1."""
    end = header.duration if exchange >= header.exchanges else exchange * header.exchange
    return Window((exchange - 1) * header.exchange, end)


def overdue(timeout: float) -> str:
    return f"it did not return within {timeout:g} s. If it is only slow, raise `timeout`."


def longest_silence(timeout: float) -> float:
    """Return the seconds without a turn after which the rest of a federation counts as frozen."""
    return 2 * timeout + 30


class Host:
    """A federate that fails says so and keeps its turns, so that the run ends in good order."""

    def __init__(self, stepper: Stepper, rank: int, header: Header, connection: Connection) -> None:
        self.federate = stepper.federate
        self._stepper, self._rank, self._header = stepper, rank, header
        self._connection = connection
        self.failure: str | None = None
        self.finished = self._open = False
        self.last_turn = time.monotonic()
        self._busy_since: float | None = None
        self._told, self._is_thinned = 0, not all(isinstance(one, str) for one in header.record)
        for topic in [*stepper.writes, status_topic(self.federate.name)]:
            connection.offer(topic)
        for topic in stepper.forward:
            connection.subscribe(topic)

    @property
    def is_busy(self) -> bool:
        """Whether the federate's own code is running."""
        return self._busy_since is not None

    def hang(self) -> str | None:
        """Say so if the federate's own code has been running for longer than it may."""
        since, limit = self._busy_since, self._header.timeout
        if since is not None and time.monotonic() - since > limit:
            return overdue(limit)
        return None

    def run(self) -> None:
        """Take every turn, in a thread or process of its own."""
        self.start()
        try:
            self._take_turns()
        except BusError as error:
            self.federate.log.warning("the federation was stopped: %s", error)
        finally:
            self.close()
            self._connection.leave()

    def start(self) -> None:
        log, folder = self.federate.log, self.federate.context.folder
        if folder is not None:
            with suppress(OSError):
                handler = _QuietFileHandler(folder / "logs" / f"{log.name}.log", encoding="utf-8")
                handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
                log.addHandler(handler)
        log.info("%s starts", type(self.federate).__name__)
        for note in self.federate.notes:
            log.info(note)
        self._open = True
        self._own_code(self.federate.start)

    def step(
        self, window: Window, news: Mapping[str, bytes], feedback: Mapping[str, bytes]
    ) -> dict[str, Block]:
        """Step the federate, and return the blocks that are due."""
        return {} if self.failure else self._own_code(self._step, window, news, feedback) or {}

    def publish(self, exchange: int, due: Mapping[str, Block]) -> None:
        # Packed first, so that HELICS's thread is woken once for them all.
        for topic, data in [(t, packing.encode(block, exchange)) for t, block in due.items()]:
            self._connection.publish(topic, data)
        if self.failure or state_of(self.federate).collapse:
            self.report()
        elif self._is_thinned and (happened := self._new_operations()):
            self._publish_status({"happened": happened})

    def close(self) -> None:
        """Close the federate and its log, if they are open."""
        if self._open:
            self._open = False
            self._own_code(self.federate.close)
            self.federate.log.info("ended")
            for handler in self.federate.log.handlers:
                with suppress(OSError):
                    handler.close()

    def _take_turns(self) -> None:
        self._connection.enter()
        for exchange in range(1, self._header.exchanges + 2):
            news = self._connection.advance(exchange * self._header.exchange, self._rank)
            feedback = self._connection.await_cue()
            self.last_turn = time.monotonic()
            if feedback is None:
                break
            self.publish(exchange, self.step(window_of(exchange, self._header), news, feedback))
        self.close()
        self.report()
        self.finished = True

    def _step(
        self, window: Window, news: Mapping[str, bytes], feedback: Mapping[str, bytes]
    ) -> dict[str, Block]:
        reads = self._stepper.reads
        fresh = {topic: packing.decode(data, reads[topic]) for topic, data in news.items()}
        late = {topic: packing.decode(data, reads[topic]) for topic, data in feedback.items()}
        return self._stepper.step(window, fresh, late)

    def report(self) -> None:
        status: dict[str, Any] = {
            "failure": self.failure,
            "collapse": state_of(self.federate).collapse,
            "summary": self.federate.summary,
            "notes": self.federate.notes,
            "happened": self._new_operations(),
        }
        self._publish_status(status)

    def _new_operations(self) -> list[float]:
        """Return the times of the operations that the recorder has not been told of."""
        listed = operations_in(self.federate.summary, self._told)
        if isinstance(whole := self.federate.summary.get("operations"), list):
            self._told = len(whole)
        return [operation["time"] for operation in listed]

    def _publish_status(self, status: Mapping[str, Any]) -> None:
        data = json.dumps(plain(status)).encode()
        self._connection.publish(status_topic(self.federate.name), data)

    def _own_code(self, work: Callable[..., Any], *arguments: Any) -> Any:
        self._busy_since = time.monotonic()
        try:
            return work(*arguments)
        except (Exception, SystemExit) as error:
            self.failure = self.failure or explain(error)
            self.federate.log.exception("failed")
        finally:
            self._busy_since = None


class _QuietFileHandler(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Stay silent: on a full disk, the recorder is the one to say so."""
