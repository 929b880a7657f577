"""What the loads and generators are expected to do, before any power is measured."""

import math

import numpy as np

from cosim.streams import Array
from federates.estimation.network.flows import Expected, case_power
from federates.estimation.observer import expected_loads
from grids.linear.swing import SwingModel, bus_loads

_EMPTY_SHARE = 0.1  # a bus with nothing at it has this share of the mean load's spread
_LOSSES = 0.02  # share of a turbine's power that may be lost in its machine
_TURBINE_MEMORY = 1.0  # s over which a turbine's power is averaged from its swing equation


class Expectations:
    """Each load keeps to its plan, and each generator to its plan, its governor and its inertia.

    `planned` is always the change from the case of each bus's demand, and then of each set-point.
    """

    def __init__(self, model: SwingModel, step: float, load_spread: float) -> None:
        self._network = network = model.topology.network
        self._step, self._load_spread, self._initial = step, load_spread, model.topology.generators
        self._case, self._loads = case_power(network), bus_loads(network)
        self.load_spread, mean = expected_loads(network, load_spread)
        self._least_spread = _EMPTY_SHARE * load_spread * mean
        self._reactive = np.zeros(len(network.buses))
        np.add.at(
            self._reactive,
            [network.bus_index[load.bus] for load in network.loads],
            [load.q for load in network.loads],
        )
        self.switch(model)
        self.restart()

    def restart(self) -> None:
        # Changes of the valves and turbines that the frequency explains, and the rest.
        self._valve, self._turbine, self._rest = np.zeros((3, len(self._model.plant_buses)))

    def switch(self, model: SwingModel) -> None:
        self._model, network, running = model, self._network, model.topology.generators
        buses = np.array([network.bus_index[g.bus] for g in network.generators], dtype=np.intp)
        output, rating = np.reshape([(g.p, g.rating) for g in network.generators], (-1, 2)).T
        lost, before, now = (
            np.bincount(buses, part, len(network.buses))
            for part in (output * self._initial - output * running, self._initial, rating * running)
        )
        self._power = self._case - lost
        stopped = (before > 0) & (now == 0)
        self._power[stopped] = self._power.real[stopped] - 1j * self._reactive[stopped]
        # A generator's set-point is expected to move by half of a load's share.
        self.spread = np.sqrt(
            self.load_spread**2 + (self._load_spread / 2 * now) ** 2 + self._least_spread**2
        )

    def planned(self, planned: Array) -> Expected:
        power = self._power - planned[: len(self._power)]
        power[self._model.plant_buses] += planned[len(self._power) :]
        return Expected(power, self.spread)

    def response(self, frequency: Array, rate: Array) -> Array:
        """Advance the governors by a sample, and return what the machines add at each bus."""
        model, hertz = self._model, self._network.nominal_hz
        parameters, plants = model.parameters, model.plant_buses
        asked = -model.capacity / parameters.droop * frequency[plants] / hertz
        self._valve += self._share(parameters.governor_time) * (asked - self._valve)
        self._turbine += self._share(parameters.turbine_time) * (self._valve - self._turbine)
        added = np.zeros(len(frequency))
        added[model.machine_buses] -= model.inertia * rate[model.machine_buses] / hertz
        added[plants] += self._turbine
        self._added = added
        return added

    def turbines(self, power: Array, variance: Array, planned: Array) -> tuple[Array, Array]:
        """From the buses' power, return each plant's `pm`, then its `valve`, and the variances."""
        model, plants = self._model, self._model.plant_buses
        unexplained = (power - self.planned(planned).power.real - self._added)[plants]
        # A load at the same bus may have caused it.
        own = 1 - (self.load_spread / self.spread)[plants] ** 2
        self._rest += self._share(_TURBINE_MEMORY) * (own * unexplained - self._rest)
        made = model.offset[2 * len(power) :][: len(plants)] + planned[len(power) :] + self._rest
        doubt = variance[plants] + own * self.load_spread[plants] ** 2
        doubt += (unexplained - self._rest) ** 2 + (self._turbine / 2) ** 2 + (_LOSSES * made) ** 2
        running = np.tile(model.capacity > 0, 2)
        values = np.append(made + self._turbine, made + self._valve)
        return running * values, running * np.append(doubt, doubt + self._valve**2)

    def _share(self, time: float) -> float:
        return -math.expm1(-self._step / time)
