"""The last minutes of samples, and what is known about each of them."""

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation.sustained import SustainedOscillations

_MEMORY = 300  # s


class History:
    """Tables with a row per sample and a column per PMU, which all end now."""

    def __init__(self, pmus: int, rate: float, gate: bool) -> None:
        self._second, self._gate = round(rate), gate
        self.measured = np.empty((0, pmus))
        self.samples = np.empty((0, pmus))  # the same, without their sustained oscillations
        self.allowance = np.empty((0, pmus))  # see `SustainedOscillations`
        self.distrusted = np.empty((0, pmus), dtype=bool)
        self.sustained = SustainedOscillations(pmus, rate)

    def __len__(self) -> int:
        return len(self.samples)

    def append(self, newest: Array) -> None:
        kept, zeros = -_MEMORY * self._second, np.zeros_like(newest)
        self.measured = np.vstack([self.measured[kept:], newest])
        self.samples = np.vstack([self.samples[kept:], newest])
        self.allowance = np.vstack([self.allowance[kept:], zeros])
        self.distrusted = np.vstack([self.distrusted[kept:], zeros.astype(bool)])

    def remove_sustained(self, seconds: int, since_event: float) -> None:
        """Follow the oscillations through the newest `seconds`, and take them out of `samples`."""
        for ago in reversed(range(seconds)):
            end = len(self) - ago * self._second
            self.sustained.update(self.measured[end - self._second : end], since_event - ago)
            rows = slice(end - len(self.sustained.waveform), end)
            self.samples[rows] = self.measured[rows] - self.sustained.waveform
            self.allowance[rows] = self.sustained.allowance

    def trusted(self, length: int, as_measured: bool = False) -> Array:
        """Return the latest samples, with NaN for those that the gate has shut out."""
        latest = (self.measured if as_measured else self.samples)[-length:]
        return np.where(self.distrusted[-length:] & self._gate, np.nan, latest)
