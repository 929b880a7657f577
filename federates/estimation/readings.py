"""Turns a stream of PMU frames or bus meters into what the estimators work on."""

import numpy as np

from cosim import SettingError, Stream
from cosim.streams import Array
from federates.measurement.data_sheet import SteadyErrors
from federates.measurement.phasors import Terminals, stated_noise
from grids.linear.swing import SwingModel

_FASTEST_CHANGE = (
    2.0  # Hz/s; a faster one is a jump of the angle, which a real PMU reads as frequency
)
_USUAL_CHANGE = 0.1  # Hz/s; what is over it may be a jump too, and lasts for `_JUMP_TIME`
_JUMP_TIME = 0.03  # s
_DYNAMIC_ERROR = 1e-3  # Hz that a real PMU's frequency is off besides its noise, while that moves


class Readings:
    """A model's outputs as a stream measures them. `noise` is NaN for those that it does not.

    A PMU gives its bus's injection if it sees the current in every branch there.
    """

    def __init__(self, stream: Stream, model: SwingModel) -> None:
        network = model.topology.network
        buses = len(network.buses)
        self.direct = np.flatnonzero([name in stream for name in model.names])
        self._columns = stream.index(model.names[output] for output in self.direct)
        self.terminals = terminals = Terminals(stream, "inputs.measurements")
        seen = np.bincount(terminals.buses, minlength=buses)
        whole = (seen > 0) & (seen == np.bincount(network.ends.ravel(), minlength=buses))
        self._whole, self._summed = whole, buses + np.flatnonzero(whole)
        self.noise = np.full(len(model.names), np.nan)
        self.noise[self._summed] = np.hypot(
            terminals.current_noise * np.sqrt(seen[whole]),
            terminals.voltage_noise * model.offset[self._summed],
        )
        errors = SteadyErrors.stated(stream)
        voltage = np.array([bus.vm * np.exp(1j * bus.va) for bus in network.buses])
        flows = np.abs(network.currents(voltage, model.topology.branches))
        carried = np.sqrt(np.bincount(network.ends.ravel(), flows.ravel() ** 2, buses))
        self.noise[self._summed] = np.hypot(self.noise[self._summed], errors.power * carried[whole])
        self.noise[self.direct] = np.where(
            model.quantities[self.direct] == "freq",
            stated_noise(stream, "frequency_noise", 1e-3),
            stated_noise(stream, "power_noise", 5e-3),
        )
        real = errors.voltage or stream.meta.get("filter_delay")
        if real:
            frequencies = model.quantities == "freq"
            self.noise[frequencies] = np.hypot(self.noise[frequencies], _DYNAMIC_ERROR)
        rocofs = [name.removesuffix("freq") + "rocof" for name in model.names]
        self._guarded = np.flatnonzero([bool(real) and name in stream for name in rocofs])
        self._rocof_columns = stream.index(rocofs[output] for output in self._guarded)
        if np.isnan(self.noise).all():
            message = "this has no bus's frequency or power. Read a pmu or a bus-meter."
            raise SettingError("inputs.measurements", message)

    def outputs(self, values: Array) -> Array:
        """Return a row of outputs for each row of the stream, with NaN where there is none."""
        outputs = np.full((len(values), len(self.noise)), np.nan)
        injections = np.zeros((len(self._whole), len(values)))
        np.add.at(injections, self.terminals.buses, self.terminals.power(values).real.T)
        outputs[:, self._summed] = injections[self._whole].T
        outputs[:, self.direct] = values[:, self._columns]
        jumped = np.abs(values[:, self._rocof_columns]) > _FASTEST_CHANGE
        outputs[:, self._guarded] = np.where(jumped, np.nan, outputs[:, self._guarded])
        return outputs

    def deviations(self, values: Array) -> Array:
        """Return `noise` for each row, widened where a jump of the angle has read as frequency."""
        deviations = np.tile(self.noise, (len(values), 1))
        excess = np.fmax(np.abs(values[:, self._rocof_columns]) - _USUAL_CHANGE, 0)
        deviations[:, self._guarded] = np.hypot(self.noise[self._guarded], _JUMP_TIME * excess)
        return deviations

    def lost(self, missing: Array) -> Array:
        """Return a mask of the outputs that need any of the values in a mask of the stream's."""
        terminals, phasors = self.terminals, self.terminals.phasors
        absent = missing[:, phasors.magnitude_columns] | missing[:, phasors.angle_columns]
        rows, ends = np.nonzero(absent[:, terminals.voltages] | absent[:, terminals.currents])
        lost = np.zeros((len(missing), len(self.noise)), dtype=bool)
        lost[rows, len(self._whole) + terminals.buses[ends]] = True
        lost[:, self.direct] = missing[:, self._columns]
        return lost
