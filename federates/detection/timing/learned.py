"""Shereen and Dán's auto-encoder and random forest, which scikit-learn trains.

A model is kept as plain arrays, so the forward passes are written out here.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from cosim import Block, Field, Learner, Seconds, SettingError
from cosim.learning import Arrays
from cosim.results.intervals import Interval
from cosim.streams import Array
from federates.detection.timing.base import PaperDetector
from federates.detection.timing.signals import Signals

_MOST_EXAMPLES = 12_000  # of one class


def features(signals: Signals, length: int) -> Array:
    """Cut signals into whole windows, shaped (windows, PMUs, 2 × length), in microseconds."""
    windows, columns = len(signals.lag) // length, signals.lag.shape[1]
    parts = [
        table[: windows * length].reshape(windows, length, columns).transpose(0, 2, 1)
        for table in (signals.steered, signals.lag)
    ]
    return np.asarray(1e6 * np.concatenate(parts, axis=2))


def reconstruction_error(model: Arrays, rows: Array) -> Array:
    """Return the auto-encoder's root-mean-square error on each row."""
    scaled = (rows - model["mean"]) / model["deviation"]
    # This is the logistic function, in a form that cannot overflow.
    code = 0.5 + 0.5 * np.tanh((scaled @ model["encoder"] + model["encoder_bias"]) / 2)
    error = code @ model["decoder"] + model["decoder_bias"] - scaled
    return np.asarray(np.sqrt(np.mean(error**2, axis=1)))


def forest_vote(model: Arrays, rows: Array) -> Array:
    """Return the mean over the trees of the attacked share in the leaf that each row reaches."""
    # scikit-learn chose its splits on single-precision values.
    values, votes = rows.astype(np.float32).ravel(), np.zeros(len(rows))
    children, feature, split = model["children"], model["feature"], model["split"]
    for root in model["roots"]:
        pending, node = np.arange(len(rows)), np.full(len(rows), root)
        for _ in range(int(model["depth"]) + 1):
            column = feature[node]
            if (leaf := column < 0).any():
                votes[pending[leaf]] += model["share"][node[leaf]]
                pending, node, column = pending[~leaf], node[~leaf], column[~leaf]
            right = values[pending * rows.shape[1] + column] > split[node]
            node = children[2 * node + right]
    return votes / len(model["roots"])


class _Windowed(PaperDetector, Learner):
    """Scores each PMU at the end of every window."""

    class Settings(PaperDetector.Settings, Learner.Settings):
        window: Seconds = Field(50.0, gt=0, description="Length of the stretches that are judged")

    settings: Settings

    def setup(self) -> None:
        super().setup()
        self._length = self.samples("window", 2)
        if (trained := int(self.model.get("length", self._length))) != self._length:
            message = f"the model was trained on {trained} servo updates, not on {self._length}."
            raise SettingError("window", message)
        self._rest = Signals(*np.empty((3, 0, len(self._targets))))

    def score_rate(self) -> float:
        return self._rate / self._length

    def judge(self, rows: Array) -> Array:
        raise NotImplementedError

    def score(self, servo: Block, frames: Block) -> Block:
        servo, fresh = self.settled(self._reader, servo, frames)
        ends = slice(self._length - 1 - len(self._rest.lag), None, self._length)
        pairs = zip(vars(self._rest).values(), vars(fresh).values(), strict=True)
        tables = [np.vstack(pair) for pair in pairs]
        windows = features(Signals(*tables), self._length)
        self._rest = Signals(*(table[len(windows) * self._length :] for table in tables))
        scores, whole = np.full(windows.shape[:2], np.nan), np.isfinite(windows.sum(axis=2))
        if whole.any():
            scores[whole] = self.judge(windows[whole])
        return self.scored(servo.rows(ends), scores)

    def examples(self, attacks: Sequence[Interval], servo: Block, frames: Block) -> Arrays:
        """Return the windows ahead of any attack as `clean`, and those in one as `attacked`."""
        reader = self.reader(self._targets, servo.stream, frames.stream)
        servo, signals = self.settled(reader, servo, frames)
        windows = features(signals, self._length)
        ends = servo.delivered[self._length - 1 :: self._length]
        middles = ends - self._length / self._rate / 2
        clean = np.isfinite(windows.sum(axis=2))
        whole, attacked = clean.copy(), np.zeros_like(clean)
        column = {target: i for i, target in enumerate(self._targets)}
        for attack in (attack for attack in attacks if attack.target in column):
            last = min(attack.end, attack.start + getattr(self.settings, "attack_span", 0.0))
            clean[ends >= attack.start, column[attack.target]] = False
            attacked[(middles >= attack.start) & (middles <= last), column[attack.target]] = True
        return {"clean": windows[clean], "attacked": windows[attacked & whole]}

    def _some(self, examples: Arrays, kind: str) -> Array:
        rows = examples[kind]
        if len(rows) < 2:
            raise SettingError("model", f"the training runs hold too few {kind} windows.")
        return rows[self.random(kind).permutation(len(rows))[:_MOST_EXAMPLES]]


