"""What a free search may do in a scenario: the channels, lengths of run and real events."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from cosim.errors import KeyPath, suggest
from cosim.federate import Role
from cosim.scenario.plan import Plan
from cosim.search.file import Waveforms
from cosim.streams import Channel, Stream

LONG_RUN = 6  # times the scenario's duration
_EVENT_AT = 0.4  # of the shortest run, which leaves time before it and after it
# A clearly false reading, by quantity or else by unit. Sizes are drawn in decades around it.
_TYPICAL = {"vm": 0.05, "Hz": 0.05, "Hz/s": 0.1, "rad": 0.1, "s": 1e-4, "s/s": 1e-6}

Complain = Callable[[KeyPath, str], None]


@dataclass(frozen=True)
class Handle:
    """The channels of one quantity at one meter."""

    stream: str
    meter: str
    quantity: str
    unit: str
    parts: tuple[str, ...]

    @property
    def typical(self) -> float:
        return _TYPICAL.get(self.quantity) or _TYPICAL.get(self.unit, 1.0)


def attacker_of(stream: str) -> str:
    return "waveform-" + stream.replace(".", "-")


class Surface:
    """The attack surface of a scenario whose own attackers are switched off."""

    def __init__(self, plan: Plan, keys: Waveforms, seed: int, complain: Complain) -> None:
        self.streams = self._streams(plan, keys.streams, complain)
        everyone = list(dict.fromkeys(t for one in self.streams.values() for t in one.targets))
        self.meters = _chosen(everyone, keys.targets, complain)
        self.handles = [h for name in self.streams for h in self._handles(name, set(self.meters))]
        duration = plan.header.duration
        self.durations = sorted(keys.durations or [duration, LONG_RUN * duration])
        self.grid = next(iter(plan.with_role(Role.GRID)), "")
        metas = (s.meta for name, s in plan.streams.items() if name.startswith(f"{self.grid}."))
        network: Any = next((meta["network"] for meta in metas if "network" in meta), {})
        self.neighbours: dict[str, list[str]] = {meter: [] for meter in self.meters}
        for branch in network.get("branches", ()):
            for one, other in itertools.permutations((branch["from_bus"], branch["to_bus"])):
                if one in self.neighbours and other in self.neighbours:
                    self.neighbours[one].append(other)
        self.event_time = round(_EVENT_AT * self.durations[0], 1)
        # Each is a whole list of events: the scenario's own, and then those with one more.
        self.events: list[list[Any]] = []
        grid = plan.scenario.resolved()["federates"].get(self.grid, {})
        if network and "events" in grid and keys.events:
            random = np.random.default_rng([seed, 0])
            drawn = _events(network, grid["use"] == "andes", random, keys.events)
            more = [[{"at": self.event_time} | event] for event in drawn]
            self.events = [grid["events"] + added for added in ([], *more)]

    def _streams(
        self, plan: Plan, wanted: Sequence[str] | None, complain: Complain
    ) -> dict[str, Stream]:
        nodes, grids = plan.graph.nodes, set(plan.with_role(Role.GRID))
        read = {stream for node in nodes.values() for stream in node.sources(feedback=False)}
        known = {
            name: stream
            for name, stream in plan.streams.items()
            if (writer := name.partition(".")[0]) in nodes
            and writer not in grids
            and stream
            and not nodes[writer].spliced
            # A clock's offset is no message, but the signal that it is steered by is one.
            and not (plan.graph.is_truth(name) and any(nodes[writer].wires.values()))
        }
        for position, name in enumerate(wanted or ()):
            if name not in known:
                message = f'there is no stream "{name}" to attack.{suggest(name, known)}'
                complain(("waveform", "streams", position), message)
        if wanted:
            return {name: known[name] for name in wanted if name in known}
        at_substations = set(plan.with_role(Role.TIMING)) | {
            name
            for name in plan.with_role(Role.MEASUREMENT)
            if grids.intersection(nodes[name].writers(feedback=False))
        }
        found = {
            n: s for n, s in known.items() if n.partition(".")[0] in at_substations and n in read
        }
        if not found:
            message = "this scenario has no instrument that anything reads. Name its `streams`."
            complain(("waveform",), message)
        return found

    def _handles(self, name: str, meters: set[str]) -> list[Handle]:
        groups: dict[tuple[str, str, str], list[Channel]] = {}
        for channel in self.streams[name].channels:
            if channel.target in meters:
                groups.setdefault((channel.target, channel.quantity, channel.unit), []).append(
                    channel
                )
        return [
            Handle(name, *key, tuple(channel.name.partition(".")[2] for channel in channels))
            for key, channels in groups.items()
        ]


def _chosen(known: list[str], wanted: Sequence[int | str] | None, complain: Complain) -> list[str]:
    chosen: set[str] = set()
    for position, written in enumerate(map(str, wanted or ())):
        found = [name for name in known if fnmatchcase(name, written) or name == f"bus{written}"]
        if not found:
            message = f'there is no meter "{written}".{suggest(written, known)}'
            complain(("waveform", "targets", position), message)
        chosen.update(found)
    return [name for name in known if name in chosen or not wanted]


def _events(
    network: Any, has_faults: bool, random: np.random.Generator, count: int
) -> list[dict[str, Any]]:
    """Draw harmless events, each kind in turn. No line that splits the grid is tripped."""
    import networkx as nx

    closed = [branch for branch in network["branches"] if branch["closed"]]
    graph = nx.MultiGraph((branch["from_bus"], branch["to_bus"]) for branch in closed)
    bridges = set(map(frozenset, nx.bridges(graph)))
    lines = [b for b in closed if frozenset((b["from_bus"], b["to_bus"])) not in bridges]
    units = [unit for unit in network["generators"] if unit["closed"] and unit["p"] > 0]
    kinds: list[list[dict[str, Any]]] = [
        [{"trip": {"generator": unit["name"]}} for unit in units if len(units) > 1],
        [{"trip": {"line": line["name"]}} for line in lines],
        [
            {"load": {"bus": load["bus"], "change": "30%"}}
            for load in network["loads"]
            if load["p"] > 0
        ],
        [{"fault": {"bus": line["from_bus"], "reactance": 0.05}} for line in lines if has_faults],
    ]
    shuffled = ([kind[i] for i in random.permutation(len(kind))] for kind in kinds)
    in_turn = (one for row in itertools.zip_longest(*shuffled) for one in row if one)
    return list(itertools.islice(in_turn, count))
