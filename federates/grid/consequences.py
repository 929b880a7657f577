"""What has become of a grid's load and branches, as a few figures for the whole system."""

import numpy as np

from cosim import Block, Channel, Stream
from cosim.streams import Array
from grids.network import Network
from grids.network.ratings import ratings
from grids.network.topology import Topology

_UNITS = {"lost": "MW", "unserved": "MWh", "loading": "", "overloaded": "s", "trips": ""}


class Consequences:
    """Describes and fills the stream. `unserved`, `overloaded` and `trips` are running totals."""

    def __init__(self, network: Network, rate: float) -> None:
        self.stream = Stream([Channel(f"system.{q}", unit) for q, unit in _UNITS.items()], rate)
        self._base, self._interval = network.base_mva, 1 / rate
        self._ratings = np.repeat(ratings(network), 2)
        self._closed, self._totals = Topology(network).closed.astype(float), np.zeros(3)

    def block(self, lost: Array, currents: Array, breakers: Block) -> Block:
        """`lost` is in pu, and `currents` has a column for each end of each branch."""
        loading = (currents / self._ratings).max(axis=1, initial=0.0)
        states = np.vstack([self._closed, breakers.values])
        elapsed = self._interval * (breakers.time > 0)
        steps = [self._base * lost * elapsed / 3600, (loading > 1) * elapsed]
        steps.append((states[1:] < states[:-1]).sum(axis=1))
        totals = np.column_stack([self._totals, steps]).cumsum(axis=1)[:, 1:]
        self._closed, self._totals = states[-1], totals[:, -1]
        table = np.column_stack([self._base * lost, totals[0], loading, *totals[1:]])
        return self.stream.block(breakers.time, table)
