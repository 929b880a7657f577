"""Proposes attacks in batches, with Optuna's ask-and-tell interface."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from cosim.search.space import Coordinates, Space

_RANDOM_TRIALS = 8  # before there is anything to learn from
_PROBE_EVERY = 4  # batches


class Optimiser:
    """Maximises over `dimensions`, as `Space` has them.

    What it proposes follows from the seed and from what it was told, so a search that is told a
    whole batch in order is the same on any number of workers, and can be replayed to resume it.

    Where few attacks are silent, TPE keeps every setting near the first silent ones, even a setting
    that no detector minds. With `probing`, every fourth batch is a coordinate search instead.
    """

    def __init__(
        self, dimensions: Mapping[str, int | None], method: str, seed: int, probing: bool = False
    ) -> None:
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
        self._random, self._batches = np.random.default_rng(seed), 0
        shares = [name for name, count in dimensions.items() if not count]
        probes = probing and method != "random"
        self._moves = [(name, end) for name in shares if probes for end in (0.0, 1.0)]

    def ask(self, count: int) -> list[Coordinates]:
        self._batches += 1
        with _quietly():
            if self._moves and self._batches % _PROBE_EVERY == 0:
                self._probe(count)
            self._asked = [self._study.ask(self._distributions) for _ in range(count)]
        return [trial.params for trial in self._asked]

    def _probe(self, count: int) -> None:
        """Move one setting of the best point at a time, some way towards one end of its range."""
        best = self._study.best_params
        for move in np.resize(self._random.permutation(len(self._moves)), count):
            name, end = self._moves[move]
            moved = best[name] + self._random.uniform(0.25, 1) * (end - best[name])
            self._study.enqueue_trial(best | {name: moved})

    def tell(self, merits: Sequence[float]) -> None:
        """Take the merit of each point of the last batch. Only their order matters."""
        with _quietly():
            for trial, merit in zip(self._asked, merits, strict=True):
                self._study.tell(trial, merit)


class RangeProposer:
    """Gives an optimiser's points as the settings that they stand for."""

    def __init__(self, space: Space, optimiser: Optimiser) -> None:
        self._space, self._optimiser = space, optimiser

    def ask(self, count: int) -> list[dict[str, Any]]:
        return [self._space.values(point) for point in self._optimiser.ask(count)]

    def tell(self, merits: Sequence[float]) -> None:
        self._optimiser.tell(merits)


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
