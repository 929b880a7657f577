"""Estimates with 95% confidence intervals, and thresholds for a chosen false-alarm rate.

The cases of a study are fixed and its seeds are random, and runs that share a seed share their
noise. So the unit that is resampled is the seed, with its run of every case. The resampling is the
jackknife, with Student's t: it draws nothing, and holds its level at a dozen seeds, where a
percentile bootstrap is too narrow.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from cosim.scoring.detection import auc
from cosim.scoring.false_alarms import poisson_interval
from cosim.streams import Array

Z = 1.959964
# With fewer seeds, even a win in every one has a chance above 5% between equals.
FEWEST_SEEDS_TO_LEAD = 6
_RESAMPLES = 1000


class Estimate(NamedTuple):
    value: float | None = None
    low: float | None = None
    high: float | None = None


class Sample(NamedTuple):
    """Values, and the seed of the run that each came from."""

    values: Sequence[float]
    seeds: Sequence[int]


class _Jackknife(NamedTuple):
    """A statistic, and what it is with each seed left out in turn."""

    whole: float
    without: Array

    @property
    def margin(self) -> float:
        """Return t √((n − 1)/n Σ(θᵢ − θ̄)²), the half-width of the interval."""
        count = len(self.without)
        return _student(count) * math.sqrt((count - 1) * float(np.var(self.without)))


def _student(seeds: int) -> float:
    return float(special.stdtrit(seeds - 1, 0.975))


def _by_seed(values: Sequence[float] | Array, seeds: Sequence[int]) -> Array:
    return np.bincount(np.unique(seeds, return_inverse=True)[1], np.asarray(values, dtype=float))


def _mean(values: Sequence[float] | Array, seeds: Sequence[int]) -> _Jackknife:
    sums, sizes = _by_seed(values, seeds), _by_seed(np.ones(len(seeds)), seeds)
    return _Jackknife(float(np.mean(values)), (sums.sum() - sums) / (sizes.sum() - sizes))


def _wilson(share: float, count: float) -> tuple[float, float]:
    centre = (share + Z**2 / (2 * count)) / (1 + Z**2 / count)
    half = Z * math.sqrt(share * (1 - share) / count + Z**2 / (4 * count**2)) / (1 + Z**2 / count)
    return 0.0 if share == 0 else centre - half, 1.0 if share == 1 else centre + half


def _unseen(trials: int) -> float:
    """Return the least margin of a share: seeds that all agree do not show that all seeds would."""
    return Z**2 / (2 * (trials + Z**2))


def _effective_count(share: float, margin: float) -> float:
    """Return how many independent trials would give a share this margin."""
    return share * (1 - share) * (Z / margin) ** 2


def proportion(hits: Sequence[bool], seeds: Sequence[int]) -> Estimate:
    """Return Wilson's interval, for as many trials as the scatter between the seeds is worth."""
    if not len(hits):
        return Estimate()
    share, count = float(np.mean(hits)), float(len(set(seeds)))
    if 1 < count < len(hits) and 0 < share < 1:
        margin = max(_mean(hits, seeds).margin, _unseen(len(hits)))
        count = max(_effective_count(share, margin), count)
    return Estimate(share, *_wilson(share, count))


def paired_difference(
    first: Sequence[bool], second: Sequence[bool], seeds: Sequence[int]
) -> Estimate:
    """Return the share of trials that the first hit, less the second's share of the same trials."""
    if not len(seeds):
        return Estimate()
    differences = np.asarray(first, float) - np.asarray(second, float)
    if len(set(seeds)) < 2:
        return Estimate(float(differences.mean()), -1.0, 1.0)
    found = _mean(differences, seeds)
    # Where the seeds all agree, as many as Wilson's bound allows might still differ.
    trials = len(seeds) if differences.any() else len(set(seeds))
    least = _unseen(trials) * (1 if np.ptp(found.without) > 1e-12 else 2)
    return _around(found.whole, found.whole, max(found.margin, least))


def _around(value: float, centre: float, margin: float) -> Estimate:
    low, high = min(centre - margin, value), max(centre + margin, value)
    return Estimate(value, max(low, -1.0), min(high, 1.0))


def _wins(negative: Array, positive: Array) -> Array:
    """Return how many negatives each positive outscores, with a tie counting half."""
    ordered = np.sort(negative)
    return (np.searchsorted(ordered, positive) + np.searchsorted(ordered, positive, "right")) / 2


def _auc_between_seeds(negative: Sample, positive: Sample) -> _Jackknife | None:
    """Return the AUC over the pairs whose seeds differ, or None if there are too few seeds.

    An attacked run nearly always outscores its own twin, so those pairs would bias the interval.
    """
    seeds = np.unique([*negative.seeds, *positive.seeds])
    low, high = np.asarray(negative.values, float), np.asarray(positive.values, float)
    of_low, of_high = (np.searchsorted(seeds, one.seeds) for one in (negative, positive))
    lows, highs = (np.bincount(of, minlength=len(seeds)) for of in (of_low, of_high))
    own = np.array([_wins(low[of_low == i], high[of_high == i]).sum() for i in range(len(seeds))])
    won = np.bincount(of_high, _wins(low, high), len(seeds)) - own
    lost = np.bincount(of_low, len(high) - _wins(high, low), len(seeds)) - own
    pairs = len(low) * len(high) - int(lows @ highs)
    left = pairs - highs * (len(low) - lows) - lows * (len(high) - highs)
    if left.min() <= 0:
        return None
    return _Jackknife(float(won.sum() / pairs), (won.sum() - won - lost) / left)


