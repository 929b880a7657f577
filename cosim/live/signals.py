"""Finds the streams that a page shows, and pairs each reported channel with its true one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cosim.federate import Role
from cosim.scenario.plan import Plan
from cosim.streams import Channel

_FIRST = (
    "va",
    "freq",
    "vm",
    "p",
    "im",
    "utilisation",
    "queue",
)  # the quantities that are listed first, in this order

# A stream's name and one of its columns.
Column = tuple[str, int]


@dataclass(frozen=True)
class Signal:
    channel: Channel
    true: Column | None
    reported: Column | None
    # Where the grid has no such channel, what the instrument sent stands in for the truth.
    sent: Column | None = None


class Signals:
    """What is reported is the last stage of a measurement, or of anything that is intercepted."""

    def __init__(self, plan: Plan) -> None:
        self._plan, graph = plan, plan.graph
        self.network: Mapping[str, Any] | None = next(
            (s.meta["network"] for s in plan.streams.values() if "network" in s.meta), None
        )
        branches = self.network["branches"] if self.network else []
        self._from_bus = {branch["name"]: branch["from_bus"] for branch in branches}
        self.detectors = [
            name
            for name, federate in plan.federates.items()
            if federate.role == Role.DETECTION and f"{name}.scores" in plan.streams
        ]
        roles = {f"{n}.{out}": f.role for n, f in plan.federates.items() for out in f.outputs}
        grid = [name for name, role in roles.items() if role == Role.GRID]
        self.flows = next((s for s in grid if len(plan.streams[s].find("p_from"))), None)
        self.breakers = next((s for s in grid if s.endswith(".breakers")), "")
        self.monitor = next(
            (s for s in roles if s.endswith(".monitor") and "topology" in plan.streams[s].meta), ""
        )
        self.topology: Mapping[str, Any] | None = (
            plan.streams[self.monitor].meta["topology"] if self.monitor else None
        )
        self.grid = grid
        true = [*grid, *filter(graph.is_truth, roles), *filter(None, [self.monitor])]
        self._true = list(dict.fromkeys(true))
        # For each reported stream, what it was before its interceptors.
        self._reported = {
            graph.stages(name)[-1]: name
            for name in sorted(roles, key=lambda name: roles[name] != "measurement")
            if graph.stages(name)[1:] or (roles[name] == "measurement" and name not in self._true)
        }
        self.streams = {*self._true, *self._reported, *self._reported.values()}

    def parts(self) -> list[str]:
        """Return the buses, branches, machines, areas, links and routers that have a signal."""
        streams = (self._plan.streams[name] for name in [*self._true, *self._reported])
        links = self.topology["links"] if self.topology else []
        nodes = (node for link in links for node in link["ends"])
        return list(dict.fromkeys([*(t for stream in streams for t in stream.targets), *nodes]))

    def at(self, part: str) -> dict[str, Signal]:
        """Return the signals of a part by their labels, those that are reported first."""
        found, streams = {}, self._plan.streams
        for name, original in self._reported.items():
            for column, channel in enumerate(streams[name].channels):
                if part in channel.name.split(".")[:-1]:
                    true = self._truth(channel.name, original)
                    sent = None if true or original == name else (original, column)
                    label = f"{channel.name} in {original}"
                    found[label] = Signal(channel, true, (name, column), sent)
        paired = {signal.true for signal in found.values()}
        for name in self._true:
            for column, channel in enumerate(streams[name].channels):
                arrives = name == self.monitor and channel.name.split(".")[1] == f"to_{part}"
                if (arrives or channel.target == part) and (name, column) not in paired:
                    found[f"{channel.name} in {name}"] = Signal(channel, (name, column), None)
        return dict(sorted(found.items(), key=lambda pair: _rank(pair[1])))

    def reference(self, signal: Signal) -> tuple[str, Column] | None:
        """Return another bus and its true angle, since angles drift off nominal frequency."""
        if signal.channel.quantity.partition("_")[0] in ("va", "ia", "delta"):
            for name in self._true:
                stream = self._plan.streams[name]
                for column in stream.find("va"):
                    if (bus := stream.channels[column].target) != signal.channel.target:
                        return bus, (name, int(column))
        return None

    def rating(self, channel: Channel) -> float | None:
        """Return the rating in pu of the branch that a channel is about, if it is about one."""
        branches = self.network["branches"] if self.network else []
        return next((b["rating"] for b in branches if b["name"] in channel.name.split(".")), None)

    def _truth(self, channel: str, original: str) -> Column | None:
        names = [channel]
        bus, *rest = channel.split(".")
        if len(rest) == 2 and rest[0] in self._from_bus:
            names.append(
                f"{rest[0]}.{rest[1]}_{'from' if self._from_bus[rest[0]] == bus else 'to'}"
            )
        # A clock and its reference both have an `offset`, so a true stream is its own truth.
        for source in [original] if original in self._true else self._true:
            stream = self._plan.streams[source]
            for name in filter(stream.__contains__, names):
                return source, int(stream.index([name])[0])
        return None


def _rank(signal: Signal) -> tuple[bool, int, int]:
    quantity = signal.channel.quantity.partition("_")[0]
    place = _FIRST.index(quantity) if quantity in _FIRST else len(_FIRST)
    return signal.reported is None, signal.channel.name.count("."), place
