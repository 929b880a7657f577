"""What the breakers leave connected, and what of that the trusted measurements can see."""

import numpy as np

from grids.network.elements import Array, Network


def breaker_names(network: Network) -> list[str]:
    """Return what can be switched: the branches, then the generators."""
    return [b.name for b in network.branches] + [g.name for g in network.generators]


class Topology:
    """One state of a network's breakers, branches first and then generators: or the case's own.

    `islands` numbers each bus's island. A bus is `energised` if a generator feeds its island.
    """

    def __init__(self, network: Network, closed: Array | None = None) -> None:
        initial = [b.closed for b in network.branches] + [g.closed for g in network.generators]
        self.network = network
        self.closed = np.array(initial if closed is None else closed, dtype=bool)
        self.branches, self.generators = np.split(self.closed, [len(network.branches)])
        self.islands = self._islands(self.branches)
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
        parts = self._islands(self.branches & flows)
        seen = np.unique(parts[voltages & self.energised])
        return np.where(np.isin(parts, seen), np.searchsorted(seen, parts), -1)

    def hops(self, bus: int) -> Array:
        """Return the least number of closed branches between this bus and each other."""
        from scipy.sparse.csgraph import dijkstra

        graph = self.network.graph(self.branches)
        return np.asarray(dijkstra(graph, directed=False, indices=bus, unweighted=True))

    def _islands(self, closed: Array) -> Array:
        branches = zip(self.network.branches, closed, strict=True)
        return self.network.islands({branch.name for branch, on in branches if not on})