def area_under_curve(negative: Sample, positive: Sample) -> Estimate:
    """Return the chance that a positive outscores a negative."""
    value = auc(np.array(negative.values), np.array(positive.values))
    if value is None:
        return Estimate()
    found = _auc_between_seeds(negative, positive)
    if found is None or not 1e-12 < found.whole < 1 - 1e-12:
        return _newcombe(value, len(set(positive.seeds)))
    margin = max(found.margin, _unseen(len(positive.seeds)) / 2)
    low, high = _wilson(found.whole, _effective_count(found.whole, margin))
    return Estimate(value, min(low, value), max(high, value))


def auc_difference(first: tuple[Sample, Sample], second: tuple[Sample, Sample]) -> Estimate:
    """Return one AUC less another, given the negatives and positives of each from the same runs."""
    mine, theirs = (auc(np.array(n.values), np.array(p.values)) for n, p in (first, second))
    if mine is None or theirs is None:
        return Estimate()
    one, other = _auc_between_seeds(*first), _auc_between_seeds(*second)
    if one is None or other is None:
        return Estimate(mine - theirs, -1.0, 1.0)
    found = _Jackknife(one.whole - other.whole, one.without - other.without)
    margin = max(found.margin, _unseen(len(first[1].seeds)) / 2)
    return _around(mine - theirs, found.whole, margin)


def _newcombe(value: float, count: int) -> Estimate:
    """Return Newcombe's score interval, which does not shrink to nothing where the AUC is 1."""

    def excess(true: float) -> float:
        shape = 1 + (count - 1) * ((1 - true) / (2 - true) + true / (1 + true))
        return (value - true) ** 2 - Z**2 * true * (1 - true) * shape / count**2

    inner = min(max(value, 1e-9), 1 - 1e-9)
    low = optimize.brentq(excess, 0, inner) if value > 0 else 0.0
    return Estimate(value, low, optimize.brentq(excess, inner, 1) if value < 1 else 1.0)


def median(values: Sequence[float], seeds: Sequence[int]) -> Estimate:
    """Return the median. Under six seeds it has no interval.

    With one value a seed the interval is that of the order statistics. With more it is Woodruff's:
    the quantiles at the bounds of the share of values that lie below the median.
    """
    if not len(values):
        return Estimate()
    middle, count = float(np.median(values)), len(set(seeds))
    rank = int(stats.binom.ppf(0.025, count, 0.5))
    if rank < 1:
        return Estimate(middle)
    share = (rank - 1) / (count - 1)
    if len(values) > count:
        below = (1 - np.sign(np.asarray(values) - middle)) / 2
        share = max(share, 0.5 - max(_mean(below, seeds).margin, _unseen(len(values))))
    return Estimate(middle, *np.quantile(values, [share, 1 - share]).tolist())


def rate(events: Sequence[float], exposure: Sequence[float], seeds: Sequence[int]) -> Estimate:
    """Return events per exposure. Alarms come in bunches, so whole seeds are resampled.

    The interval is at least as wide as Poisson's, which also covers the case of no events.
    """
    if not sum(exposure):
        return Estimate()
    counts, spans = _by_seed(events, seeds), _by_seed(exposure, seeds)
    total, span = counts.sum(), spans.sum()
    random = np.random.default_rng(0)
    draws = (random.integers(len(counts), size=len(counts)) for _ in range(_RESAMPLES))
    rates = [counts[draw].sum() / max(spans[draw].sum(), 1e-12) for draw in draws]
    low, high = np.quantile(rates, [0.025, 0.975])
    least, most = poisson_interval(total, span)
    return Estimate(float(total / span), float(min(low, least)), float(max(high, most)))


def threshold_for(peaks: Sequence[Array], hours: float, wanted: float, per: str) -> float:
    """Return the lowest threshold at which these clean runs stay within a false-alarm rate."""
    if per == "hour":
        scores = np.sort(np.concatenate(peaks))
        held = np.sort(np.concatenate([np.minimum(run[1:], run[:-1]) for run in peaks]))
        # An alarm begins at each sample above the threshold whose predecessor is not.
        onsets = len(scores) - np.searchsorted(scores, scores, "right")
        onsets -= len(held) - np.searchsorted(held, scores, "right")
        too_many = np.flatnonzero(onsets > wanted * hours)
        return float(scores[too_many[-1] + 1 if len(too_many) else 0])
    values = np.sort([run.max() for run in peaks] if per == "run" else np.concatenate(peaks))
    # A fresh value exceeds the k-th of n with probability (n + 1 - k) / (n + 1).
    rank = math.ceil((len(values) + 1) * (1 - wanted) - 1e-9)
    return float(values[min(rank, len(values)) - 1])


def alarms_allowed(hours: float, per_day: float) -> int:
    """Return how many alarms so many clean hours may have, or -1 if they cannot show this rate.

    A threshold that k of them pass is passed by fresh data about k + 1 times in as many hours.
    """
    return math.floor(per_day * hours / 24 + 1e-9) - 1


def daily_threshold(peaks: Sequence[Array], hours: float, per_day: float) -> float | None:
    """Return the threshold for so many false alarms a day, if these clean runs can give one."""
    allowed = alarms_allowed(hours, per_day)
    return threshold_for(peaks, hours, (allowed + 0.5) / hours, "hour") if allowed >= 0 else None
