"""Short-time spectra of all PMUs, set against each PMU's own ambient spectrum.

A forged minority cannot raise the median PMU's power. So where that stands above its ambient level
and is not dying away, the grid itself is swinging, and a PMU that swings harder may be honest.
"""

from collections import deque

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation.signals import LEAST_POWER, known_mean, lower_median

_MEMORY = 120  # s of spectra from which the ambient one is taken
# The ambient spectrum needs so many spectra, is renewed each second while young, and then so often.
_LEAST_SPECTRA, _YOUNG, _REFRESH = 4, 20, 5
_SMOOTHING = 5  # bins
_MARGIN_WINDOWS = 2  # an ambient spectrum from so many whole windows is doubled
_BINS_PER_CYCLE = 3  # of the window's own resolution
_MOST_MISSING = 0.3
_RAISED = 6.0  # the median PMU's power over its ambient power
_NEW_NORMAL = 30  # s after which a raised power is learnt as ambient
_RECENT = 10  # s
_HOLDING = 0.7  # power that is at least this share of its recent peak is not dying away
# Over the ambient power: what the median PMU must show, and what some PMU must, for an allowance.
_CORROBORATED, _CONSPICUOUS = 4.0, 20.0
MOST_AMPLITUDE = 50  # times the median PMU's; no source is believed to swing harder
# A tone that only a few PMUs show. Its power starts from so many times the ambient power, may
# double each second, and has come abruptly once it is so far ahead of that.
_CREEP_START, _CREEP_GROWTH, _ABRUPT = 3.0, 2.0, 4.0
_NARROW = 15.0  # its excess over that at the PMU's median frequency
_MOST_UNCORROBORATED = 20  # times the median PMU's amplitude


class Spectrogram:
    """The periodogram of the last `seconds` at each PMU, each second.

    Samples are differenced first, so that the drift does not leak into the modes' band. The window
    rises smoothly and ends abruptly, since it is the newest samples that show an onset. `power` has
    a row per frequency, and is A² / 2 for a sinusoid of amplitude A.
    """

    def __init__(self, seconds: int, rate: float, pmus: int) -> None:
        self.seconds, self._length = seconds, seconds * round(rate)
        size = _BINS_PER_CYCLE * self._length
        frequency = np.fft.rfftfreq(size, 1 / rate)
        self.frequency = frequency[frequency >= 1 / seconds - 1e-9]
        steps = np.arange(self._length)
        taper = np.sin(np.pi * np.minimum((steps + 0.5) / self._length, 0.5))
        turn = 2 * np.pi * self.frequency[:, None] / rate
        gain = 2 * np.sin(turn / 2) * taper.sum() / np.sqrt(2)
        self._transform = np.exp(-1j * turn * steps) * taper / gain
        self.power = self.ambient = np.full((len(self.frequency), pmus), np.nan)
        self._past: deque[Array] = deque(maxlen=_MEMORY)
        self._recent: deque[Array] = deque(maxlen=_RECENT)
        self.raised_seconds = np.zeros(len(self.frequency), dtype=int)
        self._creep, self._abrupt = np.zeros_like(self.power), np.zeros(pmus, dtype=bool)
        self._updates = 0

    def update(self, samples: Array, known: Array) -> None:
        """Take the latest samples. Within a bin of the `known` frequencies, nothing is learnt."""
        if len(samples) <= self._length:
            return
        changes = np.diff(samples[-self._length - 1 :], axis=0)
        complete = np.isnan(changes).mean(axis=0) <= _MOST_MISSING
        power = np.abs(self._transform @ np.nan_to_num(changes - known_mean(changes))) ** 2
        self.power = np.where(complete, power, np.nan)
        near = (np.abs(self.frequency[:, None] - known) < 1 / self.seconds).any(axis=1)
        self.raised_seconds = (self.raised_seconds + 1) * ((self.excess > _RAISED) & ~near)
        unusual = near | ((self.raised_seconds > 0) & (self.raised_seconds < _NEW_NORMAL))
        self._past.append(np.where(unusual[:, None], np.nan, self.power))
        self._recent.append(self.power)
        self._follow_growth()
        self._updates += 1
        # The newest spectra are left out, as they overlap the one that is to be judged.
        count = len(self._past) - self.seconds // 2
        if count >= _LEAST_SPECTRA and (count < _YOUNG or self._updates % _REFRESH == 0):
            ambient = self._ambient(np.array(self._past)[:count])
            self.ambient = np.where(np.isnan(ambient), self.ambient, ambient)

    def _follow_growth(self) -> None:
        """Follow each PMU's excess power at a limited rate, and note the PMUs that outrun it."""
        excess = np.nan_to_num(self.power / self.ambient)
        reach = np.maximum(_CREEP_GROWTH * self._creep, _CREEP_START)
        self._creep = np.minimum(excess, reach)
        self._abrupt &= (excess > _CONSPICUOUS / 2).any(axis=0)
        peak = excess.argmax(axis=0), np.arange(excess.shape[1])
        self._abrupt |= excess[peak] > _ABRUPT * reach[peak]

    def _ambient(self, spectra: Array) -> Array:
        """Return the mean of the ambient power, raised by what so few spectra leave in doubt."""
        from scipy.ndimage import uniform_filter1d

        # A periodogram is exponentially distributed, so its median is ln 2 times its mean.
        mean = lower_median(spectra) / np.log(2)
        smooth = uniform_filter1d(np.nan_to_num(mean), _SMOOTHING, axis=0, mode="nearest")
        margin = 1 + _MARGIN_WINDOWS * self.seconds / len(spectra)
        return np.asarray(np.maximum(np.maximum(mean, smooth) * margin, LEAST_POWER))

    @property
    def excess(self) -> Array:
        """The median PMU's power over its ambient power, by frequency. NaN if that is unknown."""
        return lower_median(self.power / self.ambient, axis=1)

    @property
    def holding(self) -> Array:
        """Whether the median PMU's power is steady or growing, by frequency."""
        peak = np.fmax.reduce([self.power, *self._recent]) + LEAST_POWER
        return np.asarray(lower_median(self.power / peak, axis=1) >= _HOLDING)

    def corroborated_power(self) -> Array:
        """Return each PMU's greatest power at a frequency at which the whole grid is swinging."""
        conspicuous = (self.power > _CONSPICUOUS * self.ambient).any(axis=1)
        rows = conspicuous & (self.excess > _CORROBORATED)
        if not rows.any():
            return np.zeros(self.power.shape[1])
        power = self.power[rows & self.holding]
        credible = np.minimum(power, MOST_AMPLITUDE**2 * lower_median(power, axis=1)[:, None])
        return np.asarray(np.nan_to_num(credible).max(axis=0, initial=0))

    def creeping_power(self) -> Array:
        """Return the power of a tone that has grown gradually at a PMU, whatever the others show.

        The source of a forced oscillation shows it well before the median PMU does. An attacker
        can do the same, but only up to the size at which the others would have to show it too.
        """
        excess = np.nan_to_num(self.power / self.ambient)
        peak, pmus = excess.argmax(axis=0), np.arange(excess.shape[1])
        narrow = excess[peak, pmus] > np.maximum(_CONSPICUOUS / 2, _NARROW * lower_median(excess))
        power = self.power[peak, pmus]
        credible = (
            power
            < _MOST_UNCORROBORATED**2 * lower_median(self.ambient[peak], axis=1) * _CORROBORATED
        )
        return np.where(narrow & credible & ~self._abrupt, power, 0)
