"""The paper's test: 68 states of RTS-24, and a load step at bus 3. It gives no parameters."""

from dataclasses import replace

import numpy as np

from cosim.streams import Array
from federates.estimation.accuracy import overall, relative_errors
from federates.estimation.clusters import LOAD_MEMORY, Clusters, output_gramian
from grids.cases.bundled.rts24 import POWER_FACTOR
from grids.cases.loading import Case, load_case
from grids.linear.swing import Parameters, SwingModel, bus_loads
from grids.linear.swing_simulation import SwingSimulation
from grids.network.topology import Topology

RATE = 30.0
PAPER_COUNT = 21  # the clusters of its figures


class PaperSystem:
    """Every unit has H = 4 s on its size in MW, and the condenser is left out."""

    def __init__(self) -> None:
        case = load_case(Case("rts24")).network
        units = [
            replace(g, rating=POWER_FACTOR * g.rating, inertia=8 * POWER_FACTOR * g.rating)
            for g in case.generators
            if g.p > 1e-6
        ]
        self.network = replace(case, generators=units)
        self.model = SwingModel(Topology(self.network), Parameters())
        self.loaded = (bus_loads(self.network) > 0).astype(float)
        self.time = np.arange(1, 250 * RATE + 1) / RATE
        self.step = np.zeros((len(self.time), len(self.loaded)))
        self.step[(self.time > 20) & (self.time <= 200), self.network.bus_index["bus3"]] = 0.1
        self.step_response = self.response(self.step)
        self.everything = np.ones(len(self.model.names), dtype=bool)

    def response(self, demand: Array) -> Array:
        """Return the states' changes from the power flow."""
        simulation = SwingSimulation(self.network, self.model.parameters, 1 / RATE)
        return np.asarray(simulation.advance(demand)[0] - self.model.offset)

    def clusters(self, memory: float = LOAD_MEMORY) -> Clusters:
        """Return the tree for independent loads of one size, which wander with this memory."""
        gramian = output_gramian(self.model, self.loaded, memory)
        return Clusters(gramian, np.zeros(len(gramian)))

    def error(self, estimate: Array, truth: Array) -> float:
        return overall(list(relative_errors(estimate, truth, self.model.quantities).values()))
