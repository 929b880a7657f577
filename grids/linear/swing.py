"""The linear structure-preserving model of Jevtić and Ilić, for any network and breaker state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grids.network import Array, Generator, Network
from grids.network.topology import Topology

# The model's outputs, and their units.
QUANTITIES = {"freq": "Hz", "p": "pu", "pm": "pu", "valve": "pu"}
_ASSUMED_INERTIA = 8.0  # 2H in seconds, for a network that describes no machine
_LEAST_LOAD = 0.1  # pu; a bus with less has the inertia and damping of this much


@dataclass(frozen=True)
class Parameters:
    """Per-unit values are on a machine's rating, or on a bus's load."""

    droop: float = 0.05
    damping: float = 2.0
    turbine_time: float = 0.5
    governor_time: float = 0.2
    load_inertia: float = 1.0  # 2H in seconds
    # Between a rotor and its bus. With none, as in the paper, the rotor is the bus.
    reactance: float = 0.0


def is_governed(generator: Generator, network: Network) -> bool:
    """Whether it has a turbine. A condenser has none, nor has a converter among machines."""
    machine = generator.inertia > 0 or not any(other.inertia for other in network.generators)
    return machine and generator.p > 1e-6


def bus_loads(network: Network) -> Array:
    """Return the active power that each bus's loads draw."""
    buses = [network.bus_index[load.bus] for load in network.loads]
    return _totals(buses, [load.p for load in network.loads], len(network.buses))


def injections(network: Network, closed: Array) -> Array:
    """Return the power from each bus into the closed branches, at the power flow's voltages."""
    voltage = np.array([bus.vm * np.exp(1j * bus.va) for bus in network.buses])
    flows = (voltage[network.ends] * np.conj(network.currents(voltage, closed))).real
    return _totals(network.ends.ravel(), flows.ravel(), len(voltage))