class ClockAutoencoder(_Windowed):
    """Learns to compress clean stretches of servo adjustments and phase changes to half their size.

    The score is the reconstruction error, over the largest on the training data.
    """

    def judge(self, rows: Array) -> Array:
        return np.asarray(reconstruction_error(self.model, rows) / self.model["largest_error"])

    def fit(self, examples: Arrays) -> Arrays:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPRegressor

        rows = self._some(examples, "clean")
        # Each of the two signals gets one scale, so that its shape in time is kept.
        halves = rows.reshape(len(rows), 2, self._length)
        mean = halves.mean(axis=(0, 2)).repeat(self._length)
        deviation = np.maximum(halves.std(axis=(0, 2)), 1e-9).repeat(self._length)
        scaled = ((rows - mean) / deviation).astype(np.float32)
        seed = int(self.random("fit").integers(2**32))
        network = MLPRegressor(
            hidden_layer_sizes=[self._length], activation="logistic", max_iter=60, random_state=seed
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            network.fit(scaled, scaled)
        model = {"length": np.asarray(self._length), "mean": mean, "deviation": deviation}
        model["encoder"], model["decoder"] = network.coefs_
        model["encoder_bias"], model["decoder_bias"] = network.intercepts_
        return (
            model | {"largest_error": reconstruction_error(model, rows).max()} | self.trained_for()
        )


class ClockForest(_Windowed):
    """A random forest that tells attacked stretches of adjustments and phase changes from clean.

    The score is the trees' mean vote. Its training runs must hold attacks.
    """

    class Settings(_Windowed.Settings):
        threshold: float = Field(0.9, description="Alarm while the vote is above this")
        attack_span: Seconds = Field(
            200.0,
            gt=0,
            description="How much of each attack it learns from; a shift that is held looks clean",
        )

    def judge(self, rows: Array) -> Array:
        return forest_vote(self.model, rows)

    def fit(self, examples: Arrays) -> Arrays:
        from sklearn.ensemble import RandomForestClassifier

        clean, attacked = self._some(examples, "clean"), self._some(examples, "attacked")
        if self.settings.variant == "network":
            # A shift the other way gives the same changes, negated.
            clean, attacked = (np.vstack([rows, -rows]) for rows in (clean, attacked))
        seed = int(self.random("fit").integers(2**32))
        forest = RandomForestClassifier(20, max_depth=40, random_state=seed)
        forest.fit(np.vstack([clean, attacked]), np.repeat([0, 1], [len(clean), len(attacked)]))
        about = {"length": np.asarray(self._length)} | self.trained_for()
        return forest_arrays(forest.estimators_) | about


def forest_arrays(estimators: Sequence[object]) -> Arrays:
    """Lay scikit-learn's trees end to end, as `forest_vote` reads them."""
    trees = [estimator.tree_ for estimator in estimators]  # type: ignore[attr-defined]
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    children = [
        np.column_stack([tree.children_left, tree.children_right]).ravel() + root
        for tree, root in zip(trees, roots, strict=True)
    ]
    weights = np.concatenate([tree.value[:, 0] for tree in trees])
    return {
        "roots": roots,
        "depth": np.asarray(max(tree.max_depth for tree in trees)),
        "children": np.concatenate(children),
        "feature": np.concatenate([tree.feature for tree in trees]),
        "split": np.concatenate([tree.threshold for tree in trees]),
        "share": weights[:, 1] / weights.sum(axis=1),
    }
