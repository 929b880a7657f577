"""What the breakers leave connected, and what of that the trusted measurements can see."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from grids.network.elements import Array, Network


def breaker_names(network: Network) -> list[str]:
    """Return what can be switched: the branches, then the generators."""
    return [b.name for b in network.branches] + [g.name for g in network.generators]


class Topology:
    """One state of a network's breakers, in the order of `breaker_names`: by default, the case's.

    `islands` numbers each bus's island. A bus is `energised` if a generator feeds its island.
    """

    def __init__(self, network: Network, closed: Array | None = None) -> None:
        initial = [b.closed for b in network.branches] + [g.closed for g in network.generators]
        self.network = network
        self.closed = np.array(initial if closed is None else closed, dtype=bool)
        self.branches, self.generators = np.split(self.closed, [len(network.branches)])
        self.islands = self._numbered(self._parts(self.branches))
        sources = np.array([network.bus_index[g.bus] for g in network.generators], dtype=np.intp)
        self.energised = np.isin(self.islands, self.islands[sources[self.generators]])

    def observable(self, trusted: Array) -> Array:
        """Return the buses that an observer can follow, given those with a trusted measurement.

        The swing equations tie all buses of an island together, so one measurement reveals
        something of each. How much is a matter of degree, which the observer's variance gives.
        """
        return np.isin(self.islands, self.islands[trusted]) & self.energised

    def observable_islands(self, voltages: Array, flows: Array) -> Array:
        """Number the groups of buses whose voltages one snapshot determines. Other buses get -1.

        `voltages` marks the buses with a trusted magnitude, and `flows` the branches with a trusted
        P and Q at either end. A group is joined by such branches and holds such a bus.
        """
        parts = self._parts(self.branches & flows)
        seen = voltages & self.energised
        return self._numbered(part for part in parts if seen[list(part)].any())

    def hops(self, bus: int) -> Array:
        """Return the least number of closed branches between this bus and each other."""
        import networkx as nx

        lengths = nx.single_source_shortest_path_length(self._graph(self.branches), bus)
        return np.array([lengths.get(other, np.inf) for other in range(len(self.islands))])

    def _graph(self, branches: Array) -> Any:
        import networkx as nx

        graph = nx.empty_graph(len(self.network.buses))
        graph.add_edges_from(self.network.ends[:, branches].T.tolist())
        return graph

    def _parts(self, branches: Array) -> list[set[int]]:
        import networkx as nx

        return list(nx.connected_components(self._graph(branches)))

    def _numbered(self, parts: Iterable[set[int]]) -> Array:
        numbers = np.full(len(self.network.buses), -1)
        for number, part in enumerate(parts):
            numbers[list(part)] = number
        return numbers
