"""The time reference that each PMU's clock follows."""

import math
from typing import Any, Literal

import numpy as np
from pydantic import model_validator

from cosim import Block, Federate, Field, Hertz, Output, Seconds, SettingError, Stream
from cosim.federate import Service
from cosim.meta import selected
from cosim.settings import Model, OneOrMore
from federates.communication.topology import Topology
from federates.grid.streams import channels, interleaved
from federates.logbook import Logbook
from federates.measurement.outages import Outage, Outages, drawn_outages, stated_outage
from federates.names import Name, find_target
from federates.timing.networked import NetworkedPtp, Switches
from federates.timing.ptp4l import DELAY_FILTER_LENGTH, DELAY_RATE

_OUTAGE = 10.0, 3600.0  # s; the shortest and the longest


class SourceEvent(Model):
    """Something that happens to a time reference."""

    at: Seconds = Field(ge=0, description="When it happens")
    outage: Outage = Field(description="It is lost at one bus, whose clock goes into holdover")


class Grandmaster(Model):
    """A node with a clock of its own. Its name alone will do."""

    node: Name = Field(description="Where it is")
    offset: Seconds = Field(0.0, description="How far its time is ahead")

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"node": given} if isinstance(given, str | int) else given


class TimeSource(Federate):
    """A GPS or PTP time reference as it is received at each bus.

    PTP measures the round trip and takes half of it for each way. Half of any difference between
    the two ways therefore becomes a time error, which the clock cannot see. Over a `network`, its
    messages wait in the same queues as other traffic, and the clocks elect a grandmaster.
    """

    role = "timing"

    class Settings(Federate.Settings):
        kind: Literal["gps", "ptp"] = Field("gps", description="What the reference is")
        buses: list[Name] | None = Field(None, description="Where it is received; all if left out")
        rate: Hertz = Field(1.0, gt=0, description="Updates per second")
        jitter: Seconds = Field(
            50e-9, ge=0, description="Standard deviation of GPS time, or of each way's PTP delay"
        )
        path_delay: Seconds | None = Field(
            None, ge=0, description="PTP's mean one-way delay; 10 us if left out"
        )
        asymmetry: Seconds | None = Field(
            None, description="PTP's delay from the master minus the delay back; 0 if left out"
        )
        delay_rate: Hertz | None = Field(
            None, ge=1e-3, le=1e3, description="PTP's delay requests per second; 1 if left out"
        )
        delay_filter_length: int | None = Field(
            None, ge=1, le=1000, description="ptp4l takes the median of so many; 10 if left out"
        )
        grandmasters: OneOrMore[Grandmaster] | None = Field(
            None,
            min_length=1,
            description="Nodes of the network, best first; its centre if left out",
        )
        switches: Switches | None = Field(
            None, description="What the network's nodes are to PTP; transparent if left out"
        )
        outages: float = Field(
            0.0, ge=0, le=1000, description="Per bus and day; each lasts from 10 s to an hour"
        )
        events: list[SourceEvent] = Field([], description="Outages at stated times")

    settings: Settings
    network = Service("The network that carries PTP", optional=True)
    reference = Output(
        "`offset`: received minus true time. PTP adds the path `delay`, and a network the "
        "`grandmaster`, which is 0 for the first",
        truth=True,
    )

    def setup(self) -> None:
        grid, settings = self.context.grid, self.settings
        if grid is None:
            raise SettingError("", "a time source serves a grid's buses, and there is no grid.")
        targets = [
            find_target(grid, bus, f"buses[{i}]", "bus")
            for i, bus in enumerate(settings.buses or [])
        ]
        self._targets = list(dict.fromkeys(targets)) or grid.targets
        self._refuse_idle_settings()
        self._networked: NetworkedPtp | None = None
        quantities, jitter = [("offset", "s", 0.0)], settings.jitter
        if self.network:
            self._networked = self._join_network()
            quantities += [("delay", "s", 0.0), ("grandmaster", "", 0.0)]
        elif settings.kind == "ptp":
            delay = 10e-6 if settings.path_delay is None else settings.path_delay
            self._ways = delay + np.array([0.5, -0.5]) * (settings.asymmetry or 0.0)
            if self._ways.min() < 0:
                raise SettingError("asymmetry", "this cannot be more than twice `path_delay`.")
            quantities += [("delay", "s", delay)]
        if settings.kind == "ptp":
            jitter /= math.sqrt(2)
        meta = selected(grid.meta, "network", "nominal_hz")
        meta["jitter"] = jitter
        if settings.delay_rate:
            meta["delay_rate"] = settings.delay_rate
        if settings.delay_filter_length:
            meta["delay_filter_length"] = settings.delay_filter_length
        self.reference = Stream(channels(self._targets, quantities), settings.rate, meta)
        self._plan_outages()

    def step(self, network: Block | None = None) -> Block:
        self._logbook.write_until(self.window.end)
        received = self._received(network)
        if not (lost := self._outages.mask(received.time)).any():
            return received
        return received.with_values(received.values, missing=lost[:, self.reference.owners])

    def _plan_outages(self) -> None:
        spans = drawn_outages(self, self._targets, self.settings.outages, _OUTAGE)
        for position, event in enumerate(self.settings.events):
            with self.checking(f"events[{position}].outage"):
                spans.append(stated_outage(self.reference, event.at, event.outage, "receiver"))
        text = f"{self.settings.kind.upper()} is lost at {{}}"
        self._outages = Outages(spans, self._targets, "outage", text)
        self._logbook = Logbook(self, self._outages.entries)

    def _received(self, network: Block | None) -> Block:
        time, jitter = self.window.times(self.settings.rate), self.settings.jitter
        if not len(time):
            return self.reference.empty()
        if self._networked and network is not None:
            values, flags = self._networked.read(network, time, jitter)
            return self.reference.block(time, values, flags, missing=np.isnan(values))
        shape = (len(time), len(self._targets))
        if self.settings.kind == "gps":
            noise = self.random().standard_normal(shape) if jitter else np.zeros(shape)
            return self.reference.block(time, jitter * noise)
        delays = self._ways + jitter * self.random().standard_normal((*shape, 2))
        out, back = delays[..., 0], delays[..., 1]
        return self.reference.block(time, interleaved([(back - out) / 2, (out + back) / 2]))

    def _refuse_idle_settings(self) -> None:
        ptp, given = self.settings.kind == "ptp", self.settings.model_dump(exclude_none=True)
        if self.network and not ptp:
            raise SettingError("inputs.network", "only `kind: ptp` goes over a network.")
        for key in given:
            fixed, networked = (
                key in ("path_delay", "asymmetry"),
                key in ("grandmasters", "switches"),
            )
            if not ptp and (fixed or networked or key in ("delay_rate", "delay_filter_length")):
                raise SettingError(key, "only `kind: ptp` has this.")
            if fixed and self.network:
                raise SettingError(key, "over a network, its links give the delays.")
            if networked and not self.network:
                raise SettingError(key, "this needs a network, as in `inputs: {network: wan}`.")

    def _join_network(self) -> NetworkedPtp:
        settings, topology = self.settings, Topology.of(self.network)
        if settings.buses:
            for target in self._targets:
                topology.node(target, "buses")
        self._targets = [target for target in self._targets if target in topology.node_index]
        if not self._targets:
            raise SettingError("inputs.network", "none of its nodes is a bus of the grid.")
        grandmasters: dict[str, float] = {}
        for position, master in enumerate(settings.grandmasters or []):
            node = topology.node(master.node, f"grandmasters[{position}]")
            if node in grandmasters:
                raise SettingError(f"grandmasters[{position}]", f"{node} is listed twice.")
            grandmasters[node] = master.offset
        return NetworkedPtp(
            self,
            self._targets,
            grandmasters or {topology.centre: 0.0},
            settings.switches or "transparent",
            rate=settings.rate,
            delay_rate=settings.delay_rate or DELAY_RATE,
            filter_length=settings.delay_filter_length or DELAY_FILTER_LENGTH,
        )