class SwingModel:
    """dx/dt = A x + B (extra demand + `imbalance`) + G set-points, and y = C x + `offset`.

    A is `dynamics`, B `demand`, G `setpoints` and C `outputs`. The state is the change from the
    power flow of each node's frequency (Hz) and injection, then of the turbine power and valve
    position at each generating bus. The nodes are the buses, then any rotors behind a reactance.
    States and outputs are the same for every topology; those of a dead island only decay.

    The matrices are dense, and are built when they are first used.
    """

    def __init__(self, topology: Topology, parameters: Parameters) -> None:
        self.topology, self.parameters = topology, parameters
        network = topology.network
        buses = len(network.buses)
        self._place_machines()
        nodes, plants = len(self._islands), len(self.plant_buses)
        sizes = np.cumsum([nodes, nodes, plants])
        self._freq, self._power, self._turbine, self._valve = np.split(
            np.arange(2 * nodes + 2 * plants), sizes
        )
        self.is_frequency = np.arange(2 * nodes + 2 * plants) < nodes

        self.output_buses = np.concatenate([np.arange(buses)] * 2 + [self.plant_buses] * 2)
        self.quantities = np.repeat(list(QUANTITIES), [buses, buses, plants, plants])
        self.names = [
            f"{network.buses[bus].name}.{quantity}"
            for bus, quantity in zip(self.output_buses, self.quantities, strict=True)
        ]

        # An open branch no longer carries its power-flow share, and the machines feel the lack.
        initial = Topology(network)
        now, before = (injections(network, state.branches) for state in (topology, initial))
        tripped = initial.generators.astype(float) - topology.generators
        lost = self._per_bus([g.p for g in network.generators], tripped)
        self.imbalance = now - before + lost
        made = [g.p * is_governed(g, network) for g in network.generators]
        made_now = self._per_bus(made, topology.generators)[self.plant_buses]
        self.offset = np.concatenate([np.full(buses, network.nominal_hz), now, made_now, made_now])

    @cached_property
    def outputs(self) -> Array:
        buses = len(self.topology.network.buses)
        shown = [self._freq[:buses], self._power[:buses], self._turbine, self._valve]
        matrix = np.eye(len(self.is_frequency))[np.concatenate(shown)]
        matrix[buses + self.machine_buses, self._power[self._rotors]] = 1
        return matrix

    @cached_property
    def demand(self) -> Array:
        buses = len(self.topology.network.buses)
        return np.asarray(self.dynamics[:, self._power[:buses]] * self.is_frequency[:, None])

    @cached_property
    def setpoints(self) -> Array:
        opening = np.eye(len(self.is_frequency))[:, self._valve] * (self.capacity > 0)
        return np.asarray(opening / self.parameters.governor_time)

    @property
    def stable_dynamics(self) -> Array:
        """A with its zero modes moved to -1/s.

        Each island's injections sum to a constant, which no input can change from zero. So this
        has the same responses, and its Lyapunov and Riccati equations have solutions.
        """
        together = self._islands[:, None] == self._islands
        matrix = self.dynamics.copy()
        matrix[np.ix_(self._power, self._power)] -= together / together.sum(axis=0)
        return matrix

    @cached_property
    def static_gain(self) -> Array:
        """Where the outputs settle, per unit of each bus's demand and of each set-point."""
        inputs = np.hstack([self.demand, self.setpoints])
        return np.asarray(-self.outputs @ np.linalg.solve(self.stable_dynamics, inputs))

    def carried_from(self, old: "SwingModel") -> Array:
        """Return the matrix that takes a state of `old` through the switching to this model.

        Speeds and angles do not jump, so the injections do. Islands are joined in phase.
        """
        together = old._islands[:, None] == old._islands
        angles = np.linalg.inv(old._laplacian + together)
        islands = old._islands.copy()
        for one, other in self.couplings[0].T:
            if islands[one] != islands[other]:
                moved = islands == islands[other]
                angles[moved] += angles[one] - angles[other]
                islands[moved] = islands[one]
        kept = np.minimum(self.capacity / np.maximum(old.capacity, 1e-12), 1)
        matrix = np.diag(np.concatenate([self._live, self._live, kept, kept]))
        matrix[np.ix_(self._power, self._power)] = self._live[:, None] * self._laplacian @ angles
        return matrix

    def _per_bus(self, values: list[float] | Array, chosen: Array | float = 1.0) -> Array:
        network = self.topology.network
        buses = [network.bus_index[g.bus] for g in network.generators]
        return _totals(buses, np.multiply(values, chosen), len(network.buses))

    def _place_machines(self) -> None:
        """Lump the machines of each bus."""
        topology = self.topology
        generators, buses = topology.network.generators, len(topology.network.buses)
        rating = np.array([g.rating for g in generators])
        inertia = np.array([g.inertia for g in generators])
        inertia = inertia if inertia.any() else _ASSUMED_INERTIA * rating
        governed = rating * [is_governed(g, topology.network) for g in generators]
        self.machine_buses = np.flatnonzero(self._per_bus(inertia))
        self.plant_buses = np.flatnonzero(self._per_bus(governed))
        self.capacity = self._per_bus(governed, topology.generators)[self.plant_buses]
        self.inertia = self._per_bus(inertia, topology.generators)[self.machine_buses]
        self.rating = self._per_bus(rating * (inertia > 0), topology.generators)
        self.rating = self.rating[self.machine_buses]
        self._rotors, self._islands = self.machine_buses, topology.islands
        self._live = topology.energised
        if self.parameters.reactance:
            self._rotors = buses + np.arange(len(self.machine_buses))
            running = self.rating > 0
            islands = np.where(running, topology.islands[self.machine_buses], self._rotors)
            self._islands = np.append(self._islands, islands)
            self._live = np.append(self._live, running)

    @cached_property
    def couplings(self) -> tuple[Array, Array]:
        """The two nodes of each closed branch and each stator, and its 1/x."""
        network, closed = self.topology.network, self.topology.branches
        # A branch with no reactance is taken as a very short one.
        weights = np.array([1 / (branch.x or 1e-4) for branch in network.branches])[closed]
        links = network.ends[:, closed]
        if self.parameters.reactance:
            running = self.rating > 0
            stators = np.array([self.machine_buses, self._rotors])[:, running]
            links = np.hstack([links, stators])
            weights = np.append(weights, self.rating[running] / self.parameters.reactance)
        return links, weights

    @cached_property
    def _laplacian(self) -> Array:
        (links, weights), identity = self.couplings, np.eye(len(self._islands))
        incidence = identity[links[0]] - identity[links[1]]
        laplacian = incidence.T * weights @ incidence
        if (weights < 0).any():
            # A bus beside a series capacitor would be unstable once it is given inertia. Turning
            # those fast, local modes round leaves the slow ones as they are.
            values, vectors = np.linalg.eigh(laplacian)
            laplacian = vectors * np.abs(values) @ vectors.T
            laplacian *= self._islands[:, None] == self._islands
        return np.asarray(laplacian)

    @cached_property
    def dynamics(self) -> Array:
        """Equations 18 and 19 of the paper, with P as an injection at every node."""
        network, parameters = self.topology.network, self.parameters
        buses, hertz = len(network.buses), network.nominal_hz
        freq, power, turbine, valve = self._freq, self._power, self._turbine, self._valve
        load = np.full(len(freq), _LEAST_LOAD)
        load[:buses] = np.maximum(bus_loads(network), _LEAST_LOAD)
        inertia, damping = parameters.load_inertia * load, parameters.damping * load
        running = self.rating > 0
        inertia[self._rotors[running]] = self.inertia[running]
        damping[self._rotors[running]] = parameters.damping * self.rating[running]
        plants = self._rotors[np.searchsorted(self.machine_buses, self.plant_buses)]

        size = 2 * len(freq) + 2 * len(plants)
        matrix = np.zeros((size, size))
        matrix[freq, freq] = -damping / inertia
        matrix[freq, power] = -hertz / inertia * self._live
        matrix[freq[plants], turbine] = hertz / inertia[plants]
        matrix[np.ix_(power, freq)] = 2 * np.pi * self._laplacian * self._live
        matrix[power, power] = self._live - 1.0
        matrix[turbine, turbine] = -1 / parameters.turbine_time
        matrix[turbine, valve] = 1 / parameters.turbine_time
        matrix[valve, valve] = -1 / parameters.governor_time
        gain = self.capacity / (parameters.droop * hertz)
        matrix[valve, freq[plants]] = -gain / parameters.governor_time
        return matrix


def _totals(positions: list[int] | Array, values: list[float] | Array, size: int) -> Array:
    return np.bincount(np.asarray(positions, dtype=np.intp), values, size).astype(float)
