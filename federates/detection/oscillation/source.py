"""Turns PMU frames into evenly sampled deviations from nominal frequency."""

from collections.abc import Iterator

import numpy as np

from cosim import Block, Quality, SettingError, Stream
from cosim.streams import Array, wrap_angle
from federates.detection.oscillation.glitches import GlitchFilter
from federates.detection.oscillation.signals import bridged
from federates.names import rename_hint

_SAMPLES_PER_SECOND = 10
_LEAST_RATE = 8  # frames a second
_MOST_EARLY, _MOST_LATE = 1, 60  # s between a timestamp and the arrival of its frame


class Source:
    """One quantity of some PMUs in a stream of frames, as deviations from nominal frequency.

    If `longest_glitch` is not given, it is the one that the stream's PMUs declare, if any.
    """

    def __init__(
        self, frames: Stream, pmus: list[str], quantity: str, longest_glitch: float | None = None
    ) -> None:
        if not frames.rate or frames.rate < _LEAST_RATE:
            message = f"this needs a steady rate of at least {_LEAST_RATE} frames a second."
            raise SettingError("inputs.frames", message)
        names = [f"{pmu}.{quantity}" for pmu in pmus]
        if absent := [name for name in names if name not in frames]:
            hint = rename_hint(frames, absent[0])
            raise SettingError("quantity", f"the frames have no channel {absent[0]}.{hint}")
        self._columns = frames.index(names)
        self._nominal = np.array([frames.channels[column].nominal for column in self._columns])
        if longest_glitch is None:
            longest_glitch = float(frames.meta.get("longest_glitch", 0.0))
        self.longest_glitch = longest_glitch
        self._sampler = Sampler(frames.rate, len(pmus), quantity == "va", longest_glitch)
        self.rate = self._sampler.rate

    def gain(self, frequency: Array) -> Array:
        """Return the share of an oscillation's amplitude that the samples keep."""
        return self._sampler.gain(frequency)

    def seconds(self, frames: Block) -> list[tuple[Array, float, Array]]:
        """Return the sample times, delivery time and samples of each second that is now over."""
        invalid = frames.quality[:, self._columns] & np.uint16(Quality.INVALID)
        values = np.where(invalid, np.nan, frames.values[:, self._columns] - self._nominal)
        return list(self._sampler.seconds(frames.time, frames.delivered, values))

    def whole(self, frames: Block) -> tuple[Array, Array]:
        """Return the times and samples of a whole recording."""
        seconds = [(np.empty(0), 0.0, np.empty((0, len(self._columns)))), *self.seconds(frames)]
        return np.concatenate([s[0] for s in seconds]), np.vstack([s[2] for s in seconds])


class Sampler:
    """Averages frames down to about ten samples a second, which it hands out a second at a time.

    Angles are differentiated, so wrapping and an off-nominal frequency do no harm. A gap shorter
    than a sample is interpolated, and longer ones give NaN.
    """

    def __init__(
        self, frame_rate: float, pmus: int, angles: bool, longest_glitch: float = 0.0
    ) -> None:
        whole = round(frame_rate)
        factors = range(1, max(whole // _SAMPLES_PER_SECOND, 1) + 1)
        self._factor = max(factor for factor in factors if whole % factor == 0)
        self.rate = frame_rate / self._factor
        self._frame_rate, self._angles = frame_rate, angles
        # Row 0 is the last frame of the second before, and `_first` is its number.
        self._frames = np.full((whole + 1, pmus), np.nan)
        self._first: int | None = None
        self._last_mean = np.full(pmus, np.nan)
        repairs = angles and longest_glitch > 0
        self._glitches = GlitchFilter(frame_rate, pmus, longest_glitch) if repairs else None

    def gain(self, frequency: Array) -> Array:
        """Return the gain of the average, times that of the difference over a true derivative."""
        hold = np.sinc(frequency / self.rate)
        average = hold / np.sinc(frequency / self._frame_rate)
        return np.asarray(average * hold if self._angles else average)

    def seconds(
        self, time: Array, delivered: Array, values: Array
    ) -> Iterator[tuple[Array, float, Array]]:
        """Yield the sample times, delivery time and samples of each second that is now over."""
        length = len(self._frames) - 1
        # A forged timestamp must not end the seconds that are still to come.
        timely = (time <= delivered + _MOST_EARLY) & (time >= delivered - _MOST_LATE)
        ticks = np.round(time[timely] * self._frame_rate).astype(int)
        for tick, arrival, row in zip(ticks, delivered[timely], values[timely], strict=True):
            if self._first is None:
                self._first = tick // length * length
            while tick > self._first + length:
                yield self._finish(self._first, arrival)
            if tick >= self._first:
                self._frames[tick - self._first] = row
            if tick == self._first + length:
                yield self._finish(self._first, arrival)

    def _finish(self, first: int, arrival: float) -> tuple[Array, float, Array]:
        frames = self._frames.copy()
        if self._glitches:
            frames[1:] = self._glitches.repair(frames[1:])
        self._frames[0], self._frames[1:] = frames[-1], np.nan
        self._first = first + len(frames) - 1
        groups = bridged(frames, self._factor - 1, self._angles)[1:]
        groups = groups.reshape(-1, self._factor, frames.shape[1])
        times = (first + self._factor * np.arange(1, len(groups) + 1)) / self._frame_rate
        if not self._angles:
            return times, arrival, groups.mean(axis=1)
        means = groups[:, 0] + wrap_angle(groups - groups[:, :1]).mean(axis=1)
        turned = wrap_angle(np.diff(means, axis=0, prepend=self._last_mean[None]))
        self._last_mean = means[-1]
        return times, arrival, turned * self.rate / (2 * np.pi)
