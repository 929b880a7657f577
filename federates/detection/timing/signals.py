"""The signals that the clock detectors work on: a servo's log beside its PMU's phase."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from cosim import Block, Hold, Quality, Stream
from cosim.streams import TIME_TOLERANCE, Array, wrap_angle
from federates.detection.timing.alignment import Alignment
from federates.detection.timing.phase_differences import Differences, PhaseDifferences
from federates.measurement.phasors import Phasors, stated_noise
from federates.names import nominal_hz

_LINE_ERROR = 0.02  # standard deviation of a line's data and its current transformer together


@dataclass(frozen=True)
class Signals:
    """A row per servo update and a column per PMU, in seconds. NaN is missing."""

    error: Array  # what the servo measures now
    steered: Array  # how far it set the clock back since the update before: A(t-1)
    lag: Array  # how far the measured phase fell behind since then: ΔO_m(t)


class SignalReader:
    """Lines a servo stream up with the phase that each PMU measured."""

    def __init__(self, targets: list[str], servo: Stream, frames: Stream) -> None:
        self._errors = servo.index(f"{target}.error" for target in targets)
        self._adjustments = servo.index(f"{target}.adjustment" for target in targets)
        self._angles = frames.index(f"{target}.va" for target in targets) if frames else None
        self._interval = 1 / (servo.rate or 1.0)
        self._radians_per_second = 2 * np.pi * nominal_hz(frames) if frames else np.nan
        self._hold = Hold(frames)
        self._last_adjustment = self._last_angle = np.full((1, len(targets)), np.nan)

    def read(self, servo: Block, frames: Block) -> Signals:
        """Call this with every pair of blocks, in order."""
        # A servo that is not locked may step its clock, and a log does not say by how much.
        unlocked = servo.quality & np.uint16(Quality.UNSYNCHRONISED) != 0
        # In holdover there is no error, and the adjustment is still the true one.
        unlocked[:, self._adjustments] &= ~servo.missing[:, self._errors]
        values = np.where(unlocked, np.nan, servo.values) if unlocked.any() else servo.values
        adjustment = np.vstack([self._last_adjustment, values.take(self._adjustments, 1)])
        self._last_adjustment = adjustment[-1:]
        lag = np.empty((len(servo), 0))
        if self._angles is not None:
            held = self._hold.at(frames, servo.delivered)
            angle = np.vstack([self._last_angle, held.values.take(self._angles, 1)])
            angle[1:][servo.delivered - held.delivered > self._interval - TIME_TOLERANCE] = np.nan
            self._last_angle = angle[-1:]
            lag = wrap_angle(angle[:-1] - angle[1:]) / self._radians_per_second
        return Signals(values.take(self._errors, 1), adjustment[:-1] * self._interval, lag)


class LinkedReader(SignalReader):
    """Reads each PMU's phase against those of linked PMUs, in which the grid's swings cancel.

    Adjustment and phase are both changes over the last `span` updates. Steady errors then cancel
    too, and a clock's wander stands out from its reference's jitter. A link counts for less the
    more its flow has changed, since that change passes through line data that may be wrong. Most
    PMUs of a linked group are taken to have moved as their servos report.
    """

    def __init__(self, targets: list[str], servo: Stream, frames: Stream, span: int) -> None:
        clocked = [target for target in frames.targets if f"{target}.error" in servo]
        clocked = [target for target in clocked if f"{target}.adjustment" in servo]
        super().__init__(clocked, servo, Stream())
        self._turn = 2 * np.pi * nominal_hz(frames)
        self._phasors = Phasors(frames)
        current = stated_noise(frames, "current_noise", 5e-3)
        voltage = stated_noise(frames, "voltage_noise", 1e-3)
        deviation = np.where(self._phasors.is_current, current, voltage)
        self._links = PhaseDifferences(self._phasors, deviation)
        self._alignment = Alignment(self._links.ends, len(frames.targets))
        self._clocked = np.array([frames.targets.index(name) for name in clocked], dtype=np.intp)
        self._chosen = np.array([clocked.index(name) for name in targets], dtype=np.intp)
        self._waiting = frames.empty()
        self._past: deque[tuple[Array, ...]] = deque(maxlen=span + 1)
        # The standard deviation (s) of what a PMU's own noise adds to its phase at one update.
        frames_each = (frames.rate or 1.0) * self._interval
        self.noise = voltage / self._turn * np.sqrt(np.pi / 2 / frames_each)

    def read(self, servo: Block, frames: Block) -> Signals:
        own = super().read(servo, frames)
        waiting = Block.join([self._waiting, frames])
        times = servo.delivered + TIME_TOLERANCE
        starts, ends = (
            np.searchsorted(waiting.delivered, t) for t in (times - self._interval, times)
        )
        # No later update can reach further back than this.
        newest = waiting.delivered[-1] if len(waiting) else 0.0
        stale = np.searchsorted(waiting.delivered, newest - self._interval - TIME_TOLERANCE)
        self._waiting = waiting.rows(slice(stale, None))
        steered, lag = np.full((2, *own.error.shape), np.nan)
        phasors, usable = self._phasors.equations(waiting)
        for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
            due = phasors[start:end], usable[start:end]
            if start == end:
                due = np.zeros((1, phasors.shape[1])), np.zeros((1, phasors.shape[1]), dtype=bool)
            self._past.append((own.error[row], own.steered[row], *self._links.medians(*due)))
            if len(self._past) == self._past.maxlen:
                steered[row], lag[row] = self._changes(self._past[0], self._past[-1])
        return Signals(*(table[:, self._chosen] for table in (own.error, steered, lag)))

    def _changes(self, then: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[Array, Array]:
        error, steered, angle, _, share = (new - old for new, old in zip(now, then, strict=True))
        variance = now[3] + then[3] + _LINE_ERROR**2 * (np.abs(share) ** 2).sum(axis=0)
        alignment = self._alignment
        claimed = np.full(len(alignment.error), np.nan)
        claimed[self._clocked] = self._turn * error
        links = Differences(wrap_angle(np.nan_to_num(angle)), np.nan_to_num(1 / variance))
        alignment.update(links, np.nan_to_num(claimed), np.isfinite(claimed))
        lag = np.where(alignment.checked, alignment.error / self._turn, np.nan)
        return steered, lag[self._clocked]
