"""The phasors in a stream of PMU frames, and the linear equations that tie them to bus voltages."""

import numpy as np

from cosim import Block, SettingError, Stream
from cosim.streams import Array
from federates.names import network_of

# Hz or pu; noise-free sensors are taken to have this much, since no model is that exact.
_LEAST_NOISE = 1e-4


def stated_noise(stream: Stream, key: str, usual: float) -> float:
    return max(float(stream.meta.get(key, usual)), _LEAST_NOISE)


class PhasorModel:
    """z = H V, with a row for each voltage and current phasor and a column for each bus."""

    def __init__(self, frames: Stream, setting: str = "inputs.frames") -> None:
        self.network = network = network_of(frames, setting)
        angles = [frames.channels[column] for column in frames.find("va", "ia")]
        angles = [channel for channel in angles if channel.name[:-1] + "m" in frames]
        if not angles:
            raise SettingError(setting, "this stream holds no phasors; read a pmu's frames.")
        self.angle_columns = frames.index(channel.name for channel in angles)
        self.magnitude_columns = frames.index(channel.name[:-1] + "m" for channel in angles)
        self.is_current = np.array([channel.quantity == "ia" for channel in angles])
        position = {target: i for i, target in enumerate(frames.targets)}
        # For each phasor, the position of its PMU among the stream's targets.
        self.pmu = np.array([position[channel.target] for channel in angles])
        statuses = [channel.name.rpartition(".")[0] + ".closed" for channel in angles]
        self._switched = np.flatnonzero([name in frames for name in statuses])
        self._status_columns = frames.index(statuses[row] for row in self._switched)
        branches = {branch.name: i for i, branch in enumerate(network.branches)}
        self.matrix = np.zeros((len(angles), len(network.buses)), dtype=complex)
        for row, channel in enumerate(angles):
            bus = network.bus_index[channel.target]
            if channel.quantity == "va":
                self.matrix[row, bus] = 1
            else:
                branch = branches[channel.name.split(".")[1]]
                ends = network.ends[:, branch]
                self.matrix[row, ends] = network.admittances[int(bus != ends[0]), :, branch]

    def read(self, frames: Block) -> tuple[Array, Array]:
        """Return the phasors and a mask of the usable ones: present, and on a closed branch.

        A PMU reports its own breakers, so the equations follow the live topology.
        """
        values = frames.usable
        phasors = values[:, self.magnitude_columns] * np.exp(1j * values[:, self.angle_columns])
        usable = np.isfinite(phasors)
        usable[:, self._switched] &= values[:, self._status_columns] > 0.5
        return np.where(usable, phasors, 0), usable
