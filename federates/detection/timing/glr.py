"""The likelihood-ratio detector on each PMU's own clock."""

import numpy as np

from cosim import Block, Field, Input, Seconds, SettingError
from cosim.units import Drift
from federates.detection.timing.base import ClockDetector, clock_fact
from federates.detection.timing.kalman import ClockFilter, SignatureSearch


class ClockGlr(ClockDetector):
    """Searches a Kalman filter's innovations for the trace of a reference that is being shifted.

    The score is in standard deviations. It matches whole attacks of 100, 200 and 400 s, so a faint
    one shows once it is over. Leave `frames` out on a real grid, whose phase follows its frequency.
    """

    class Settings(ClockDetector.Settings):
        threshold: float = Field(5.5, description="Alarm above this many standard deviations")
        phase_noise: Seconds = Field(
            2.2e-6, gt=0, description="Standard deviation of a second's change in phase, as a time"
        )
        drift_noise: Drift | None = Field(None, gt=0, description="The clock's own if left out")
        jitter: Seconds | None = Field(None, ge=0, description="The reference's own if left out")

    settings: Settings
    frames = Input(
        "PMU frames; without them it watches the clock alone", quantity="va", optional=True
    )

    def setup(self) -> None:
        super().setup()
        settings, columns = self.settings, len(self._targets)
        noise, jitter = (clock_fact(key, settings, self.servo) for key in ("drift_noise", "jitter"))
        if not noise:
            raise SettingError("drift_noise", "the filter needs a clock whose drift wanders.")
        phase_noise = settings.phase_noise if self.frames else None
        self._filter = ClockFilter(columns, 1 / self._rate, noise, jitter, phase_noise)
        self._search = SignatureSearch(self._filter.signatures(), columns)

    def score(self, servo: Block, frames: Block) -> Block:
        innovations = self._filter.innovations(self._reader.read(servo, frames))
        # The filter runs from the start, so that it has settled when the search begins.
        first = np.searchsorted(servo.delivered, self.settings.warm_up, side="right")
        return self.scored(servo, self._search.extend(innovations[first:]))
