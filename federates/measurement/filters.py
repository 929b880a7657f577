"""The P and M class reference filters of IEEE C37.118.1 (Annex C, as amended in 2014)."""

import math
from typing import Literal

import numpy as np

from cosim.streams import Array, wrap_angle

_SAMPLES_PER_CYCLE = 16
# The M class filter's reference frequency (Hz) and order, by nominal frequency and reporting rate.
M_CLASS = {
    (50, 10): (1.779, 806),
    (50, 25): (4.355, 338),
    (50, 50): (7.75, 142),
    (50, 100): (14.1, 66),
    (60, 10): (1.78, 968),
    (60, 12): (2.125, 816),
    (60, 15): (2.64, 662),
    (60, 20): (3.5, 502),
    (60, 30): (5.02, 306),
    (60, 60): (8.19, 164),
    (60, 120): (16.25, 70),
}
_P_DROOP = 1.625  # the standard's factor in the P class correction of magnitude
_LARGEST_CORRECTED = 5.0  # Hz off nominal; a phase jump reads as more, and is no frequency


def reference_window(kind: Literal["P", "M"], nominal_hz: float, rate: float) -> Array:
    """Return the filter's coefficients at 16 samples a cycle, with a sum of 1.

    P is a triangle two cycles wide. M is sin(x) / x, with x = 2π 2 F t, under a Hamming window.
    For a reporting rate that the standard does not list, the nearest one's M filter is stretched.
    """
    if kind == "P":
        window = np.bartlett(2 * _SAMPLES_PER_CYCLE + 1)[1:-1]
    else:
        listed_hz, listed_rate = min(
            M_CLASS, key=lambda key: (abs(math.log(key[1] / rate)), abs(key[0] - nominal_hz))
        )
        reference_hz, order = M_CLASS[listed_hz, listed_rate]
        half = max(round(order / 2 * nominal_hz / listed_hz * listed_rate / rate), 1)
        time = np.arange(-half, half + 1) / (_SAMPLES_PER_CYCLE * nominal_hz)
        window = np.sinc(4 * reference_hz * rate / listed_rate * time) * np.hamming(len(time))
    return np.asarray(window / window.sum())


class ReferenceFilter:
    """A reference filter, applied to the phasors that a grid gives `sample_rate` times a second.

    Between the grid's samples a phasor follows Lagrange's polynomial through the five nearest, or
    three if the window is that short. The window is centred on the frame's time, so a frame needs
    `reach` samples on either side.
    """

    def __init__(
        self, kind: Literal["P", "M"], nominal_hz: float, rate: float, sample_rate: float
    ) -> None:
        self._kind, self._nominal_hz = kind, nominal_hz
        window = np.pad(reference_window(kind, nominal_hz, rate), 1)
        tap_rate, half = _SAMPLES_PER_CYCLE * nominal_hz, len(window) // 2
        # Where each coefficient lies, counted in the grid's samples.
        position = np.arange(-half, half + 1) * sample_rate / tap_rate
        self.reach = math.ceil(position[-1] - 1e-9)
        spare = max(self.reach - 2, 0)
        nearest = np.clip(np.round(position), -spare, spare).astype(np.intp)
        nodes = range(spare - self.reach, self.reach - spare + 1)
        interpolation = np.zeros((len(window), 2 * self.reach + 1))
        for node in nodes:
            factors = [(position - nearest - k) / (node - k) for k in nodes if k != node]
            interpolation[np.arange(len(window)), self.reach + nearest + node] = np.prod(factors, 0)
        # The standard takes frequency and ROCOF from central differences of the angle.
        later, earlier = np.roll(window, 1), np.roll(window, -1)
        self._smoothing = window @ interpolation
        self._slope = (later - earlier) @ interpolation * tap_rate / (4 * np.pi)
        self._curvature = (later - 2 * window + earlier) @ interpolation * tap_rate**2 / (2 * np.pi)

    def phasors(self, samples: Array, centres: Array) -> Array:
        """Return the filtered phasors at these rows of the samples."""
        return self._weighted(self._smoothing, samples, centres)

    def frequency(self, angles: Array, centres: Array) -> tuple[Array, Array]:
        """Return the deviation from nominal frequency (Hz) and the ROCOF (Hz/s) at these rows."""
        steps = wrap_angle(np.diff(angles, axis=0))
        # Weights on an angle's steps, unlike weights on the angle, do not mind where it wraps.
        slope, curvature = (-np.cumsum(w)[:-1] for w in (self._slope, self._curvature))
        return self._weighted(slope, steps, centres), self._weighted(curvature, steps, centres)

    def gain(self, deviation: Array) -> Array:
        """Return the P class droop off nominal frequency, which the PMU divides out."""
        if self._kind == "M":
            return np.ones(deviation.shape)
        deviation = np.clip(np.nan_to_num(deviation), -_LARGEST_CORRECTED, _LARGEST_CORRECTED)
        return np.asarray(np.cos(np.pi * _P_DROOP * deviation / (2 * self._nominal_hz)))

    def _weighted(self, weights: Array, samples: Array, centres: Array) -> Array:
        total = np.zeros((len(centres), samples.shape[1]), samples.dtype)
        for shift, weight in enumerate(weights, -self.reach):
            total += weight * samples[centres + shift]
        return total
