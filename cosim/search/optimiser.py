"""Proposes attacks in batches, with Optuna's ask-and-tell interface."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from cosim.search.space import Coordinates

_RANDOM_TRIALS = 8  # before there is anything to learn from


class Optimiser:
    """Maximises over `dimensions`, as `Space` has them.

    What it proposes follows from the seed and from what it was told, so a search that is told a
    whole batch in order is the same on any number of workers, and can be replayed to resume it.
    """

    def __init__(self, dimensions: Mapping[str, int | None], method: str, seed: int) -> None:
        import optuna
        from optuna.distributions import CategoricalDistribution, FloatDistribution

        self._distributions: dict[str, optuna.distributions.BaseDistribution] = {
            name: CategoricalDistribution(range(count)) if count else FloatDistribution(0, 1)
            for name, count in dimensions.items()
        }
        with _quietly():
            # On budgets of about a hundred trials, a density for each setting does better than a
            # joint one. The constant liar keeps the attacks of a batch apart.
            sampler: optuna.samplers.BaseSampler = optuna.samplers.TPESampler(
                seed=seed, n_startup_trials=_RANDOM_TRIALS, multivariate=False, constant_liar=True
            )
            if method == "random":
                sampler = optuna.samplers.RandomSampler(seed)
            self._study = optuna.create_study(sampler=sampler, direction="maximize")
        self._asked: list[optuna.Trial] = []

    def ask(self, count: int) -> list[Coordinates]:
        self._asked = [self._study.ask(self._distributions) for _ in range(count)]
        return [trial.params for trial in self._asked]

    def tell(self, merits: Sequence[float]) -> None:
        """Take the merit of each point of the last batch. Only their order matters."""
        with _quietly():
            for trial, merit in zip(self._asked, merits, strict=True):
                self._study.tell(trial, merit)


@contextmanager
def _quietly() -> Iterator[None]:
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
