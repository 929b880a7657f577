"""The cumulative sum of a clock's adjustments, which is Shereen and Dán's baseline."""

import numpy as np

from cosim import Block, Detector, Field, Input, Seconds, SettingError
from cosim.streams import TIME_TOLERANCE, Array
from federates.detection.timing.base import clock_targets


class ClockCusum(Detector):
    """Sums how far a servo's adjustments are from their mean at the start of the run.

    The score is that sum in standard deviations. An oscillator's own wander makes it grow without
    bound, so a threshold holds for one length of run only.
    """

    class Settings(Detector.Settings):
        threshold: float = Field(3e4, description="Alarm above this many standard deviations")
        warm_up: Seconds = Field(200.0, gt=0, description="Time that gives the mean and deviation")

    settings: Settings
    servo = Input("A clock's servo stream")

    def setup(self) -> None:
        self._targets = clock_targets(self.servo)
        if self.settings.warm_up * (self.servo.rate or 0) < 2:
            raise SettingError("warm_up", "this must hold at least 2 servo updates.")
        self._columns = self.servo.index(f"{target}.adjustment" for target in self._targets)
        self._early = np.empty((0, len(self._targets)))
        self._baseline: tuple[Array, Array] | None = None
        self._sum = np.zeros((1, len(self._targets)))

    def targets(self) -> list[str]:
        return self._targets

    def score(self, servo: Block) -> Block:
        adjustment = servo.values.take(self._columns, 1)
        first = np.searchsorted(servo.delivered, self.settings.warm_up + TIME_TOLERANCE)
        if first:
            self._early = np.vstack([self._early, adjustment[:first]])
        if first == len(servo):
            return self.scores.empty()
        if self._baseline is None:
            early = np.ma.masked_invalid(self._early)
            spread = np.ma.masked_equal(early.std(axis=0), 0)
            self._baseline = early.mean(axis=0).filled(0), spread.filled(np.nan)
        mean, deviation = self._baseline
        excess = adjustment[first:] - mean
        excess[np.isnan(excess)] = 0
        sums = np.vstack([self._sum, excess]).cumsum(axis=0)
        self._sum = sums[-1:]
        scores = np.abs(sums[1:]) / deviation
        late = servo.rows(slice(first, None))
        return self.scores.block(
            late.time, scores, delivered=late.delivered, missing=np.isnan(deviation)
        )
