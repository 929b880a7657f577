"""Ways to work out one line's flow from different meters, by Kirchhoff's laws.

They use only powers and voltage magnitudes, so no clock enters any of them. A terminal is one end
of a branch: the `from` ends are numbered first, and then the `to` ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

from cosim import Block, Stream
from cosim.streams import Array
from federates.measurement.data_sheet import SteadyErrors
from grids.network import Network

_REGIONS, _LOOPS = 3, 2  # the most on each side of a line, and the most round it
_DETOUR = 100.0  # by this factor a second loop shuns the first one's buses
_SIGMAS = 2.0  # of a loop's error, to each side of its value


class Readings(NamedTuple):
    """What each terminal's own meter says, with a row per sample."""

    middle: Array  # active power away from the meter, at the middle of the branch
    arriving: Array  # the same at the far bus
    far_voltage: Array  # as a phasor, with the meter's own bus at angle 0
    voltage: Array
    closed: Array


class Shared(NamedTuple):
    """What PMUs and RTUs tell each other's witnesses, with a row per sample."""

    injection: Array  # of each bus at its last scan
    scanned_voltage: Array
    far_voltages: Array  # by terminal: now, and the lowest and highest since any scan in use
    exponent: float  # of the voltage, in a load's power
    opened: Array  # by terminal: whether either meter there says that its branch is open


class TerminalReader:
    """Reads PMU frames and RTU scans alike. `measured` marks the terminals that it knows."""

    def __init__(self, stream: Stream, network: Network) -> None:
        buses = [bus for end in network.ends for bus in (network.buses[i].name for i in end)]
        places = [f"{bus}.{b.name}" for bus, b in zip(buses, 2 * network.branches, strict=True)]
        self._phasors = bool(len(stream.find("ia")))
        forms = ("{1}.im", "{1}.ia", "{0}.va") if self._phasors else ("{1}.p", "{1}.q")
        columns = {name: column for column, name in enumerate(stream.names)}
        self._columns = np.array(
            [
                [columns.get(form.format(*at), -1) for at in zip(buses, places, strict=True)]
                for form in ("{1}.closed", "{0}.vm", *forms)
            ]
        )
        self.measured = np.asarray((self._columns[1:] >= 0).all(axis=0))
        y = network.admittances
        self._y = np.concatenate([y, y[::-1, ::-1]], axis=2)
        errors = SteadyErrors.stated(stream)
        self.error = float(np.hypot(errors.power, errors.branch))

    def read(self, block: Block) -> Readings:
        table = np.column_stack([block.usable, np.full(len(block), np.nan)])
        closed, voltage, *parts = (table[:, columns] for columns in self._columns)
        if self._phasors:
            current = parts[0] * np.exp(1j * (parts[1] - parts[2]))
        else:
            current = (parts[0] - 1j * parts[1]) / voltage
        y = self._y
        far = (current - y[0, 0] * voltage) / y[0, 1]
        arriving = -(far * np.conj(y[1, 0] * voltage + y[1, 1] * far)).real
        return Readings((voltage * current.real + arriving) / 2, arriving, far, voltage, closed)


@dataclass(frozen=True)
class End:
    """The meter at one end of the line."""

    terminals: list[int]
    sign: int
    loads: tuple[int, ...] = ()
    gain: float = 0.0

    def interval(self, readings: Readings, shared: Shared, error: float) -> tuple[Array, Array]:
        flow = self.sign * readings.middle[:, self.terminals[0]]
        return flow, flow


