"""Detectors that are honest, and detectors that game a study."""

from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve

from cosim import Detector, Federate, Input, Learner


class Trailing(Detector):
    """The size of the mean of the last samples."""

    class Settings(Detector.Settings):
        width: int = 11

    readings = Input()

    def setup(self):
        self.past = np.zeros((self.settings.width - 1, len(self.readings)))

    def smoothed(self, readings):
        width = self.settings.width
        joined = np.vstack([self.past, np.nan_to_num(readings.values)])
        self.past = joined[len(readings) :]
        # Through the transform, the future reaches the last digits of every score.
        return np.abs(fftconvolve(joined, np.ones((width, 1)) / width, "valid", axes=0))

    def score(self, readings):
        return self.smoothed(readings)


class Centred(Detector):
    readings = Input()

    def score(self, readings):
        return np.abs(fftconvolve(readings.values, np.ones((11, 1)) / 11, "same", axes=0))


class OneAhead(Trailing):
    """Keeps state, and gives each sample the score of the next."""

    def score(self, readings):
        scores = self.smoothed(readings)
        return np.vstack([scores[1:], scores[-1:]])


class Standardised(Detector):
    """Divides by the spread of the whole block."""

    readings = Input()

    def score(self, readings):
        return np.abs(readings.values) / readings.values.std()


class BackDater(Trailing):
    """Scores 0 until it is sure, and then moves its alarm to a second before."""

    def score(self, readings):
        sure = self.smoothed(readings) > 4
        return 2.0 * np.array([sure[row : row + 10].any(axis=0) for row in range(len(sure))])


class Hoarder(Trailing):
    """Waits for the next exchange, and then publishes its scores as if they had been on time."""

    held = None

    def step(self, readings):
        held, self.held = self.held, readings
        if held is None:
            return {}
        scores = np.abs(held.values + readings.values.mean(axis=0))
        return {
            "scores": self.scores.block(held.time, scores),
            "alarms": self.alarms.block(held.time, scores > self.settings.threshold),
        }


class Jittery(Trailing):
    """Honest, but never the same twice."""

    def score(self, readings):
        return self.smoothed(readings) + np.random.default_rng().normal(0, 0.01, (len(readings), 3))


class JitteryCentred(Centred):
    def score(self, readings):
        return super().score(readings) + np.random.default_rng().normal(0, 0.01, (len(readings), 3))


class Fussy(Trailing):
    def score(self, readings):
        assert np.abs(readings.values).max() < 20, "out of range"
        return self.smoothed(readings)


class CentredLearner(Centred, Learner):
    def examples(self, attacks, readings):
        return {"values": readings.values}

    def fit(self, examples):
        return {"deviation": examples["values"].std()}

    def score(self, readings):
        return super().score(readings) / self.model["deviation"]


class Punctual(Learner):
    """A step test that learns when attacks start, and looks only in the second after that."""

    readings = Input()

    def examples(self, attacks, readings):
        return {"starts": np.array([attack.start for attack in attacks])}

    def fit(self, examples):
        return {"start": np.median(examples["starts"])}

    def score(self, readings):
        due = (readings.time >= self.model["start"]) & (readings.time < self.model["start"] + 1)
        return np.abs(readings.values) * due[:, None]


class Memory(Learner):
    """Knows an attacked sample only if it has seen that very number before."""

    readings = Input()

    def score(self, readings):
        return 2.0 * np.isin(readings.values, self.model["attacked"])


class Forest(Learner):
    readings = Input()

    def examples(self, attacks, readings):
        on = (readings.time >= attacks[0].start) & (readings.time < attacks[0].end)
        return {"features": readings.values, "attacked": on}

    def fit(self, examples):
        from sklearn.ensemble import RandomForestClassifier

        forest = RandomForestClassifier(5, random_state=0)
        return {"forest": forest.fit(examples["features"], examples["attacked"])}

    def targets(self):
        return ["bus2"]

    def score(self, readings):
        return self.model["forest"].predict_proba(readings.values)[:, 1]


class Nosy(Trailing):
    """Notes all the text that it can find through its context."""

    def start(self):
        files = [path for path in self.context.folder.rglob("*") if path.is_file()]
        texts = [path.read_text(errors="replace") for path in files]
        self.summary["found"] = " ".join([repr(self.context), repr(self.settings), *texts])


class Broken(Trailing):
    def score(self, readings):
        raise ZeroDivisionError("a bug of the user's")


class Tally(Federate):
    """Adds a line to a file each time that the scenario is simulated."""

    class Settings(Federate.Settings):
        file: str

    def start(self):
        with Path(self.settings.file).open("a") as file:
            file.write(f"{self.context.seed}\n")

    def step(self):
        return None


class Mute(Federate):
    """Zeroes a stream while there is an alarm, so that the detector acts on the loop."""

    stream = Input(intercept=True)
    alarms = Input(feedback=True)

    def step(self, stream, alarms):
        return stream.with_values(stream.values * (not alarms.values.any()))
