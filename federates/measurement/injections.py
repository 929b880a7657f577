"""The power that each bus injects, from the PMU that measures all of its currents."""

import numpy as np

from cosim import Block, Stream
from cosim.streams import Array
from federates.measurement.phasors import Terminals

LOAD_WANDER = 0.03  # share by which a load is taken to stray from its recent mean by itself


class Injections:
    """`names`, `loads` (pu) and `ratings` have an entry for each bus that is fully measured."""

    def __init__(self, frames: Stream, setting: str) -> None:
        self._terminals = terminals = Terminals(frames, setting)
        self.network = network = terminals.phasors.network
        count = len(network.buses)
        measured = np.bincount(terminals.buses, minlength=count)
        whole = (measured > 0) & (measured == np.bincount(network.ends.ravel(), minlength=count))
        self.buses = np.flatnonzero(whole)
        self.names = [network.buses[bus].name for bus in self.buses]
        # The terminals of each bus lie together in this order.
        kept = np.flatnonzero(whole[terminals.buses])
        self._order = kept[np.argsort(terminals.buses[kept], kind="stable")]
        self._starts = np.searchsorted(terminals.buses[self._order], self.buses)
        voltages = terminals.voltages[self._order[self._starts]]
        self._voltages = terminals.phasors.magnitude_columns[voltages]
        loads, ratings = np.zeros((2, count))
        for load in network.loads:
            loads[network.bus_index[load.bus]] += abs(load.p)
        for machine in network.generators:
            ratings[network.bus_index[machine.bus]] += machine.rating * machine.closed
        self.loads, self.ratings = loads[whole], ratings[whole]
        # Buses with a load or a generator whose power is not known.
        active = np.flatnonzero(~whole & (loads + ratings > 0))
        self.unmeasured = [network.buses[bus].name for bus in active]

    def read(self, frames: Block) -> tuple[Array, Array]:
        """Return each bus's active power into the network and its voltage, NaN where missing."""
        values = frames.usable
        flows = self._terminals.power(values).real[:, self._order]
        power = np.add.reduceat(flows, self._starts, axis=1)
        return power, np.where(np.isnan(power), np.nan, values[:, self._voltages])
