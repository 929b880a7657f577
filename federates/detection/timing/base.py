"""What the detectors that watch one PMU at a time have in common."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import BaseModel

from cosim import Block, Detector, Field, Input, Seconds, SettingError, Stream
from cosim.streams import TIME_TOLERANCE, Array
from federates.detection.branch_ends import unchecked
from federates.detection.timing.signals import LinkedReader, SignalReader, Signals
from federates.measurement.phasors import Phasors
from federates.names import nominal_hz
from federates.variant import Variant
from grids.network.errors import listed


def clock_targets(servo: Stream, frames: Stream | None = None) -> list[str]:
    """Return the clocks of a servo stream, or those of them whose PMU is in `frames`."""
    targets = [t for t in servo.targets if f"{t}.error" in servo and f"{t}.adjustment" in servo]
    if not targets or not servo.rate:
        message = (
            "this needs a clock's `servo` stream, with `error` and `adjustment` at a fixed rate."
        )
        raise SettingError("inputs.servo", message)
    if frames and not (targets := [target for target in targets if f"{target}.va" in frames]):
        raise SettingError("inputs.frames", "none of these PMUs has a clock in `servo`.")
    return targets


def clock_fact(key: str, settings: BaseModel, servo: Stream) -> float:
    """Return a setting if it is given, and otherwise what the clock states about itself."""
    value = getattr(settings, key, None)
    stated: dict[str, Any] = dict(servo.meta)
    if value is None and key not in stated:
        where = key if hasattr(settings, key) else "inputs.servo"
        raise SettingError(
            where,
            f"the servo stream does not state its clock's `{key}`. On a real clock's log use "
            "`clock-glr`, which estimates the noise by itself.",
        )
    return float(stated[key] if value is None else value)


class ClockDetector(Detector):
    """Scores each PMU from its own clock and phase. It has no score during the warm-up."""

    class Settings(Detector.Settings):
        warm_up: Seconds = Field(200.0, ge=0, description="Time left for the servo to settle")

    settings: Settings
    servo = Input("A clock's servo stream")
    frames = Input("PMU frames", quantity="va")

    def setup(self) -> None:
        self._targets = clock_targets(self.servo, self.frames)
        self._rate = self.servo.rate or 1.0
        if (self.frames.rate or np.inf) < self._rate:
            message = (
                f"frames must come at least as often as servo updates, {self._rate:g} a second."
            )
            raise SettingError("inputs.frames", message)
        if self.frames:
            nominal_hz(self.frames, self.notes)
        self._reader = self.reader(self._targets, self.servo, self.frames)

    def targets(self) -> list[str]:
        return self._targets

    def reader(self, targets: list[str], servo: Stream, frames: Stream) -> SignalReader:
        return SignalReader(targets, servo, frames)

    def samples(self, setting: str, least: int) -> int:
        """Return a span among the settings as a number of servo updates."""
        span: float = getattr(self.settings, setting)
        if (count := round(span * self._rate)) < least:
            raise SettingError(setting, f"this must hold at least {least} servo updates.")
        if self.settings.warm_up + span > self.context.duration:
            self.notes.append(f"the run ends before `warm_up` and one `{setting}` have passed.")
            # One more than will ever come, so that a slip cannot fill the memory.
            return min(count, round(self.context.duration * self._rate) + least)
        return count

    def settled(self, reader: SignalReader, servo: Block, frames: Block) -> tuple[Block, Signals]:
        """Return the servo's samples after the warm-up, and their signals."""
        signals = reader.read(servo, frames)
        rows = slice(np.searchsorted(servo.delivered, self.settings.warm_up + TIME_TOLERANCE), None)
        return servo.rows(rows), Signals(*(table[rows] for table in vars(signals).values()))

    def scored(self, servo: Block, scores: Array) -> Block:
        """Return scores for the last of these samples. NaN is no opinion."""
        servo = servo.rows(slice(len(servo) - len(scores), None))
        gaps = np.isnan(scores)
        return self.scores.block(
            servo.time, scores, delivered=servo.delivered, missing=gaps if gaps.any() else None
        )


class PaperDetector(ClockDetector):
    """One of Shereen and Dán's four, on the phase that its `variant` chooses."""

    class Settings(ClockDetector.Settings):
        variant: Variant = Field(
            "paper",
            description="`paper` takes a PMU's own angle. `network` takes it against linked PMUs, "
            "which removes the grid's swings and needs currents",
        )
        span: Seconds = Field(
            20.0,
            gt=0,
            le=600,
            description="Under `network`, the time over which each change is taken",
        )

    settings: Settings
    frames = Input("PMU frames, with currents under `network`")

    def setup(self) -> None:
        super().setup()
        if self._span:
            alone = unchecked(Phasors(self.frames), self.frames.targets)
            alone = [target for target in alone if target in self._targets]
            if len(alone) == len(self._targets):
                message = (
                    "`network` needs PMUs that check each other. Measure currents at buses one or "
                    "two branches apart."
                )
                raise SettingError("variant", message)
            if alone:
                self.notes.append(f"no other PMU checks {listed(alone)}, so there is no score.")
        model = getattr(self, "model", None)
        if model and (trained := int(model.get("span", 0))) != self._span:
            if trained and self._span:
                message = f"the model was trained with {trained} servo updates, not {self._span}."
                raise SettingError("span", message)
            other = "network" if trained else "paper"
            raise SettingError("variant", f"the model was trained for `{other}`.")

    @cached_property
    def _span(self) -> int:
        """In servo updates, or 0 under `paper`."""
        if self.settings.variant == "paper":
            return 0
        return max(round(self.settings.span * self._rate), 1)

    def reader(self, targets: list[str], servo: Stream, frames: Stream) -> SignalReader:
        if self._span:
            return LinkedReader(targets, servo, frames, self._span)
        return super().reader(targets, servo, frames)

    def trained_for(self) -> dict[str, Array]:
        """Return what a model must hold, so that it is not used on the other variant's signals."""
        return {"span": np.asarray(self._span)} if self._span else {}
