"""Shereen and Dán's two correlation detectors."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from cosim import Block, Field, Learner, Seconds, SettingError
from cosim.learning import Arrays
from cosim.results.intervals import Interval
from cosim.units import Drift
from federates.detection.timing import correlation
from federates.detection.timing.base import PaperDetector, clock_fact
from federates.detection.timing.correlation import SlidingCorrelation
from federates.detection.timing.signals import LinkedReader


class _Correlation(PaperDetector):
    class Settings(PaperDetector.Settings):
        threshold: float = Field(0.3, description="Alarm when the correlation is this far off")
        window: Seconds = Field(200.0, gt=0, description="Over which the correlation is taken")

    settings: Settings
    _expected: float

    def setup(self) -> None:
        super().setup()
        self._window = self.samples("window", 3)
        self._sliding = SlidingCorrelation(self._window, len(self._targets))

    def score(self, servo: Block, frames: Block) -> Block:
        servo, signals = self.settled(self._reader, servo, frames)
        measured = self._sliding.extend(signals.steered, signals.lag)
        return self.scored(servo, np.abs(measured - self._expected))


class ModelCorrelation(_Correlation):
    """Compares the correlation of servo adjustments and phase changes with a model's.

    As published it needs a phase that moves by microseconds a second, which a real grid's does not.
    `variant: network` has a prediction of its own, and needs no `prediction` or `phase_noise`.
    """

    class Settings(_Correlation.Settings):
        prediction: Literal["closed-form", "exact"] = Field(
            "closed-form", description="The closed form leaves the servo's integrator out"
        )
        phase_noise: Seconds = Field(
            2.2e-6, ge=0, description="Standard deviation of a second's change in phase, as a time"
        )
        drift_noise: Drift | None = Field(None, gt=0, description="The clock's own if left out")
        reversion: float | None = Field(None, ge=0, le=1, description="The clock's own if left out")

    settings: Settings

    def setup(self) -> None:
        super().setup()
        noise, reversion, gain, integral_gain = (
            clock_fact(key, self.settings, self.servo)
            for key in ("drift_noise", "reversion", "proportional_gain", "integral_gain")
        )
        if not noise:
            raise SettingError("drift_noise", "the model needs a clock whose drift wanders.")
        ratio = self.settings.phase_noise * self._rate / noise
        reversion = 1 - (1 - reversion) ** (1 / self._rate)
        if isinstance(self._reader, LinkedReader):
            meta, interval = self.servo.meta, 1 / self._rate
            kick = noise * interval**1.5
            white = meta.get("white_noise", 0.0) * interval**0.5
            sizes = np.array([white, meta.get("jitter", 0.0), self._reader.noise]) / kick
            self._expected = correlation.over_span(
                self._span, reversion, gain, integral_gain, *sizes
            )
        elif self.settings.prediction == "exact":
            self._expected = correlation.exact(ratio, reversion, gain, integral_gain)
        else:
            self._expected = correlation.closed_form(ratio, reversion, gain)
        self.summary["expected_correlation"] = self._expected


class LearnedCorrelation(_Correlation, Learner):
    """Compares the correlation of servo adjustments and phase changes with that of clean runs.

    This is the model-free detector. It learns one number.
    """

    class Settings(_Correlation.Settings, Learner.Settings):
        pass

    settings: Settings

    def setup(self) -> None:
        super().setup()
        self._expected = float(self.model.get("correlation", np.nan))

    def examples(self, attacks: Sequence[Interval], servo: Block, frames: Block) -> Arrays:
        attacked = {attack.target for attack in attacks}
        clean = [target for target in self._targets if target not in attacked]
        reader = self.reader(clean, servo.stream, frames.stream)
        _, signals = self.settled(reader, servo, frames)
        measured = SlidingCorrelation(self._window, len(clean)).extend(signals.steered, signals.lag)
        return {"means": np.ma.masked_invalid(measured).mean(axis=0).compressed()}

    def fit(self, examples: Arrays) -> Arrays:
        if not len(examples["means"]):
            raise SettingError("window", "no training run has a clean PMU for a whole window.")
        return {"correlation": np.asarray(examples["means"].mean())} | self.trained_for()
