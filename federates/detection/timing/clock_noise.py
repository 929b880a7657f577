"""Estimates a real clock's noise from its servo's log, and searches with what it has learnt."""

import math
from dataclasses import dataclass

import numpy as np

from cosim.streams import Array
from federates.detection.timing.kalman import ClockFilter, SignatureSearch
from federates.detection.timing.signals import Signals

FEWEST_SAMPLES = 30
_RATIOS = np.geomspace(0.1, 1e4, 51)  # of the jitter to one update's wander, σ T^1.5
_CONFIDENCE = 2.0  # of log-likelihood, which is two standard deviations
_RESOLUTION = 1e-9 / math.sqrt(12)  # s: a log rounds to nanoseconds
# The autocovariance of the second difference at lags 0 to 2, for unit noise of each kind.
_OF_WANDER, _OF_JITTER = np.array([0.5, 0.25, 0.0]), np.array([6.0, -4.0, 1.0])


@dataclass(frozen=True)
class Noise:
    drift_noise: float  # s/s: the frequency's random change in a second
    jitter: float  # s


def second_differences(error: Array, steered: Array) -> Array:
    """Return those of the oscillator's own time, which is the error with the steering put back."""
    return np.diff(np.diff(error) + steered[1:])


def estimate_noise(differences: Array, interval: float) -> Noise:
    """Fit a random walk in frequency, seen through white jitter, by maximum likelihood.

    The second differences are a moving average with the autocovariance
    σ² T³ (1/2, 1/4, 0) + j² (6, -4, 1). Where jitter hides the wander, a short log only bounds σ
    from above, and too small a σ would raise false alarms. So this returns the largest σ whose
    likelihood is within two standard deviations of the best. NaN marks a gap.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    rows = np.flatnonzero(np.isfinite(differences))
    known, count = differences[rows], len(rows)
    # The lag between each sample and the next ones that are there; 3 stands for any longer.
    lags = np.array([np.pad(rows[k:] - rows[: count - k], (0, k)).clip(max=3) for k in range(3)])
    likelihoods, variances = np.empty((2, len(_RATIOS)))
    for i, ratio in enumerate(_RATIOS):
        factor = cholesky_banded(np.append(_OF_WANDER + ratio**2 * _OF_JITTER, 0)[lags], lower=True)
        fitted = known @ cho_solve_banded((factor, True), known) / count
        variances[i] = max(fitted, _RESOLUTION**2 / (1 + ratio**2))
        likelihoods[i] = -count / 2 * math.log(variances[i]) - np.log(factor[0]).sum()
    chosen = np.flatnonzero(likelihoods >= likelihoods.max() - _CONFIDENCE)[0]
    wander = math.sqrt(variances[chosen])
    return Noise(wander / interval**1.5, wander * float(_RATIOS[chosen]))


class LearningSearch:
    """The search on one clock whose noise is not stated. It learns that from the warm-up.

    If the warm-up holds too few samples, it goes on learning until there are enough.
    """

    def __init__(
        self,
        interval: float,
        drift_noise: float | None,
        jitter: float | None,
        phase_noise: float | None,
    ) -> None:
        self._interval, self._phase_noise = interval, phase_noise
        self._drift_noise, self._jitter = drift_noise, jitter
        self._early: list[Signals] = []
        self._warming = 0  # rows of the warm-up among them
        self.noise: Noise | None = None

    def extend(self, signals: Signals, warming: int) -> Array:
        """Return a score, or NaN, for each row after the first `warming`."""
        scores = np.full(len(signals.error) - warming, np.nan)
        if self.noise is None:
            self._early.append(signals)
            self._warming += warming
            if not len(scores) or (learnt := self.learn()) is None:
                return scores
            signals, warming = self._early.pop(), learnt
        # The filter runs from the start, so that it has settled when the search begins.
        found = self._search.extend(self._filter.innovations(signals)[warming:])[:, 0]
        scores[len(scores) - len(found) :] = found
        return scores

    def learn(self) -> int | None:
        """Estimate the noise if there are enough samples, and return the rows that it took."""
        if not self._early:
            return None
        tables = zip(*(vars(part).values() for part in self._early), strict=True)
        early = Signals(*map(np.vstack, tables))
        self._early = [early]
        differences = second_differences(early.error[:, 0], early.steered[:, 0])
        usable = np.flatnonzero(np.isfinite(differences))
        if len(usable) < FEWEST_SAMPLES:
            return None
        rows = max(self._warming, int(usable[FEWEST_SAMPLES - 1]) + 3)
        found = estimate_noise(differences[: rows - 2], self._interval)
        self.noise = Noise(
            self._drift_noise or found.drift_noise,
            found.jitter if self._jitter is None else self._jitter,
        )
        self._filter = ClockFilter(
            1, self._interval, self.noise.drift_noise, self.noise.jitter, self._phase_noise
        )
        self._search = SignatureSearch(self._filter.signatures(), 1)
        return rows
