"""The correlation between a servo's adjustment and the change in measured phase that follows it.

In the predictions, time counts servo updates and `ratio` is σ*: phase noise over drift noise.
"""

import math

import numpy as np

from cosim.streams import Array


def closed_form(ratio: float, reversion: float, gain: float, t: int = 2000) -> float:
    """Return Shereen and Dán's equation (8), for a servo with no integrator.

    The phase noise is added to the variance of the phase change. As printed it lacks that term,
    which `ratio=0` reproduces.
    """
    if min(abs(reversion - gain), reversion, gain) < 1e-9 or abs(reversion - gain) < 1e-4 * gain:
        # The equation divides by zero here, though its limit exists.
        return exact(ratio, reversion, gain, 0.0, t)
    delta, beta = 1 - gain, 1 - reversion
    phi = (beta + 1) / (beta - delta)
    # Three geometric series, each with its weight.
    servo, drift, mixed = (
        weight * (1 - x ** (t - 2)) / (1 - x) * x
        for weight, x in (
            ((1 - phi) ** 2, delta**2),
            (phi**2, beta**2),
            (phi * (1 - phi), delta * beta),
        )
    )
    newest = delta + beta  # the weight of the last but one kick in the phase change
    covariance = newest - servo * gain - drift * reversion - mixed * (gain + reversion)
    phase = servo * gain**2 + drift * reversion**2 + 2 * mixed * gain * reversion + newest**2 + 1
    adjustment = servo + drift + 2 * mixed + 1
    return float(covariance / math.sqrt((phase + 4 * ratio**2) * adjustment))


def exact(
    ratio: float, reversion: float, gain: float, integral_gain: float, t: int = 2000
) -> float:
    """Return the correlation for any PI servo, from the covariance of drift, offset and D."""
    offset = np.array([1 - reversion / 2, 1 - gain, -1])
    transition = np.array([[1 - reversion, 0, 0], offset, integral_gain * offset + [0, 0, 1]])
    kick = np.array([1, 0.5, integral_gain / 2])
    covariance, added = np.zeros((3, 3)), np.outer(kick, kick)
    for _ in range(t - 1):
        covariance = transition @ covariance @ transition.T + added
    adjustment, change = np.array([0, gain, 1]), offset - [0, 1, 0]
    variances = (change @ covariance @ change + 0.25 + ratio**2) * (
        adjustment @ covariance @ adjustment
    )
    return float(change @ covariance @ adjustment / math.sqrt(variances)) if variances else 0.0


def over_span(
    span: int,
    reversion: float,
    gain: float,
    integral_gain: float,
    white: float,
    jitter: float,
    meter: float,
) -> float:
    """Return the correlation of the changes in adjustment and in offset over `span` updates.

    The oscillator's `white` noise, the reference's `jitter` and the `meter`'s noise are relative to
    the drift's noise. The offset is the one half-way through the interval that was adjusted.
    """
    steps = 4000 + 4 * span
    # The responses to one kick each of the drift, the offset and the reference.
    drift, offset = np.array([1.0, 0, 0]), np.array([0.5, white, 0])
    integral, seen = np.zeros(3), np.array([0, 0, jitter])
    responses = np.zeros((2, span + steps, 3))
    responses[1, span] = offset / 2
    for step in range(span + 1, span + steps):
        error, seen = offset + seen, 0 * seen
        integral = integral + integral_gain * error
        adjustment = integral + gain * error
        change = (1 - reversion / 2) * drift - adjustment
        responses[:, step] = adjustment, offset + change / 2
        drift, offset = (1 - reversion) * drift, offset + change
    steered, lag = responses[:, span:] - responses[:, :-span]
    variances = (steered**2).sum() * ((lag**2).sum() + 2 * meter**2)
    return float((steered * lag).sum() / math.sqrt(variances)) if variances else 0.0


class SlidingCorrelation:
    """Pearson's correlation over the latest `window` rows, column by column."""

    def __init__(self, window: int, columns: int) -> None:
        self._window = window
        self._x = self._y = np.empty((0, columns))

    def extend(self, x: Array, y: Array) -> Array:
        """Return a row for each new row that ends a whole window.

        Pairs with a NaN are left out. A window that is half empty, or constant, gives NaN.
        """
        x, y = np.vstack([self._x, x]), np.vstack([self._y, y])
        self._x, self._y = x[1 - self._window :].copy(), y[1 - self._window :].copy()
        if len(x) < self._window:
            return x[:0]
        count: Array | int = self._window
        if (gaps := np.isnan(x + y)).any():
            x[gaps] = y[gaps] = 0
            count = self._sums(1.0 - gaps)
            count = np.where(2 * count > self._window, count, np.nan)
        sum_x, sum_y, squares = self._sums(x), self._sums(y), self._sums(x * x)
        spread = squares - sum_x * sum_x / count
        # What is left of a constant is rounding.
        spread[spread < 1e-12 * squares] = 0
        spread *= self._sums(y * y) - sum_y * sum_y / count
        spread[spread <= 0] = np.nan
        return np.asarray((self._sums(x * y) - sum_x * sum_y / count) / np.sqrt(spread))

    def _sums(self, table: Array) -> Array:
        sums = table[self._window - 1 :].copy()
        sums[0] = table[: self._window].sum(axis=0)
        sums[1:] -= table[: -self._window]
        return sums.cumsum(axis=0, out=sums)
