"""Steps a dynamic grid under its relays, and keeps the log of what was switched, and why."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim import Stream
from cosim.streams import TIME_TOLERANCE, Array
from grids.dynamics.simulation import Simulation, Trace
from grids.network import Network
from grids.network.events import Event, Switch
from grids.network.ratings import ratings
from grids.network.relays import Operation, Relays, RelaySettings
from grids.network.topology import Topology, breaker_names

_MOST_LOGGED = 10_000


class Switching:
    """No relay can operate sooner than its `horizon`, so the grid is stepped that far at once."""

    def __init__(
        self,
        simulation: Simulation,
        network: Network,
        protection: Sequence[Stream],
        events: Sequence[Event],
    ) -> None:
        self._simulation, self._network, self._ratings = simulation, network, ratings(network)
        self._relays = [
            Relays(network, RelaySettings(**stream.meta["relays"]), simulation.step)
            for stream in protection
        ]
        self._names, self._closed = breaker_names(network), Topology(network).closed.astype(float)
        self._load_buses = np.array([network.bus_index[load.bus] for load in network.loads], int)
        self._drawing = np.array([load.p > 0 for load in network.loads], dtype=bool)
        # For each breaker, when it was meant to move, and why.
        self._causes: dict[str, list[tuple[float, str]]] = {}
        for event in events:
            if isinstance(event, Switch):
                self._causes.setdefault(event.name, []).append((event.time, "event"))
        self.operations: list[dict[str, Any]] = []

    def advance(self, last_step: int) -> tuple[Trace, Array]:
        """Step as `Simulation.advance` does. Also return the load that is lost, in pu."""
        simulation, lost = self._simulation, []
        traces: list[Trace] = []
        while not traces or (simulation.steps_taken < last_step and not simulation.collapse):
            horizons = (simulation.steps_taken + relays.horizon() for relays in self._relays)
            traces.append(trace := simulation.advance(min([last_step, *horizons])))
            dead = trace.vm.take(self._load_buses, axis=1) == 0
            lost.append(simulation.demand.lost(trace.step * simulation.step, dead))
            self._log_breakers(trace)
            if self._relays and len(trace.step):
                voltage = trace.vm * np.exp(1j * trace.va)
                currents = self._network.currents(voltage, trace.closed[:, : len(self._ratings)])
                loading = np.abs(currents).max(axis=0) / self._ratings
                watched = (loading, trace.vm, trace.freq)
                self._carry_out([one for relays in self._relays for one in relays.watch(*watched)])
        return Trace.join(traces), np.concatenate(lost)

    def _carry_out(self, operations: Sequence[Operation]) -> None:
        simulation = self._simulation
        now, demand = simulation.steps_taken * simulation.step, simulation.demand
        for operation in operations:
            if not operation.share:
                self._causes.setdefault(operation.target, []).append((now, operation.cause))
                simulation.switch(operation.target, False)
                continue
            loads = self._drawing & (self._load_buses == self._network.bus_index[operation.target])
            before = demand.at(np.array([now])).real.sum()
            demand.served[loads] = np.maximum(demand.served[loads] - operation.share, 0)
            shed = (before - demand.at(np.array([now])).real.sum()) * self._network.base_mva
            self._log(now, operation.target, "shed", operation.cause, load_mw=float(shed))
            simulation.loads_changed()

    def _log_breakers(self, trace: Trace) -> None:
        if not np.count_nonzero(trace.closed != self._closed):
            return
        states, step = np.vstack([self._closed, trace.closed]), self._simulation.step
        for row, column in np.argwhere(states[1:] != states[:-1]):
            name, end = self._names[column], float(trace.step[row] * step) - TIME_TOLERANCE
            meant = [cause for cause in self._causes.get(name, []) if end - step <= cause[0] < end]
            time, cause = meant[-1] if meant else ((int(trace.step[row]) - 1) * step, "command")
            self._log(time, name, "closed" if states[row + 1, column] else "opened", cause)
        self._closed = states[-1]

    def _log(self, time: float, target: str, action: str, cause: str, **more: float) -> None:
        if len(self.operations) < _MOST_LOGGED:
            entry = {"time": round(time, 9), "target": target, "action": action, "cause": cause}
            self.operations.append(entry | more)
