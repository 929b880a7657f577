"""Turns a stream of PMU frames or bus meters into what the estimators work on."""

import numpy as np

from cosim import SettingError, Stream
from cosim.streams import Array
from federates.measurement.phasors import stated_noise
from grids.linear.swing import SwingModel
from grids.network import Network


class Terminals:
    """The branch ends at which PMUs give both a voltage and a current, and so a power."""

    def __init__(self, frames: Stream, network: Network) -> None:
        found, columns = [], []
        for number, branch in enumerate(network.branches):
            for end, bus in enumerate((branch.from_bus, branch.to_bus)):
                names = [f"{bus}.vm", f"{bus}.va"]
                names += [f"{bus}.{branch.name}.im", f"{bus}.{branch.name}.ia"]
                if all(name in frames for name in names):
                    found.append((number, end))
                    columns.append(frames.index(names))
        self.branches, self.ends = np.array(found, dtype=np.intp).reshape(-1, 2).T
        self.buses = network.ends[self.ends, self.branches]
        self._columns = np.array(columns, dtype=np.intp).reshape(-1, 4).T
        self.voltage_noise = stated_noise(frames, "voltage_noise", 1e-3)
        self.current_noise = stated_noise(frames, "current_noise", 5e-3)

    def phasors(self, values: Array) -> tuple[Array, Array]:
        """Return each terminal's voltage, and its current from the bus into the branch."""
        vm, va, im, ia = (values[..., columns] for columns in self._columns)
        return vm * np.exp(1j * va), im * np.exp(1j * ia)

    def power(self, values: Array) -> Array:
        """Return the complex power from each terminal's bus into its branch."""
        voltage, current = self.phasors(values)
        return np.asarray(voltage * current.conj())


class Readings:
    """A model's outputs as a stream measures them. `noise` is NaN for those that it does not.

    A PMU gives its bus's injection if it sees the current in every branch there.
    """

    def __init__(self, stream: Stream, model: SwingModel) -> None:
        network = model.topology.network
        buses = len(network.buses)
        self._direct = np.flatnonzero([name in stream for name in model.names])
        self._columns = stream.index(model.names[output] for output in self._direct)
        self._terminals = terminals = Terminals(stream, network)
        seen = np.bincount(terminals.buses, minlength=buses)
        whole = (seen > 0) & (seen == np.bincount(network.ends.ravel(), minlength=buses))
        self._whole, self._summed = whole, buses + np.flatnonzero(whole)
        self.noise = np.full(len(model.names), np.nan)
        self.noise[self._summed] = np.hypot(
            terminals.current_noise * np.sqrt(seen[whole]),
            terminals.voltage_noise * model.offset[self._summed],
        )
        self.noise[self._direct] = np.where(
            model.quantities[self._direct] == "freq",
            stated_noise(stream, "frequency_noise", 1e-3),
            stated_noise(stream, "power_noise", 5e-3),
        )
        if np.isnan(self.noise).all():
            message = "this has no bus's frequency or power. Read a pmu or a bus-meter."
            raise SettingError("inputs.measurements", message)

    def outputs(self, values: Array) -> Array:
        """Return a row of outputs for each row of the stream, with NaN where there is none."""
        outputs = np.full((len(values), len(self.noise)), np.nan)
        injections = np.zeros((len(self._whole), len(values)))
        np.add.at(injections, self._terminals.buses, self._terminals.power(values).real.T)
        outputs[:, self._summed] = injections[self._whole].T
        outputs[:, self._direct] = values[:, self._columns]
        return outputs
