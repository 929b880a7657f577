"""Finds false PMU data that are too brief, or swing too fast, to move an average."""

from itertools import combinations

import numpy as np

from cosim import Block, Detector, Field, Input, Seconds, SettingError
from cosim.streams import Array, wrap_angle
from federates.detection.periods import Periods
from federates.measurement.phasors import stated_noise
from federates.measurement.witnesses import Readings, TerminalReader
from federates.names import network_of

_FEWEST_FRAMES = 8
# A pulse scores 1 if it is as large as the sum of these.
_NOISES = 8.0  # times a current's noise
_ELSEWHERE = 3.0  # times the largest jump of a current at any other PMU
_ADMITTANCE = 20.0  # pu, times the largest jump of its own voltage
_USUAL = 4.0  # times that current's median change from frame to frame
# So does a wobble.
_WOBBLE_NOISES = 2.0  # times the noise of the gap between two views of one angle
_LINE_SHARE = 0.1  # of the swings across the lines between the two PMUs
_IQR = 1.349  # of a normal distribution, in standard deviations


class PmuTransients(Detector):
    """Scores a PMU whose readings move in a way that the network cannot.

    A *pulse* is a current that jumps and comes back, while the PMU's own voltage and every other
    PMU's currents stay calm. A *wobble* is an angle that swings against what linked PMUs say of the
    same buses, for two periods in a row. Stuck PMUs and clocks with no reference are left out.
    """

    class Settings(Detector.Settings):
        period: Seconds = Field(
            10.0, gt=0, le=600, description="Frames are judged together for this long"
        )

    settings: Settings
    frames = Input("PMU frames, with currents")

    def setup(self) -> None:
        frames, network = self.frames, network_of(self.frames, "inputs.frames")
        self._reader, self._periods = TerminalReader(frames, network), Periods(frames)
        self._terminals = terminals = np.flatnonzero(self._reader.measured)
        if not (len(frames.find("ia")) and len(terminals)):
            raise SettingError("inputs.frames", "this has no currents. Read a pmu's frames.")
        if (frames.rate or 0.0) * self.settings.period < _FEWEST_FRAMES:
            raise SettingError("period", f"this must hold at least {_FEWEST_FRAMES} frames.")
        own, far = network.ends.ravel()[terminals], network.ends[::-1].ravel()[terminals]
        buses, self._pmu = np.unique(own, return_inverse=True)
        self._targets = [network.buses[bus].name for bus in buses]
        self._angles = frames.index(f"{target}.va" for target in self._targets)
        self._impedance = 1 / np.abs(np.tile(network.admittances[0, 1], 2)[terminals])
        self._noise = stated_noise(frames, "current_noise", 5e-3)
        # A view of a bus is from a line that ends there, or from its own PMU.
        self._viewer = np.append(self._pmu, np.arange(len(buses)))
        views: dict[int, list[int]] = {}
        for view, bus in enumerate(np.append(far, buses).tolist()):
            views.setdefault(bus, []).append(view)
        pairs = np.array([p for same in views.values() for p in combinations(same, 2)], np.intp)
        pairs = pairs.reshape(-1, 2).T
        self._pairs = pairs[:, self._viewer[pairs[0]] != self._viewer[pairs[1]]]
        variance = np.pad(self._impedance * self._noise, (0, len(buses))) ** 2
        variance += stated_noise(frames, "voltage_noise", 2e-3) ** 2
        self._gap_noise = np.sqrt(variance[self._pairs].sum(axis=0))
        self._wobbled = np.zeros(len(buses))

    def targets(self) -> list[str]:
        return self._targets

    def score_rate(self) -> float:
        return 1 / self.settings.period

    def score(self, frames: Block) -> Block:
        times = self.window.times(self.score_rate())
        times = times[times > 0]
        scores = np.zeros((len(times), len(self._targets)))
        for row, block in zip(scores, self._periods.cut(frames, times), strict=True):
            if len(block) >= _FEWEST_FRAMES:
                with np.errstate(all="ignore"):
                    read = Readings(
                        *(part[:, self._terminals] for part in self._reader.read(block))
                    )
                    wobble = self._wobbles(read, block.usable[:, self._angles])
                    row[:] = np.maximum(self._pulses(read), np.minimum(wobble, self._wobbled))
                self._wobbled = wobble
        return self.scores.block(times, scores)

    def _pulses(self, read: Readings) -> Array:
        series = (read.voltage - read.far_voltage) / self._impedance
        jumps = np.nan_to_num(np.diff(series, axis=0))
        sizes = np.abs(jumps)
        largest = np.take_along_axis(jumps, sizes.argmax(axis=0)[None], axis=0)[0]
        back = -(jumps * np.exp(-1j * np.angle(largest))).real.min(axis=0)
        by_pmu = self._by_pmu(sizes.max(axis=0))
        second, first = np.sort(np.append(by_pmu, 0.0))[-2:]
        voltage = np.nan_to_num(np.abs(np.diff(read.voltage, axis=0))).max(axis=0)
        allowed = _ELSEWHERE * np.where(by_pmu == first, second, first)[self._pmu]
        allowed += _NOISES * self._noise + _ADMITTANCE * voltage + _USUAL * np.median(sizes, axis=0)
        return self._by_pmu(back / allowed)

    def _wobbles(self, read: Readings, angles: Array) -> Array:
        across = np.where(read.closed < 0.5, np.nan, np.angle(read.far_voltage))
        across = np.hstack([across, np.zeros(angles.shape)])
        one, other = (angles[:, self._viewer[side]] + across[:, side] for side in self._pairs)
        swings = _spread(across)[self._pairs].sum(axis=0)
        allowed = _WOBBLE_NOISES * self._gap_noise + _LINE_SHARE * swings
        # The PMU that wobbles does so against every other.
        least = np.full(len(self._targets), np.nan)
        sizes = _spread(wrap_angle(one - other)) / allowed
        np.fmin.at(least, self._viewer[self._pairs].ravel(), np.tile(sizes, 2))
        return np.asarray(np.nan_to_num(least))

    def _by_pmu(self, values: Array) -> Array:
        largest = np.zeros(len(self._targets))
        np.maximum.at(largest, self._pmu, values)
        return largest


def _spread(table: Array) -> Array:
    """Return each column's deviation by its quartiles, which a glitch does not move."""
    count = np.isfinite(table).sum(axis=0)
    low, high = np.take_along_axis(np.sort(table, axis=0), np.outer([1, 3], count) // 4, axis=0)
    return np.where(2 * count >= len(table), (high - low) / _IQR, np.nan)
