import numpy as np

from cosim import Input, Learner


class Spread(Learner):
    """Scores each area's frequency against the spread that it had before any attack."""

    areas = Input(quantity="freq")

    def examples(self, attacks, areas):
        first = min((attack.start for attack in attacks), default=np.inf)
        return {"clean": (areas.values - areas.nominal)[areas.time < first]}

    def fit(self, examples):
        return {"deviation": examples["clean"].std()}

    def score(self, areas):
        return np.abs(areas.values - areas.nominal) / self.model["deviation"]