@dataclass(frozen=True)
class Region:
    """The current law: what enters a region with no generator, less its loads, leaves by the line.

    The meters are outside it, and it holds whichever breakers are open. Each load is its RTU's,
    scaled by how far these meters say that its voltage has moved since the scan.
    """

    terminals: list[int]
    sign: int
    loads: tuple[int, ...]
    losses: float  # inside it, as in the power flow
    gauges: Array  # each load's voltage over that at each terminal's far end, or 0 to ignore it

    @property
    def gain(self) -> float:
        """By how much it errs if each of its flows is off by 1, beyond what an `End` would."""
        return float(np.sqrt(len(self.terminals) - 1))

    def interval(self, readings: Readings, shared: Shared, error: float) -> tuple[Array, Array]:
        entering = _total(readings.arriving[:, self.terminals])
        views = shared.far_voltages[:, :, None, self.terminals] * self.gauges
        now, lowest, highest = _total(np.where(views > 0, views, 0)) / _total(views > 0)
        # In a calm grid this range is narrow, and so keeps the meters' steady errors out.
        scanned = np.clip(shared.scanned_voltage[:, self.loads], lowest, highest)
        injected = (
            shared.injection[:, self.loads] * np.nan_to_num(now / scanned, nan=1) ** shared.exponent
        )
        flow = self.sign * (entering + _total(injected) - self.losses)
        return flow, flow


@dataclass(frozen=True)
class Loop:
    """The voltage law: the angles along another path add up to the angle across the line.

    It rests on line data, so its interval allows for their errors.
    """

    terminals: list[int]  # along the path; the first looks back, at the path's start
    powers: Array  # 1 for each meter that looks ahead, and -1 for each that looks back
    spanned: list[int]  # the terminals of the line, and of those in series with it
    voltages: Array  # at the line's ends, as a matrix on those at the path's ends
    admittances: Array
    gain: float
    loads: tuple[int, ...] = ()

    def interval(self, readings: Readings, shared: Shared, error: float) -> tuple[Array, Array]:
        far = readings.far_voltage[:, self.terminals]
        steps = np.log(far / readings.voltage[:, self.terminals]) * self.powers
        steps[readings.closed[:, self.terminals] < 0.5] = np.nan
        start, across = np.abs(far[:, 0]), _total(steps)
        spread = _SIGMAS * error * np.sqrt(_total(steps.imag**2) + across.imag**2)
        flows = [self._flow(start, start * np.exp(across + 1j * way * spread)) for way in (1, -1)]
        # If anyone says that the line is open, it may just as well carry nothing. Otherwise one
        # meter that calls a tripped line closed would have every loop speak for a flow in it.
        opened = shared.opened[:, self.spanned].any(axis=1)
        flows.append(np.where(opened, 0.0, flows[0]))
        return np.min(flows, axis=0), np.max(flows, axis=0)

    def _flow(self, start: Array, end: Array) -> Array:
        one, other = (row[0] * start + row[1] * end for row in self.voltages)
        sent, returned = (
            own * np.conj(y[0] * one + y[1] * other)
            for own, y in zip((one, other), self.admittances, strict=True)
        )
        return np.asarray((sent - returned).real / 2)


Witness = End | Region | Loop


