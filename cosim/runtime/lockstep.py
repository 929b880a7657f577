"""A HELICS federation whose federates take their turns in one thread.

Within an exchange they run one after another anyway. With a thread each, they spend more time in
waking each other and passing the interpreter's lock around than in their own work.

One thread must never wait for a federate that it has yet to run. So of n federates, that of rank r
asks for two times in an exchange. At r + 1 µs it reads and publishes. At 2n + 1 - r µs it is past
the times of all its readers, so HELICS grants them theirs at once. The recorder reads in between.
"""

import time
from collections.abc import Sequence
from contextlib import suppress

from cosim.results.storage import Spools
from cosim.runtime.bus import Broker, enter_together
from cosim.runtime.host import Host
from cosim.runtime.outcome import Outcome
from cosim.runtime.pacing import Watcher
from cosim.runtime.recorder import Recorder
from cosim.runtime.stepper import Stepper
from cosim.scenario.plan import Plan


class Lockstep:
    """It can run one plan after another, if they are wired alike. HELICS's time then runs on."""

    def __init__(self, plan: Plan) -> None:
        self._broker = Broker("inproc", len(plan.federates) + 1)
        try:
            self._connections = {name: self._broker.connect(name) for name in plan.order}
            self._own = self._broker.connect("cosim")
        except BaseException:
            self._broker.close()
            raise
        self._interval, self._rounds, self._entered = plan.header.exchange, 0, False
        self._abandoned = False
        self.hosts: dict[str, Host] = {}
        self.last_progress = time.monotonic()

    def load(
        self, plan: Plan, spools: Spools, outcome: Outcome, watchers: Sequence[Watcher]
    ) -> None:
        """Take on a plan's federates."""
        self._outcome, self._exchange = outcome, 0
        self._recorder = Recorder(plan, self._own, spools, outcome, watchers)
        nodes = plan.graph.nodes
        steppers = {n: Stepper(plan.federates[n], nodes[n], plan.streams) for n in plan.order}
        self._sources = {name: set(stepper.forward) for name, stepper in steppers.items()}
        read = set(self._recorder.topics).union(*self._sources.values())
        self.hosts = {}
        for rank, (name, stepper) in enumerate(steppers.items()):
            stepper.deliver_only(read)
            self.hosts[name] = Host(stepper, rank, plan.header, self._connections[name])

    def run(self) -> None:
        """Run the plan to its end."""
        with suppress(SystemExit), self._recorder.guarded():
            self.start()
            while self._outcome.status is None:
                self.exchange()
            self.finish()

    def start(self) -> None:
        for host in self.hosts.values():
            self._go_on()
            host.start()
        self._go_on()
        if not self._entered:
            enter_together([*self._connections.values(), self._own])
            self._entered = True
        self._outcome.stepping_began = time.perf_counter()

    def exchange(self) -> dict[str, bytes]:
        """Take one exchange, and return the blocks that the recorder got."""
        self._exchange += 1
        feedback = self._recorder.open_exchange(self._exchange)
        now, count = self._next_round(), len(self.hosts)
        published: set[str] = set()
        for rank, (name, host) in enumerate(self.hosts.items()):
            self._go_on()
            connection, news, late = self._connections[name], {}, {}
            if feedback[name]:
                self._own.cue(name, feedback[name])
                late = connection.await_cue() or {}
            if not published.isdisjoint(self._sources[name]):
                news = connection.advance(now, rank + 1)
            published.update(host.turn(self._exchange, news, late))
            connection.request(now, 2 * count + 1 - rank)
        self._go_on()
        news = self._own.advance(now, count + 1)
        self._recorder.close_exchange(self._exchange, news)
        return news

    def finish(self) -> None:
        """Close the federates, and gather their summaries."""
        now, count = self._next_round(), len(self.hosts)
        for rank, (name, host) in enumerate(self.hosts.items()):
            self._go_on()
            host.close()
            host.report()
            self._connections[name].request(now, 2 * count + 1 - rank)
        self._recorder.conclude(self._own.advance(now, count + 1))

    def abandon(self) -> None:
        """From another thread: let no more federates run."""
        self._abandoned = True

    def close(self, *, in_use: bool = False) -> None:
        """End the federation. It is `in_use` if its thread is stuck, and may yet come back."""
        try:
            for host in self.hosts.values():
                if not host.is_busy:
                    host.close()
        finally:
            connections = [*self._connections.values(), self._own]
            if in_use or not self._entered:
                self._broker.abort([], "stopped")
            if not in_use:
                for connection in connections:
                    connection.leave()
                    connection.free()
            self._broker.close()

    def _next_round(self) -> float:
        self._rounds += 1
        return self._rounds * self._interval

    def _go_on(self) -> None:
        if self._abandoned:
            raise SystemExit
        self.last_progress = time.monotonic()
