"""Statistics of signals with gaps, a column per PMU, and the grid events that they show."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim.streams import Array, wrap_angle

_EVENT_RATIO = 6.0  # of a second difference to the RMS of those before it
# The lesser of two PMUs' values scatters so widely that noise would make two events an hour.
_EVENT_RATIO_FOR_TWO = 9.0
_EVENT_BASELINE = 2  # s over which that RMS is taken
LEAST_BASELINE = 4  # samples
_SHORTEST_FAULT = 0.2  # s
_DRIFT_BAND = 0.2  # Hz
MAD_TO_DEVIATION = 1.48  # of a normal distribution
LEAST_POWER = 1e-12  # Hz²; what noise-free signals are taken to have


def bridged(values: Array, longest: int, angles: bool = False) -> Array:
    """Return each column with its gaps of up to `longest` rows interpolated."""
    known = np.isfinite(values)
    if known.all():
        return values
    rows = np.arange(len(values))[:, None]
    before = np.maximum.accumulate(np.where(known, rows, 0))
    after = np.minimum.accumulate(np.where(known, rows, len(values) - 1)[::-1])[::-1]
    start = np.take_along_axis(values, before, axis=0)
    change = np.take_along_axis(values, after, axis=0) - start
    share = (rows - before) / np.maximum(after - before, 1)
    filled = start + share * (wrap_angle(change) if angles else change)
    return np.where(after - before <= longest + 1, filled, values)


def lower_median(values: Array, axis: int = 0) -> Array:
    """Return the median of the values that are not NaN: the lower one, so that of two the less."""
    middle = np.maximum(np.sum(~np.isnan(values), axis=axis, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=axis), middle, axis=axis).squeeze(axis)


def known_mean(values: Array, axis: int = 0) -> Array:
    """Return the mean of the values that are not NaN, or zero if there are none."""
    return np.asarray(np.nansum(values, axis) / np.maximum(np.sum(~np.isnan(values), axis), 1))


def smoothed(samples: Array) -> Array:
    """Low-pass filter by (1, 2, 1) / 4, which keeps the poles. Two rows fewer come back."""
    return np.asarray((samples[:-2] + 2 * samples[1:-1] + samples[2:]) / 4)


def swing_power(samples: Array, rate: float) -> Array:
    """Return each column's mean square, without what changes more slowly than about 0.2 Hz."""
    filled = bridged(samples, len(samples))
    filled = np.where(np.isnan(filled), known_mean(samples), filled)
    degree = 1 + round(2 * _DRIFT_BAND * len(samples) / rate)
    slow = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, len(filled)), degree))
    swing = np.where(np.isnan(samples), np.nan, filled - slow.Q @ (slow.Q.T @ filled))
    return np.asarray(np.maximum(known_mean(swing**2), LEAST_POWER))


def _second_differences(samples: Array) -> Array:
    """Return the PMUs' median of |y[k] - 2 y[k-1] + y[k-2]|, which a minority cannot raise."""
    return lower_median(np.abs(np.diff(samples, 2, axis=0)), axis=1)


def last_event(samples: Array, newest: int, rate: float) -> int | None:
    """Return how many samples ago the last grid event among the `newest` ones came, if any did."""
    span = round(_EVENT_BASELINE * rate)
    differences = _second_differences(samples[-(newest + span + 2) :])
    # At the start of a recording the baseline is shorter, and so less sure.
    absent = max(newest + span - len(differences), 0)
    differences = np.concatenate([np.full(absent, np.nan), differences])
    before = sliding_window_view(differences[:-1], span)
    usual = np.sqrt(known_mean(before**2, axis=1) + LEAST_POWER)
    ratio = _EVENT_RATIO_FOR_TWO if samples.shape[1] <= 2 else _EVENT_RATIO
    known = np.isfinite(before).sum(axis=1)
    early = (np.arange(len(before)) < absent) & (known >= LEAST_BASELINE)
    ratios = np.where(early, ratio * np.sqrt(span / np.maximum(known, 1)), ratio)
    sharp = (differences[span:] > ratios * usual) & (early | (known > span / 2))
    return int(sharp[::-1].argmax()) + 1 if sharp.any() else None


def fault_length(samples: Array, rate: float) -> int:
    """Return how many samples, from an event on, belong to the fault and not to the ring-down."""
    second = round(rate)
    differences = _second_differences(samples[: 2 * second])
    usual = np.sqrt(known_mean(differences[second:] ** 2) + LEAST_POWER)
    sharp = np.flatnonzero(differences[:second] > _EVENT_RATIO * usual)
    return max(int(sharp.max(initial=0)) + 1, round(_SHORTEST_FAULT * rate))
