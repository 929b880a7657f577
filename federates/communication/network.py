"""The federate that simulates a communication network."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cosim import Block, Federate, Inputs, Output, SettingError, Stream
from cosim.errors import UpstreamError, suggest
from cosim.federate import Role, state_of
from cosim.meta import Meta
from federates.communication.interference import Interference, interference_of
from federates.communication.monitor import monitor_channels, monitor_charts
from federates.communication.settings import NetworkSettings, build
from federates.communication.simulator import TrafficSimulator
from federates.communication.sources import PoissonLoad
from federates.communication.traffic import PACKET_CHANNELS, flows_of
from federates.logbook import Logbook

if TYPE_CHECKING:
    from cosim.charts import Chart
    from cosim.results import Run

# Well above real use, so that a slip of a unit is refused before it fills a machine.
MOST_PACKETS, MOST_PACKETS_A_SECOND = 1_000_000_000, 2_000_000


class CommunicationNetwork(Federate):
    """Routers, links and queues, shared by every federate that has it as its input `network`.

    A `link` sends its stream over it, and a `time-source` its PTP messages. Packets take the route
    of least delay. With no `links`, each bus has a router, and these are joined along the power
    lines and by a few trunks to `core`, which serves `centre` and `office`. `rate`, `delay`,
    `queue`, `loss` and `load` hold for every link that has none of its own.
    """

    role = Role.COMMUNICATION

    Settings = NetworkSettings
    settings: NetworkSettings
    commands = Inputs("Attackers' floods, cuts and routers", optional=True, group="commands")
    network = Output("Each packet's fate, for the federates that send", truth=True)
    monitor = Output("`utilisation`, `packets`, `loss`, `queue`, `wait` and `up` of each link")

    def setup(self) -> None:
        settings, problems = self.settings, state_of(self).problems
        topology, self._background = build(self, settings)
        if problems:
            raise problems[0]
        self._topology, spells = topology, []
        for position, given in enumerate(settings.background):
            with self.checking(f"background[{position}]"):
                path = topology.node(given.source, "source"), topology.node(given.target, "target")
                key, high = f"background {position}", given.priority == "high"
                load = PoissonLoad(key, path, given.rate, given.size, high, start=given.start)
                end = given.start + (given.duration or np.inf)
                self._background.append(replace(load, end=end))
                if given.duration:
                    text = f"traffic from {path[0]} to {path[1]} swells"
                    spell = {"time": given.start, "until": end, "target": path[1], "text": text}
                    spells.append(spell | {"action": "congestion", "cause": "event"})
        self._logbook = Logbook(self, spells)
        self._attacks: list[Interference] = []
        for attack in (one for stream in self.commands for one in interference_of(stream)):
            try:
                self._attacks.append(attack.placed(topology))
            except SettingError as error:
                problems.append(_at_attack(attack, error.setting, error.message))
        layout, attacks = topology.to_json(), [attack.to_json() for attack in self._attacks]
        meta: Meta = {"topology": layout, "interference": attacks, "requests": {}}
        self.network = Stream(PACKET_CHANNELS, None, meta)
        self.monitor = Stream(
            monitor_channels(topology), settings.monitor_rate, {"topology": layout}
        )

    def connect(self) -> None:
        self._flows = flows_of(self.network)
        senders = self.network.meta["requests"]
        for name in (name for name in self.settings.priority if name not in senders):
            message = f'"{name}" sends nothing over this network.{suggest(name, senders)}'
            raise SettingError("priority", message)
        self._check_amount()

    def start(self) -> None:
        begun = [attack for attack in self._attacks if attack.start <= self.context.duration]
        floods = [load for attack in begun for load in _floods(attack)]
        self.summary["floods"] = [
            {"start": attack.start, "end": min(attack.end, self.context.duration), "route": route}
            for attack in begun
            for source in (attack.sources if attack.action == "flood" else ())
            for node, route in self._topology.routes(source).items()
            if node in attack.nodes
        ]
        self._simulator = TrafficSimulator(
            self._topology,
            self._flows,
            [*self._background, *floods],
            self._attacks,
            favoured=self.settings.priority,
            monitor_rate=self.settings.monitor_rate,
            key=f"{self.context.seed}/{self.name}",
        )
        announce = self.context.announce
        if cause := self._simulator.engine.loop.load(lambda: announce("Compiling the network")):
            self.notes.append(f"it runs slowly, because it could not be compiled: {cause}")

    def step(self, commands: list[Block]) -> dict[str, Block]:
        self._logbook.write_until(self.window.end)
        packets, samples = self._simulator.advance(self.window.end)
        blocks = {}
        if len(packets):
            rounds, sent, fates = packets[:, 0], packets[:, 1], packets[:, 2:]
            blocks["network"] = self.network.block(sent, fates, delivered=rounds)
        if samples:
            times, rows = zip(*samples, strict=True)
            blocks["monitor"] = self.monitor.block(times, np.array(rows))
        return blocks

    def _check_amount(self) -> None:
        """Refuse more packets than a run could get through, and blame what sends the most."""
        duration = self.context.duration
        # The packets a second of each sender, for how long it sends them, and its attack if any.
        senders: list[tuple[float, float, Interference | None]] = [
            (sum(flow.rate * len(flow.paths) for _, flow in self._flows), duration, None),
            (sum(load.packet_rate for load in self._background), duration, None),
        ]
        for attack in self._attacks:
            if (span := min(attack.end, duration) - attack.start) >= 0:
                senders.append((sum(load.packet_rate for load in _floods(attack)), span, attack))
        for counts, limit, unit in (
            ([rate for rate, _, _ in senders], MOST_PACKETS_A_SECOND, "a second"),
            ([rate * span for rate, span, _ in senders], MOST_PACKETS, "in all"),
        ):
            if sum(counts) > limit:
                message = (
                    f"the network would carry {sum(counts):,.0f} packets {unit}, and a run can "
                    f"simulate {limit:,}. Send less traffic, or larger packets."
                )
                most = counts.index(max(counts))
                if flood := senders[most][2]:
                    raise _at_attack(flood, "rate", message)
                setting = "background" if self.settings.background else "load"
                raise SettingError(setting if most else "", message)

    @classmethod
    def charts(cls, run: "Run", name: str) -> list["Chart"]:
        return monitor_charts(run, f"{name}.monitor")


def _at_attack(attack: Interference, setting: str, message: str) -> UpstreamError:
    return UpstreamError(attack.attacker, f"attacks[{attack.position}].{setting}", message)


def _floods(attack: Interference) -> list[PoissonLoad]:
    """Share a flood's rate equally among its sources and targets."""
    if attack.action != "flood":
        return []
    paths = [(source, target) for source in attack.sources for target in attack.nodes]
    rate, size, high = (attack.details[key] for key in ("rate", "size", "high"))
    key, span = attack.key, {"start": attack.start, "end": attack.end}
    return [
        PoissonLoad(f"{key} {path}", path, rate / len(paths), size, high, direct=False, **span)
        for path in paths
    ]
