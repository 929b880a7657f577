"""The phasors in a stream of PMU frames, and the linear equations that tie them to bus voltages."""

from functools import cached_property
from typing import Any, Literal

import numpy as np

from cosim import Block, SettingError, Stream
from cosim.errors import suggest
from cosim.streams import Array
from federates.measurement.breakers import ReportedBreakers
from federates.names import network_of
from grids.network import Network

# Hz or pu; noise-free sensors are taken to have this much, since no model is that exact.
_LEAST_NOISE = 1e-4

Noise = Literal["voltage_noise", "current_noise", "frequency_noise", "power_noise"]
_ABSURD = 1e12


def stated_noise(stream: Stream, key: Noise, usual: float) -> float:
    return max(float(stream.meta.get(key, usual)), _LEAST_NOISE)


def credible(values: Array) -> Array:
    """Return NaN for a value that no meter could read, and whose square might overflow."""
    absurd = np.abs(values) > _ABSURD
    return np.where(absurd, np.nan, values) if absurd.any() else values


class Phasors:
    """The voltage and current phasors z of a stream of PMU frames, and the matrix H in z = H V.

    A phasor is named as its two channels begin: `bus16` is the voltage there, and
    `bus16.line16_17` the current from that bus into that line. A `SettingError` about the stream
    names `setting`.
    """

    names: list[str]
    """The phasors, in the order of the columns of z and the rows of H."""

    is_current: Array
    """Whether each is a current."""

    pmu: Array
    """The position of each one's PMU in the stream's `targets`."""

    def __init__(self, frames: Stream, setting: str = "inputs.frames") -> None:
        self._frames, self._setting = frames, setting
        angles = [frames.channels[column] for column in frames.find("va", "ia")]
        angles = [channel for channel in angles if channel.name[:-1] + "m" in frames]
        self.names = [channel.name.rpartition(".")[0] for channel in angles]
        self.angle_columns = frames.index(channel.name for channel in angles)
        self.magnitude_columns = frames.index(channel.name[:-1] + "m" for channel in angles)
        self.is_current = np.array([channel.quantity == "ia" for channel in angles], dtype=bool)
        self.pmu = frames.owners[self.angle_columns]
        self.position = {name: position for position, name in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def network(self) -> Network:
        """The network that the stream describes."""
        return network_of(self._frames, self._setting)

    @cached_property
    def matrix(self) -> Any:
        """H, as a SciPy sparse array with a column per bus of `network`, for closed branches."""
        from scipy.sparse import csr_array

        if not self.names:
            raise SettingError(self._setting, "this stream holds no phasors; read a pmu's frames.")
        network, (bus, branch, end) = self.network, self.places
        voltages, currents = np.flatnonzero(~self.is_current), np.flatnonzero(self.is_current)
        lines = branch[currents]
        admittances = network.admittances[end[currents], :, lines].T
        entries = np.concatenate([np.ones(len(voltages), complex), *admittances])
        rows = np.concatenate([voltages, currents, currents])
        columns = np.concatenate([bus[voltages], *network.ends[:, lines]])
        return csr_array((entries, (rows, columns)), shape=(len(self), len(network.buses)))

    @cached_property
    def places(self) -> Array:
        """Three rows: each phasor's bus, branch and end (0 is `from`). A voltage has -1 for two."""
        network = self.network
        known = {bus: (position, -1, -1) for bus, position in network.bus_index.items()}
        for number, branch in enumerate(network.branches):
            for end, bus in enumerate((branch.from_bus, branch.to_bus)):
                known[f"{bus}.{branch.name}"] = (network.bus_index[bus], number, end)
        if stray := [name for name in self.names if name not in known]:
            message = f'the network has no place for "{stray[0]}".{suggest(stray[0], known)}'
            raise SettingError(self._setting, message)
        return np.array([known[name] for name in self.names], dtype=np.intp).reshape(-1, 3).T

    def read(self, frames: Block) -> Array:
        """Return z, with a row per frame. A phasor that is missing or invalid is NaN."""
        return self.decode(frames.usable)

    def write(self, frames: Block, phasors: Array) -> None:
        """Put z into a block. Phasors that are NaN, or as they were read, are left untouched."""
        rows, changed = np.nonzero(np.isfinite(phasors) & (phasors != self.read(frames)))
        frames.values[rows, self.magnitude_columns[changed]] = np.abs(phasors[rows, changed])
        frames.values[rows, self.angle_columns[changed]] = np.angle(phasors[rows, changed])

    def closed(self, frames: Block) -> Array:
        """Return, shaped as z, 1 for a voltage or a closed branch, 0 if open and NaN if unknown.

        A branch is open when a PMU says so and none says otherwise. It is unknown in a frame that
        lacks all its reports. One whose breaker the stream does not carry is as in the network.
        """
        return self._breakers.closed(frames)

    def decode(self, values: Array) -> Array:
        """Like `read`, for a table of the stream's values."""
        magnitude, angle = (
            values.take(self.magnitude_columns, -1),
            values.take(self.angle_columns, -1),
        )
        return np.asarray(credible(magnitude) * np.exp(1j * angle))

    def equations(self, frames: Block) -> tuple[Array, Array]:
        """Return z with zeros for the phasors that H does not describe, and a mask of the rest."""
        phasors = self.read(frames)
        usable = np.isfinite(phasors) & (self.closed(frames) == 1)
        return np.where(usable, phasors, 0), usable

    @cached_property
    def _breakers(self) -> ReportedBreakers:
        return ReportedBreakers(self._frames, [name.partition(".")[2] for name in self.names])


class Terminals:
    """The branch ends at which PMUs give both a voltage and a current, and so a power.

    They are listed branch by branch, the `from` end first. `voltages` and `currents` are their
    positions in `phasors`.
    """

    def __init__(self, frames: Stream, setting: str) -> None:
        self.phasors = phasors = Phasors(frames, setting)
        network, position = phasors.network, phasors.position
        found = [
            (number, end, position[bus], position[name])
            for number, branch in enumerate(network.branches)
            for end, bus in enumerate((branch.from_bus, branch.to_bus))
            if bus in position and (name := f"{bus}.{branch.name}") in position
        ]
        table = np.array(found, dtype=np.intp).reshape(-1, 4).T
        self.branches, self.ends, self.voltages, self.currents = table
        self.buses = network.ends[self.ends, self.branches]
        self.voltage_noise = stated_noise(frames, "voltage_noise", 1e-3)
        self.current_noise = stated_noise(frames, "current_noise", 5e-3)

    def power(self, values: Array) -> Array:
        """Return the complex power from each terminal's bus into its branch."""
        phasors = self.phasors.decode(values)
        return np.asarray(phasors[..., self.voltages] * phasors[..., self.currents].conj())
