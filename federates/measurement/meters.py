"""The readings in a stream of RTU scans or PMU frames, as functions of the bus voltages."""

import numpy as np

from cosim import Block, Stream
from cosim.streams import Array
from federates.measurement.instruments import UNIFORM_DEVIATION, ErrorLimits
from federates.measurement.phasors import Phasors, credible, stated_noise
from grids.network.quantities import Quantities


class Meters:
    """Real readings z, with z = `selection` times the vector of `Quantities`.

    Magnitudes and powers that stand alone come first, as an RTU has them. Then come the real parts
    of the phasors, and their imaginary parts.
    """

    def __init__(self, stream: Stream, quantities: Quantities, setting: str) -> None:
        self._stream, self._phasors = stream, (phasors := Phasors(stream, setting))
        paired = set(phasors.magnitude_columns.tolist())
        scalars = {
            column: (place, quantity)
            for column in stream.find("vm", "p", "q").tolist()
            for place, _, quantity in [stream.names[column].rpartition(".")]
            if column not in paired and quantities.positions(place, quantity) is not None
        }
        self._columns = np.array(list(scalars), dtype=np.intp)
        letters = np.where(phasors.is_current, "i", "v")
        self.readings = list(scalars.values()) + [
            (name, f"{letter}_{half}")
            for half in ("real", "imag")
            for name, letter in zip(phasors.names, letters, strict=True)
        ]
        self.selection = quantities.selection(self.readings)
        self.stations = [place.partition(".")[0] for place, _ in self.readings]
        self.is_phasor = np.arange(len(self.readings)) >= len(scalars)
        self.is_voltage = np.array([q.startswith("v") for _, q in self.readings], dtype=bool)
        # Each reading's other half: Q for P, the imaginary part for the real one, or itself.
        halves = {"p": "q", "v_real": "v_imag", "i_real": "i_imag"}
        halves |= {second: first for first, second in halves.items()}
        position = {reading: i for i, reading in enumerate(self.readings)}
        others = [position.get((at, halves.get(q, q)), i) for (at, q), i in position.items()]
        self._others = np.array(others, dtype=np.intp)
        self._station = np.unique(self.stations, return_inverse=True)[1]
        on_branch = np.array(["." in place for place, _ in self.readings], dtype=bool)
        is_power = ~self.is_phasor & ~self.is_voltage
        self._is_flow, self._is_injection = is_power & on_branch, is_power & ~on_branch

    def __len__(self) -> int:
        return len(self.readings)

    def read(self, block: Block) -> Array:
        """Return a row of readings per sample, with NaN for what is missing or invalid."""
        phasors = self._phasors.read(block)
        return np.hstack([credible(block.usable[:, self._columns]), phasors.real, phasors.imag])

    def add(self, block: Block, changes: Array) -> None:
        """Add a row of changes per sample to the readings in a block."""
        scalars = len(self._columns)
        block.values[:, self._columns] += changes[:, :scalars]
        real, imaginary = np.hsplit(changes[:, scalars:], 2)
        self._phasors.write(block, self._phasors.read(block) + real + 1j * imaginary)

    def noise(self) -> Array:
        """Return the standard deviation of each reading's noise alone."""
        stream = self._stream
        of_flows = np.where(
            self.is_phasor,
            stated_noise(stream, "current_noise", 5e-3),
            stated_noise(stream, "power_noise", 1e-2),
        )
        return np.where(self.is_voltage, stated_noise(stream, "voltage_noise", 2e-3), of_flows)

    def sizes(self, readings: Array) -> Array:
        """Return the magnitude of each reading together with its other half."""
        known = np.nan_to_num(readings)
        return np.asarray(
            np.hypot(known, known[self._others] * (self._others != np.arange(len(self))))
        )

    def deviations(self, readings: Array, wander: float) -> Array:
        """Return the standard deviation of each reading, from what the stream states.

        Steady errors of instruments and of line data are counted as if they were noise. So is
        `wander`, the share by which a flow may move between one meter's scan and another's.
        An injection is modelled as the sum of its bus's flows, so it has all their errors of line
        data, even if it is zero itself.
        """
        meta, noise = self._stream.meta, self.noise()
        bands = np.where(self.is_voltage, meta.get("voltage_band", 0), meta.get("power_band", 0))
        limits = ErrorLimits.of_class(meta.get("accuracy_class", 0.0), np.array([False, True]))
        voltage, current = limits.deviation
        # A power passes through two transformers.
        of_flows = np.where(self.is_phasor, current, np.hypot(voltage, current)) ** 2
        of_lines = (UNIFORM_DEVIATION * meta.get("model_error", 0.0)) ** 2
        of_flows += of_lines + wander**2
        relative = np.where(self.is_voltage, voltage**2, of_flows)
        known = np.nan_to_num(readings)
        squared = known**2 + known[self._others] ** 2 * (self._others != np.arange(len(self)))
        variance = noise**2 + (UNIFORM_DEVIATION * bands) ** 2 + relative * squared
        through = np.bincount(self._station, known**2 * self._is_flow)[self._station]
        return np.asarray(np.sqrt(variance + of_lines * through * self._is_injection))
