"""A model-free and a learned detector for PMU frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim import Block, Detector, Field, Input, Learner
from cosim.streams import Array, Window
from federates.detection.baselines.changes import RATE, Changes

_SHORT, _LONG = (1, 2), (3, 6)  # seconds that are averaged, and how far apart
_SEED = 0


class PmuOutlier(Detector):
    """Blames the PMU whose voltage, angle, frequency or current has moved unlike the others'.

    It knows no network and needs no training. Once a second it compares each PMU's last three
    seconds with those six seconds earlier. A real event close to one PMU looks the same to it.
    """

    class Settings(Detector.Settings):
        threshold: float = Field(20.0, description="In medians of all the PMUs' changes")

    frames = Input("PMU frames, from at least a handful of PMUs")

    def setup(self) -> None:
        self._changes = Changes(self.frames, *_LONG)

    def score_rate(self) -> float:
        return RATE

    def score(self, frames: Block) -> Block:
        times = self.window.times(RATE)
        return self.scores.block(times, np.abs(self._changes.follow(frames, times)[0]).max(axis=1))


class PmuForest(Learner):
    """A random forest that learns which patterns of a PMU's changes mean an attack on it.

    It sees what `pmu-outlier` does, over a short span and a long one, and how much the whole grid
    moves. It is told neither the time nor which PMU it looks at. The score is its vote.
    """

    class Settings(Learner.Settings):
        threshold: float = Field(0.8, description="Alarm while the vote is above this")

    frames = Input("PMU frames, from at least a handful of PMUs")

    def setup(self) -> None:
        self._spans = [Changes(self.frames, *span) for span in (_SHORT, _LONG)]

    def score_rate(self) -> float:
        return RATE

    def examples(self, attacks: Sequence[Any], frames: Block) -> dict[str, Array]:
        times = Window(0.0, float(frames.delivered.max(initial=0.0))).times(RATE)
        spans = [Changes(frames.stream, *span) for span in (_SHORT, _LONG)]
        features = _features(spans, frames, times)
        attacked = np.zeros(features.shape[:2], dtype=bool)
        unsure = attacked.copy()
        for attack in attacks:
            if attack.target in frames.stream.targets:
                pmu, since = frames.stream.targets.index(attack.target), times - attack.start
                # Only while the start lies between its two spans is there a change to see.
                attacked[(since > 1) & (since < sum(_LONG)) & (times <= attack.end), pmu] = True
                unsure[since > 0, pmu] = True
        kept = attacked | ~unsure
        return {"features": features[kept].astype(np.float32), "attacked": attacked[kept]}

    def fit(self, examples: dict[str, Array]) -> dict[str, Any]:
        from sklearn.ensemble import RandomForestClassifier

        if len(np.unique(examples["attacked"])) < 2:
            raise ValueError("the training runs must have attacks on PMUs, and honest PMUs.")
        forest = RandomForestClassifier(
            40, min_samples_leaf=3, class_weight="balanced_subsample", random_state=_SEED
        )
        return {"forest": forest.fit(examples["features"], examples["attacked"])}

    def score(self, frames: Block) -> Block:
        times, forest = self.window.times(RATE), self.model["forest"]
        features = _features(self._spans, frames, times)
        rows = features.reshape(-1, features.shape[2])
        votes = forest.predict_proba(rows)[:, 1] if len(rows) else np.empty(0)
        return self.scores.block(times, votes.reshape(features.shape[:2]))


def _features(spans: Sequence[Changes], frames: Block, times: Array) -> Array:
    """Return a table shaped (times, PMUs, features)."""
    parts = [part for span in spans for part in np.broadcast_arrays(*span.follow(frames, times))]
    return np.asarray(np.abs(np.concatenate(parts, axis=1)).transpose(0, 2, 1))
