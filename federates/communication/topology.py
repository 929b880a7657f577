"""The nodes and links of a communication network, as a stream's description has them."""

import hashlib
from collections.abc import Container
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from cosim import SettingError, Stream
from cosim.errors import suggest
from grids.network import bus_name

NANOSECONDS = 1_000_000_000  # in a second; the network counts time in whole ones


def node_name(written: str) -> str:
    """Return the name of the node that is meant: a bare number is a bus."""
    return bus_name(written) if written.isdecimal() else written


def link_name(one: str, other: str) -> str:
    """Return the name of the link between two nodes, whichever is given first."""
    return "-".join(sorted((one, other)))


@dataclass(frozen=True)
class Line:
    """A two-way link. Each way has the rate in b/s, the delay in s, and queues of its own."""

    ends: tuple[str, str]
    rate: float
    delay: float
    queue: int
    loss: float = 0.0

    @property
    def name(self) -> str:
        return link_name(*self.ends)


@dataclass(frozen=True)
class Topology:
    """Every node is a router. Link i sends through port 2i from its first end, and 2i + 1 back."""

    centre: str
    links: list[Line]
    recovery: float = 0.0  # s from a change of a link to the change of the routes
    headers: int = 0  # bytes that each packet has beside its payload

    @classmethod
    def of(cls, stream: Stream) -> "Topology":
        """Return the topology that a network's stream describes."""
        if "topology" not in stream.meta:
            raise SettingError("inputs.network", "name a federate with `use: network` here.")
        data = dict(stream.meta["topology"])
        links = [Line(**link | {"ends": tuple(link["ends"])}) for link in data.pop("links")]
        return cls(links=links, **data)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @cached_property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys(end for link in self.links for end in link.ends))

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node: position for position, node in enumerate(self.nodes)}

    @cached_property
    def ports(self) -> dict[tuple[str, str], int]:
        """The port that sends from one node to its neighbour."""
        ways = (way for link in self.links for way in (link.ends, (link.ends[1], link.ends[0])))
        return {way: port for port, way in enumerate(ways)}

    def node(self, written: str, setting: str) -> str:
        """Return the node that a setting names, or raise a `SettingError`."""
        name = node_name(written)
        if name not in self.node_index:
            hint = suggest(name, self.nodes)
            raise SettingError(setting, f'the network has no node "{name}".{hint}')
        return name

    def link(self, one: str, other: str, setting: str) -> int:
        """Return the position of the link between two nodes, or raise a `SettingError`."""
        one, other = self.node(one, setting), self.node(other, setting)
        if (one, other) not in self.ports:
            neighbours = ", ".join([far for near, far in self.ports if near == one][:12])
            raise SettingError(
                setting, f"no link joins {one} and {other}. {one} has: {neighbours}."
            )
        return self.ports[one, other] // 2

    def routes(self, source: str) -> dict[str, list[str]]:
        """Return the nodes on the way to each node that can be reached, with every link up."""
        import networkx as nx

        return dict(nx.single_source_dijkstra_path(self.graph(), source))

    def graph(self, without: Container[int] = ()) -> Any:
        """Return a networkx graph whose edges have their position as `link`, and a `weight`.

        The weight ranks routes by delay, then by hops, and then by a hash of the links' names. So
        the shortest route is unique, and the same both ways.
        """
        import networkx as nx

        graph = nx.Graph()
        graph.add_nodes_from(self.nodes)
        for position, link in enumerate(self.links):
            if position not in without:
                tie_break = int.from_bytes(hashlib.sha256(link.name.encode()).digest()[:5], "big")
                weight = (round(link.delay * NANOSECONDS) << 80) + (1 << 60) + tie_break
                graph.add_edge(*link.ends, link=position, weight=weight)
        return graph
