"""The base of every detector: a score per target, and an alarm where it passes the threshold."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from cosim.errors import ContractError
from cosim.federate import Federate, Output
from cosim.streams import TIME_TOLERANCE, Array, Block, Channel, Stream


class Detector(Federate):
    """Write `score`, with an argument for each input. The rest is done for you.

    It returns an array with a row per sample of the first input, and a column per target or per
    channel of that input; a target then scores the largest of its channels. To score at other
    times, return `self.scores.block(...)` instead. An alarm is `score > threshold` and nothing
    else, so that studies can try other thresholds afterwards: smoothing belongs in the score.
    """

    role = "detection"

    class Settings(Federate.Settings):
        threshold: float = Field(1.0, description="Alarm while the score is above this")

    scores = Output("How suspicious each target is")
    alarms = Output("1 while a target's score is above the threshold")

    if TYPE_CHECKING:
        score: Callable[..., Array | Block]

    def targets(self) -> list[str]:
        """Return what this detector can blame: by default, the targets of its first input."""
        return self._first.targets

    def score_rate(self) -> float | None:
        """Return the scores per second, if they are not at the first input's rate."""
        return self._first.rate

    def declare_outputs(self) -> None:
        """Describe `scores` and `alarms`. The framework calls this after `setup`."""
        targets, rate = self.targets(), self.score_rate()
        self.scores = Stream([Channel(f"{target}.score") for target in targets], rate)
        self.alarms = Stream([Channel(f"{target}.alarm") for target in targets], rate)

    def step(self, **inputs: Any) -> dict[str, Block]:
        blocks = [b for given in inputs.values() for b in _listed(given)]
        if not any(map(len, blocks)):
            return {}
        scores = self.score(**inputs)
        if not isinstance(scores, Block):
            scores = self._as_block(np.asarray(scores, dtype=float), blocks[0])
        elif scores.delivered is scores.time:
            scores = _no_sooner_than(blocks[0], scores)
        raised = scores.values > self.settings.threshold
        alarms = self.alarms.block(scores.time, raised, delivered=scores.delivered)
        return {"scores": scores, "alarms": alarms}

    @property
    def _first(self) -> Stream:
        streams = [stream for streams in self.inputs.values() for stream in streams]
        if not streams:
            raise ContractError("a detector needs an input, such as `frames = Input()`.")
        return streams[0]

    @cached_property
    def _owners(self) -> Array | None:
        """The target of each channel of the first input, if every channel has one."""
        position = {target: i for i, target in enumerate(self.scores.targets)}
        owners = [position.get(channel.target, -1) for channel in self._first.channels]
        return np.array(owners) if min(owners) >= 0 else None

    def _as_block(self, values: Array, first: Block) -> Block:
        width = len(self.scores)
        if values.shape == (len(first),) and width == 1:
            values = values[:, None]
        if values.shape != (len(first), width):
            if values.shape != first.values.shape or self._owners is None:
                raise ContractError(
                    f"score returned shape {values.shape}, but {len(first)} samples of "
                    f"{width} targets need {(len(first), width)}."
                )
            merged = np.full((width, len(first)), np.nan)
            np.fmax.at(merged, self._owners, values.T)
            values = merged.T
        # NaN means "no opinion" only where data was missing. Elsewhere it is the detector's bug.
        excused = None
        if np.count_nonzero(first.quality):
            excused = np.isnan(values) & first.missing.any(axis=1, keepdims=True)
        return self.scores.block(first.time, values, delivered=first.delivered, missing=excused)


def _no_sooner_than(source: Block, scores: Block) -> Block:
    """Deliver each score no sooner than the sample of its time, so that latency is kept."""
    rows = np.searchsorted(source.time, scores.time - TIME_TOLERANCE)
    arrival = np.append(source.delivered, -np.inf)[rows]
    return replace(scores, delivered=np.maximum(scores.time, arrival))


def _listed(given: Block | list[Block]) -> list[Block]:
    return given if isinstance(given, list) else [given]