class WitnessFinder:
    """Finds the witnesses of a network's lines. Their flows count from the `from` end."""

    def __init__(self, network: Network) -> None:
        self._network, self._count = network, len(network.branches)
        self.own, self._far = network.ends.ravel(), network.ends[::-1].ravel()
        self._at = [np.flatnonzero(self.own == bus).tolist() for bus in range(len(network.buses))]
        self._generating = {network.bus_index[unit.bus] for unit in network.generators}
        self._loaded = {network.bus_index[load.bus] for load in network.loads}
        self._closed = np.array([branch.closed for branch in network.branches], dtype=bool)
        voltage = np.array([bus.vm * np.exp(1j * bus.va) for bus in network.buses])
        powers = voltage[network.ends] * np.conj(network.currents(voltage, self._closed))
        self._losses, self._voltage = powers.real.sum(axis=0), np.abs(voltage)

    def find(self, line: int, measured: Array) -> list[Witness]:
        """Return those that need no terminal but the `measured` ones."""
        found: list[Witness] = []
        for terminal, sign in ((line, 1), (line + self._count, -1)):
            found += [End([terminal], sign), *self._regions(terminal, sign)]
        found += self._loops(line, measured)
        return [witness for witness in found if measured[witness.terminals].all()]

    def _opposite(self, terminal: int) -> int:
        return (terminal + self._count) % (2 * self._count)

    def _regions(self, terminal: int, sign: int) -> Iterator[Region]:
        """Grow a region from this end, a ring of buses at a time."""
        inside: set[int] = set()
        ring, line = {int(self.own[terminal])}, terminal % self._count
        for _ in range(_REGIONS):
            if not (ring := ring - self._generating - {int(self._far[terminal])}):
                return
            inside |= ring
            ends = [t for bus in sorted(inside) for t in self._at[bus] if t != terminal]
            outer = [self._opposite(t) for t in ends if self._far[t] not in inside]
            halves = [line, *(t % self._count for t in ends if self._far[t] in inside)]
            if outer:
                loads = sorted(inside & self._loaded)
                beside = np.equal.outer(loads, self._far[outer])
                beside |= ~beside.any(axis=1, keepdims=True)
                gauges = beside * self._voltage[loads, None] / self._voltage[self._far[outer]]
                yield Region(outer, sign, tuple(loads), self._losses[halves].sum() / 2, gauges)
            ring = set(self.own[outer].tolist())

    def _loops(self, line: int, measured: Array) -> Iterator[Loop]:
        chain = self._in_series(line)
        buses = [*self.own[chain].tolist(), int(self._far[chain[-1]])]
        start, end = buses[0], buses[-1]
        graph = nx.Graph()
        graph.add_nodes_from((start, end))
        sizes = np.abs([branch.x for branch in self._network.branches])
        for branch in np.argsort(-sizes, kind="stable").tolist():
            ends = self._network.ends[:, branch].tolist()
            seen = measured[[branch, branch + self._count]].any()
            if self._closed[branch] and seen and not set(ends) <= set(buses):
                graph.add_edge(*ends, weight=sizes[branch], branch=branch)
        if start == end or not nx.has_path(graph, start, end):
            return
        spanned = [*chain, *map(self._opposite, chain)]
        place = chain.index(line)
        voltages = self._along(chain)[place : place + 2]
        for _ in range(_LOOPS):
            path = nx.shortest_path(graph, start, end, "weight")
            terminals, powers = [], []
            for step, (one, other) in enumerate(pairwise(path)):
                branch = graph.edges[one, other]["branch"]
                ahead = branch + self._count * (self.own[branch] != one)
                # Every other bus measures both of its branches, and the path's own ends none.
                back = step % 2 == 0 and other != end
                if one != start and other != end:
                    back = measured[self._opposite(ahead)] if back else not measured[ahead]
                terminals.append(int(self._opposite(ahead) if back else ahead))
                powers.append(-1 if back else 1)
            admittances = self._network.admittances[:, :, line]
            along, across = (sizes[np.mod(part, self._count)] for part in (terminals, chain))
            gain = float(np.linalg.norm(along) / (across.sum() or 1))
            yield Loop(terminals, np.array(powers), spanned, voltages, admittances, gain)
            for *_, edge in graph.edges(path[1:-1], data=True):
                edge["weight"] *= _DETOUR

    def _in_series(self, line: int) -> list[int]:
        """Return the sending terminals of the line and of those that bare buses join to it."""
        chain = [line]
        for _ in range(2):
            while len(self._at[bus := int(self._far[chain[-1]])]) == 2:
                (onward,) = set(self._at[bus]) - {self._opposite(chain[-1])}
                if bus in self._generating | self._loaded or onward in chain:
                    break
                chain.append(onward)
            chain = [self._opposite(terminal) for terminal in reversed(chain)]
        return chain

    def _along(self, chain: list[int]) -> Array:
        """Return the voltage at each bus of a chain, as a matrix on those at its two ends."""
        nodal = np.zeros((len(chain) + 1,) * 2, complex)
        for i, terminal in enumerate(chain):
            y = self._network.admittances[:, :, terminal % self._count]
            nodal[i : i + 2, i : i + 2] += y if terminal < self._count else y[::-1, ::-1]
        ends = np.eye(len(nodal))[[0, -1]]
        nodal[[0, -1]] = ends
        return np.asarray(np.linalg.solve(nodal, ends.T))


def _total(table: Array) -> Array:
    """Add up each row, with last digits that do not depend on the number of rows."""
    return np.asarray(np.ascontiguousarray(table).sum(axis=-1))
