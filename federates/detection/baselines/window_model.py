"""A classifier that was fitted on `cosim.windows`, as a detector."""

import numpy as np

from cosim import Block, Field, Input, Learner, SettingError, Stream
from cosim.learning.layout import Layout, WindowSettings, own_quantities
from cosim.streams import Array


class WindowModel(Learner):
    """Scores each measured target by a classifier's probability that it is under attack.

    Its `model` is written by `cosim.windows(...).save_model`. It sees the same windows as that
    classifier was fitted on, and scores at the end of each.
    """

    class Settings(Learner.Settings):
        threshold: float = Field(0.5, description="Alarm while the probability is above this")

    frames = Input("PMU frames", optional=True)
    scans = Input("An rtu's scans, for a model that was fitted on those", optional=True)
    servo = Input("The clocks' logs, for a model that was fitted on those", optional=True)

    def setup(self) -> None:
        if not (model := self.model):
            raise SettingError("model", "name a file that `cosim.windows(...).save_model` wrote.")
        output, quantities = str(model["output"]), tuple(map(str, model["quantities"]))
        self._port = output if output in ("scans", "servo") else "frames"
        self._stream: Stream = getattr(self, self._port)
        if lacking := set(quantities) - set(own_quantities(self._stream)):
            raise SettingError(
                f"inputs.{self._port}", f"the model needs {', '.join(sorted(lacking))}."
            )
        if not self._stream.rate or not np.isclose(self._stream.rate, model["rate"]):
            message = f"the model was fitted on {model['rate']:g} samples a second."
            raise SettingError(f"inputs.{self._port}", message)
        self._length, self._step = int(model["length"]), int(model["step"])
        settings = WindowSettings(output, self._length, quantities, bool(model["relative"]))
        self._layout = Layout(self._stream, settings)
        self._recent, self._next = self._stream.empty(), self._length

    def targets(self) -> list[str]:
        return self._stream.targets

    def score_rate(self) -> float:
        return (self._stream.rate or 1.0) / self._step

    def score(self, **blocks: Block) -> Block:
        known = Block.join([self._recent, blocks[self._port]])
        values, ends = known.usable, np.arange(self._next, len(known) + 1, self._step)
        dropped = max(len(known) - self._length, 0)
        self._recent = known.rows(slice(dropped, None))
        self._next += len(ends) * self._step - dropped
        if not len(ends):
            return self.scores.empty()
        layout = self._layout
        rows = [layout.rows(layout.of_targets(values[end - self._length : end])) for end in ends]
        scores = self._judged(np.concatenate(rows)).reshape(len(ends), -1)
        return self.scores.block(known.time[ends - 1], scores, delivered=known.delivered[ends - 1])

    def _judged(self, rows: Array) -> Array:
        from scipy.special import expit

        classifier = self.model["classifier"]
        if hasattr(classifier, "predict_proba"):
            return np.asarray(1 - classifier.predict_proba(rows)[:, 0])
        return np.asarray(expit(classifier.decision_function(rows)))
