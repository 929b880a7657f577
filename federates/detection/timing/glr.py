"""The likelihood-ratio detector on each PMU's own clock."""

from dataclasses import asdict

import numpy as np

from cosim import Block, Field, Input, Seconds, SettingError
from cosim.units import Drift
from federates.detection.timing.base import ClockDetector
from federates.detection.timing.clock_noise import FEWEST_SAMPLES, LearningSearch
from federates.detection.timing.kalman import ClockFilter, SignatureSearch
from federates.detection.timing.signals import Signals


class ClockGlr(ClockDetector):
    """Searches a Kalman filter's innovations for the trace of a reference that is being shifted.

    The score is in standard deviations. It matches whole attacks of 100, 200 and 400 s, so a faint
    one shows once it is over. Leave `frames` out on a real grid, whose phase follows its frequency.
    A real clock's log does not state its noise, which is then estimated from the warm-up.
    """

    class Settings(ClockDetector.Settings):
        threshold: float = Field(5.5, description="Alarm above this many standard deviations")
        phase_noise: Seconds = Field(
            2.2e-6, gt=0, description="Standard deviation of a second's change in phase, as a time"
        )
        drift_noise: Drift | None = Field(
            None, gt=0, description="If left out, the clock's own or an estimate"
        )
        jitter: Seconds | None = Field(
            None, ge=0, description="If left out, the reference's own or an estimate"
        )

    settings: Settings
    frames = Input(
        "PMU frames; without them it watches the clock alone", quantity="va", optional=True
    )

    def setup(self) -> None:
        super().setup()
        settings, columns = self.settings, len(self._targets)
        noise = settings.drift_noise or self.servo.meta.get("drift_noise")
        jitter = self.servo.meta.get("jitter") if settings.jitter is None else settings.jitter
        if noise == 0:
            raise SettingError("drift_noise", "the filter needs a clock whose drift wanders.")
        interval, phase_noise = 1 / self._rate, settings.phase_noise if self.frames else None
        self._learning: dict[str, LearningSearch] = {}
        if noise is None or jitter is None:
            for target in self._targets:
                self._learning[target] = LearningSearch(interval, noise, jitter, phase_noise)
            return
        self._filter = ClockFilter(columns, interval, noise, jitter, phase_noise)
        self._search = SignatureSearch(self._filter.signatures(), columns)

    def score(self, servo: Block, frames: Block) -> Block:
        signals = self._reader.read(servo, frames)
        first = int(np.searchsorted(servo.delivered, self.settings.warm_up, side="right"))
        if self._learning:
            scores = [
                search.extend(Signals(*(t[:, i : i + 1] for t in vars(signals).values())), first)
                for i, search in enumerate(self._learning.values())
            ]
            return self.scored(servo, np.column_stack(scores))
        # The filter runs from the start, so that it has settled when the search begins.
        return self.scored(servo, self._search.extend(self._filter.innovations(signals)[first:]))

    def close(self) -> None:
        for target, search in self._learning.items():
            if search.noise is None:
                search.learn()
            if (noise := search.noise) is None:
                self.notes.append(
                    f"{target} has no score: its noise is estimated from the log, which takes "
                    f"{FEWEST_SAMPLES + 2} locked samples. Give a longer log, or `drift_noise` "
                    "and `jitter`."
                )
                continue
            self.summary.setdefault("noise", {})[target] = asdict(noise)
            self.notes.append(
                f"the noise of {target} is estimated from the log: `drift_noise` "
                f"{1e9 * noise.drift_noise:.3g} ppb and `jitter` {1e9 * noise.jitter:.3g} ns."
            )
        if self._learning and self.settings.warm_up >= self.context.duration:
            self.notes.append("the run ends before `warm_up` has passed, so nothing is scored.")
