"""Estimates with 95% confidence intervals, and thresholds for a chosen false-alarm rate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from cosim.scoring.detection import auc
from cosim.streams import Array

Z = 1.959964
_RESAMPLES = 1000


class Estimate(NamedTuple):
    value: float | None = None
    low: float | None = None
    high: float | None = None


def _by_seed(values: Sequence[float], seeds: Sequence[int]) -> Array:
    return np.bincount(np.unique(seeds, return_inverse=True)[1], np.asarray(values, dtype=float))


def proportion(hits: Sequence[bool], seeds: Sequence[int]) -> Estimate:
    """Return Wilson's interval. Runs that share a seed share their noise, and count for less."""
    if not len(hits):
        return Estimate()
    share, sizes = float(np.mean(hits)), _by_seed([1] * len(hits), seeds)
    count = float(len(sizes))
    if 1 < len(sizes) < len(hits) and 0 < share < 1:
        spread = ((_by_seed(hits, seeds) - share * sizes) ** 2).sum() / len(hits) ** 2
        count = float(np.clip(share * (1 - share) / max(spread, 1e-12), count, len(hits)))
    centre = (share + Z**2 / (2 * count)) / (1 + Z**2 / count)
    half = Z * math.sqrt(share * (1 - share) / count + Z**2 / (4 * count**2)) / (1 + Z**2 / count)
    return Estimate(
        share, 0.0 if share == 0 else centre - half, 1.0 if share == 1 else centre + half
    )


def area_under_curve(negative: Sequence[float], positive: Sequence[float], count: int) -> Estimate:
    """Return the AUC of `count` independent pairs with Newcombe's score interval.

    Unlike a bootstrap, it does not shrink to nothing where the AUC is 1.
    """
    value = auc(np.array(negative), np.array(positive))
    if value is None:
        return Estimate()

    def excess(true: float) -> float:
        shape = 1 + (count - 1) * ((1 - true) / (2 - true) + true / (1 + true))
        return (value - true) ** 2 - Z**2 * true * (1 - true) * shape / count**2

    inner = min(max(value, 1e-9), 1 - 1e-9)
    low = optimize.brentq(excess, 0, inner) if value > 0 else 0.0
    return Estimate(value, low, optimize.brentq(excess, inner, 1) if value < 1 else 1.0)


def median(values: Sequence[float], seeds: Sequence[int]) -> Estimate:
    """Return the median with the order-statistics interval for as many values as there are seeds.

    Under six seeds there is no such interval.
    """
    if not len(values):
        return Estimate()
    count = len(set(seeds))
    rank = int(stats.binom.ppf(0.025, count, 0.5))
    if rank < 1:
        return Estimate(float(np.median(values)))
    share = (rank - 1) / (count - 1)
    return Estimate(*np.quantile(values, [0.5, share, 1 - share]).tolist())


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
    low = min(low, stats.chi2.ppf(0.025, 2 * total) / 2 / span if total else 0.0)
    high = max(high, stats.chi2.ppf(0.975, 2 * total + 2) / 2 / span)
    return Estimate(float(total / span), float(low), float(high))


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
