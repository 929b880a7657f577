"""Finds and follows sustained oscillations: forced ones, and modes that have lost their damping.

The modal filters take every swing for a damped mode that noise drives, with much the same size at
all PMUs. A sustained oscillation is neither, so it is followed here and taken out of their samples.
"""

from dataclasses import dataclass

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation import envelope
from federates.detection.oscillation.search import BAND
from federates.detection.oscillation.signals import LEAST_POWER, lower_median
from federates.detection.oscillation.spectra import MOST_AMPLITUDE, Spectrogram

# All in seconds.
_WINDOWS = (2, 4, 8)  # of the spectrograms; oscillations are sought in the longest
SPAN, _SETTLED = 20, 4  # what is demodulated, and the oldest part of it, which stays as it was
_PERSISTENCE = 6  # for which an oscillation must have been raised
_POLE_SPAN, _POLE_CYCLES = 8, 3
_SHORTEST_LINE, _LINE_SEARCH = 10, 5
_LINGER = 5  # for which one is followed after it has sunk into the ambient swings
_LONGEST_TAIL = 30  # and at most, after it was withdrawn
_CHANGE_SPAN = 10

# The median PMU's power over its ambient power.
_GONE, _CLEAR = 4.0, 20.0
_LINE_EXCESS = 100.0  # taken for an oscillation that no ambient data came before
# A line's power over its background's, times its cycles. A mode of 3% seldom seems so pure.
_PURE = 8000.0
UNDAMPED = 0.015  # the damping ratio below which an oscillation counts as sustained
_FADED = 0.1  # of its greatest amplitude
_MOST_OSCILLATIONS = 4
_SIDE_LOBES = 0.3  # Hz
_WANDER = 0.05  # Hz by which the frequency may move in a second
_HARMONIC = 0.02  # Hz, for each multiple of the fundamental
# What the envelope may fail to follow: shares of the amplitude, and of its recent change.
_MISFIT, _CHANGE_MISFIT = 0.03, 0.3
_HANDOVER = (
    0.7  # the share of that allowance which is kept each second after an oscillation is over
)


@dataclass
class Oscillation:
    """One sustained oscillation. Its damping is that of its envelope: negative while it grows."""

    pole: complex  # 1/s
    error: float  # the pole's standard error
    amplitudes: Array  # at each PMU, now
    ambient: Array  # each PMU's power at this frequency before it began
    waveform: Array  # over the last `SPAN` seconds, with a column per PMU
    greatest: float = 0.0  # of the median PMU's amplitudes since it was published
    published: bool = True
    at_source: bool = True  # whether any PMU still shows it clearly
    quiet_seconds: int = 0
    withdrawn_seconds: int = 0
    steady_seconds: int = 0

    @property
    def frequency(self) -> float:
        return self.pole.imag / (2 * np.pi)

    @property
    def damping(self) -> float:
        return -self.pole.real / abs(self.pole)

    def has_harmonic(self, frequency: float) -> bool:
        multiple = round(frequency / self.frequency)
        return multiple > 1 and abs(frequency - multiple * self.frequency) < multiple * _HARMONIC

    @property
    def over(self) -> bool:
        lingered = self.quiet_seconds >= _LINGER and not self.at_source
        return lingered or self.withdrawn_seconds >= _LONGEST_TAIL


