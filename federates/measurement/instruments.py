"""The steady errors of instrument transformers, within an accuracy class of IEC 61869."""

from dataclasses import dataclass

import numpy as np

from cosim.streams import Array

_ARC_MINUTE = np.pi / (180 * 60)
# The phase displacement that each class allows, in minutes of arc: IEC 61869-3 for voltage, and
# IEC 61869-2 for current at its rated value. Class 3 sets no limit, so it continues class 1.
_CLASSES = (0.0, 0.1, 0.2, 0.5, 1.0, 3.0)
_VOLTAGE_MINUTES = (0.0, 5.0, 10.0, 20.0, 40.0, 120.0)
_CURRENT_MINUTES = (0.0, 5.0, 10.0, 30.0, 60.0, 180.0)
WORST_CLASS = _CLASSES[-1]
UNIFORM_DEVIATION = 3**-0.5  # of a draw that is uniform within ±1


@dataclass(frozen=True)
class ErrorLimits:
    """The largest ratio error (a fraction) and phase displacement (rad) of each transformer."""

    ratio: Array
    phase: Array

    @classmethod
    def of_class(cls, accuracy_class: float, is_current: Array) -> "ErrorLimits":
        """Return the limits of a class. One between the standard's classes is interpolated."""
        voltage, current = (
            np.interp(accuracy_class, _CLASSES, minutes) * _ARC_MINUTE
            for minutes in (_VOLTAGE_MINUTES, _CURRENT_MINUTES)
        )
        ratio = np.full(np.shape(is_current), accuracy_class / 100)
        return cls(ratio, np.where(is_current, current, voltage))

    @property
    def deviation(self) -> Array:
        """The standard deviation of the larger of the two errors, relative to the phasor."""
        return np.asarray(UNIFORM_DEVIATION * np.maximum(self.ratio, self.phase))

    def draw(self, random: np.random.Generator) -> Array:
        """Return each transformer's complex gain, (1 + ε) exp(jδ), with ε and δ uniform."""
        shares = random.uniform(-1, 1, (*self.ratio.shape, 2))
        gain = (1 + shares[..., 0] * self.ratio) * np.exp(1j * shares[..., 1] * self.phase)
        return np.asarray(gain)
