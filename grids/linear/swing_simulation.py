"""Steps the structure-preserving model exactly, with switching between the steps."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from grids.linear.holds import zero_order_hold
from grids.linear.swing import Parameters, SwingModel
from grids.network import Array, Network
from grids.network.events import Switch
from grids.network.topology import Topology, breaker_names


class SwingSimulation:
    """A breaker moves at the start of the first step that ends after its time."""

    def __init__(
        self, network: Network, parameters: Parameters, step: float, switches: Iterable[Switch] = ()
    ) -> None:
        self._step, self._steps_taken = step, 0
        self._pending = deque(sorted(switches, key=lambda switch: switch.time))
        self._breakers = breaker_names(network)
        self._use(SwingModel(Topology(network), parameters))
        self._state = np.zeros(len(self.model.dynamics))

    def advance(self, demand: Array) -> tuple[Array, Array]:
        """Take a step per row of each bus's extra demand. Return the outputs and the breakers."""
        outputs = np.empty((len(demand), len(self.model.names)))
        closed = np.empty((len(demand), len(self._breakers)))
        for row, extra in enumerate(demand):
            self._steps_taken += 1
            while self._pending and self._pending[0].time < self._steps_taken * self._step - 1e-9:
                self._switch(self._pending.popleft())
            forcing = self._inputs @ (extra + self.model.imbalance)
            self._state = self._transition @ self._state + forcing
            outputs[row], closed[row] = self.now()
        return outputs, closed

    def now(self) -> tuple[Array, Array]:
        """Return the outputs and the breakers. A dead bus has no power, and a frequency of NaN."""
        values = self.model.outputs @ self._state + self.model.offset
        return np.where(self._live, values, self._dead), self.model.topology.closed

    def _switch(self, switch: Switch) -> None:
        old = self.model
        closed = old.topology.closed.copy()
        closed[self._breakers.index(switch.name)] = switch.closed
        self._use(SwingModel(Topology(old.topology.network, closed), old.parameters))
        self._state = self.model.carried_from(old) @ self._state

    def _use(self, model: SwingModel) -> None:
        self.model = model
        self._transition, self._inputs = zero_order_hold(model.dynamics, model.demand, self._step)
        self._live = model.topology.energised[model.output_buses]
        self._dead = np.where(model.quantities == "freq", np.nan, 0.0)