class SustainedOscillations:
    """Give `update` a second of samples at a time.

    Over the last `SPAN` seconds, `waveform` is then the sum of the oscillations, and `allowance`
    the variance that each sample may have beyond its usual noise because the grid is swinging.
    """

    def __init__(self, pmus: int, rate: float) -> None:
        self._rate, self._second = rate, round(rate)
        self._spectrograms = [Spectrogram(seconds, rate, pmus) for seconds in _WINDOWS]
        self._longest = self._spectrograms[-1]
        self._samples = np.empty((0, pmus))
        self.waveform, self.allowance = np.empty((0, pmus)), np.empty((0, pmus))
        self.followed: list[Oscillation] = []
        self.revised = False  # whether the last update changed the past of `waveform`
        self._handover = np.zeros(pmus)
        self._seconds = 0

    @property
    def published(self) -> list[Oscillation]:
        """Those that stand clear of the ambient swings, without the harmonics of stronger ones."""
        clear = [each for each in self.followed if each.published]
        return [each for each in clear if not any(_is_harmonic(each, other) for other in clear)]

    def update(self, second: Array, since_event: float) -> None:
        """Take the samples of a second that ends `since_event` seconds after a grid event."""
        self._seconds += 1
        self.revised = bool(self.followed)
        blank = np.zeros_like(second)
        self._samples = self._shifted(self._samples, second)
        self.waveform = self._shifted(self.waveform, blank)
        self.allowance = self._shifted(self.allowance, blank)
        self._handover *= _HANDOVER
        self._allow(self._handover, 1)
        for oscillation in self.followed:
            oscillation.waveform = self._shifted(oscillation.waveform, blank)
            self._follow(oscillation, _SETTLED * self._second)
            if oscillation.over:
                self._release(oscillation)
        self.followed = [each for each in self.followed if not each.over]
        known = np.array([each.frequency for each in self.followed])
        for spectrogram in self._spectrograms:
            spectrogram.update(self._samples - self.waveform, known)
            # A ring-down holds its power while it fills the window, and its modes beat.
            if since_event >= _POLE_SPAN + spectrogram.seconds:
                self._allow(spectrogram.corroborated_power(), spectrogram.seconds)
        if since_event >= _POLE_SPAN + _WINDOWS[1]:
            self._allow(self._spectrograms[1].creeping_power(), _WINDOWS[1])
        if len(self.followed) < _MOST_OSCILLATIONS and since_event > _POLE_SPAN:
            found = self._risen() or self._steady(since_event)
            if found and all(abs(found.frequency - known) > 1 / self._longest.seconds):
                self.followed.append(found)
                self._follow(found, 0)
                self.revised = True

    def _risen(self) -> Oscillation | None:
        """Return an oscillation that has risen out of the ambient swings and is not dying away."""
        longest, raised = self._longest, self._longest.raised_seconds
        excess = np.nan_to_num(longest.excess)
        clear = (excess > _CLEAR) & (raised >= _PERSISTENCE)
        lasting = (excess > _CLEAR / 2) & (raised >= 2 * _PERSISTENCE)
        # The window's side lobes are raised too, so only the peak of the power is tried.
        power = np.nan_to_num(lower_median(longest.power, axis=1)) * (raised > 0)
        lobes = np.abs(longest.frequency[:, None] - longest.frequency) < _SIDE_LOBES
        peaks = power >= (power * lobes).max(axis=1)
        eligible = (clear | lasting) & peaks & (longest.frequency < BAND[1] + _WANDER)
        if not eligible.any() or not (eligible := eligible & longest.holding).any():
            return None
        best = np.argmax(power * eligible)
        return self._if_sustained(float(longest.frequency[best]), longest.ambient[best])

    def _steady(self, since_event: float) -> Oscillation | None:
        """Return an oscillation that was there from the start, or grew too slowly to be noticed."""
        span = len(self._samples) // self._second
        if self._seconds % _LINE_SEARCH or span < _SHORTEST_LINE or since_event < span:
            return None
        frequency, purity = envelope.strongest_line(self._samples - self.waveform, self._rate, BAND)
        if purity < _PURE / (frequency * span):
            return None
        power = self._longest.power[np.abs(self._longest.frequency - frequency).argmin()]
        return self._if_sustained(frequency, power / _LINE_EXCESS)

    def _if_sustained(self, frequency: float, ambient: Array) -> Oscillation | None:
        fit = self._fit_pole(self._samples - self.waveform, frequency)
        found = Oscillation(*fit, ambient + LEAST_POWER, np.zeros_like(self.waveform))
        in_place = abs(found.frequency - frequency) < 1 / self._longest.seconds
        undamped = _undamped(found.pole, found.error)
        return found if in_place and undamped and BAND[0] < found.frequency < BAND[1] else None

    def _follow(self, oscillation: Oscillation, settled: int) -> None:
        """Fit an oscillation again, except in the first `settled` samples, and judge it."""
        own = self._samples - self.waveform + oscillation.waveform
        pole, error, amplitudes = self._fit_pole(own, oscillation.frequency)
        excesses = amplitudes**2 / 2 / oscillation.ambient
        excess, oscillation.at_source = lower_median(excesses), bool((excesses > _CLEAR).any())
        in_place = abs(pole.imag - oscillation.pole.imag) < 2 * np.pi * _WANDER
        present = bool(excess > _GONE) and in_place
        steady = present and excess > _CLEAR and _undamped(pole, error)
        oscillation.quiet_seconds = 0 if present else oscillation.quiet_seconds + 1
        oscillation.steady_seconds = oscillation.steady_seconds + 1 if steady else 0
        amplitude = float(lower_median(amplitudes))
        if not oscillation.published and oscillation.steady_seconds >= _PERSISTENCE:
            # What had faded has settled at a lower amplitude, or come back.
            oscillation.published, oscillation.greatest = True, amplitude
        if oscillation.quiet_seconds > 1 or amplitude < _FADED * oscillation.greatest:
            oscillation.published = False
        oscillation.withdrawn_seconds = (oscillation.withdrawn_seconds + 1) * (
            not oscillation.published
        )
        if present and oscillation.published:
            oscillation.pole, oscillation.error, oscillation.amplitudes = pole, error, amplitudes
            oscillation.greatest = max(oscillation.greatest, amplitude)
        self._remove(oscillation, own, settled)

    def _remove(self, oscillation: Oscillation, own: Array, settled: int) -> None:
        waveform, amplitude = envelope.demodulate(own, self._rate, oscillation.frequency)
        recent = np.where(np.isnan(own), np.nan, amplitude)[-_CHANGE_SPAN * self._second :]
        greatest, least = np.fmax.reduce(recent), np.fmin.reduce(recent)
        credible = np.fmin(MOST_AMPLITUDE * lower_median(greatest) / (greatest + 1e-30), 1)
        change = (credible * waveform - oscillation.waveform)[settled:]
        oscillation.waveform[settled:] += change
        self.waveform[settled:] += change
        misfit = credible * (_MISFIT * greatest + _CHANGE_MISFIT * (greatest - least))
        self._allow(np.nan_to_num(misfit) ** 2, _WINDOWS[1])

    def _release(self, oscillation: Oscillation) -> None:
        """Hand what is left of an oscillation back to the samples, gradually."""
        length = _WINDOWS[-1] * self._second
        returned = np.linspace(0, 1, length)[:, None] * oscillation.waveform[-length:]
        self.waveform[-length:] -= returned
        self._handover = self.allowance[-1].copy()

    def _fit_pole(self, samples: Array, frequency: float) -> tuple[complex, float, Array]:
        length = round(max(_POLE_SPAN, _POLE_CYCLES / frequency) * self._rate)
        return envelope.fit_pole(samples[-length:], self._rate, frequency)

    def _allow(self, variance: Array, seconds: int) -> None:
        latest = self.allowance[-seconds * self._second :]
        np.maximum(latest, variance, out=latest)

    def _shifted(self, earlier: Array, second: Array) -> Array:
        return np.vstack([earlier, second])[-SPAN * self._second :]


def _undamped(pole: complex, error: float) -> bool:
    return (error - pole.real) / abs(pole) < UNDAMPED


def _is_harmonic(oscillation: Oscillation, of: Oscillation) -> bool:
    # The samples are of frequency, which stresses a harmonic of the angle by its multiple.
    multiple = oscillation.frequency / of.frequency
    weaker = lower_median(oscillation.amplitudes) < multiple * lower_median(of.amplitudes)
    return of.has_harmonic(oscillation.frequency) and bool(weaker)
