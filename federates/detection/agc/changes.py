"""The drift of AGC data, fitted so that it bears sensor noise, and a test for a change in it.

Noise hides the step from one sample to the next. It leaves the fitted transition matrix with
eigenvalues near zero, where the logarithm that gives the drift jumps. So the samples are averaged,
and the transition itself is tested, by the likelihood ratio of one fit against two (Chow's test).
"""

import numpy as np

from cosim.streams import Array
from federates.detection.agc.sliding import SlidingSum

_AVERAGE = 1.0  # s
_LOAD_AVERAGE = 5.0  # s
_UNSCANNED = 0.6  # the deviation of what a change in load leaves unexplained, as a share of it
_CHUNK = 256  # samples at a time, which bounds the memory


class ChangeTest:
    """Tests whether a regression's coefficients in the latest `window` are those of the `history`.

    Each row of `contrasts` combines the responses into one that is tested. Errors may last for
    `lasting` samples. A window with larger errors than the history's, as after a load step, is
    judged by its own.
    """

    def __init__(
        self, regressors: int, contrasts: Array, window: int, history: int, lasting: float
    ) -> None:
        self._size, self._contrasts, self._lasting = regressors + 1, contrasts, lasting
        shape = (self._size + contrasts.shape[1],) * 2
        self._window, self._both = SlidingSum(window, shape), SlidingSum(window + history, shape)

    def update(self, regressors: Array, responses: Array) -> Array:
        """Return each contrast's score in standard deviations. Rows with NaN are skipped."""
        table = np.column_stack([np.ones(len(regressors)), regressors, responses])
        scores = np.full((len(table), len(self._contrasts)), np.nan)
        usable = np.flatnonzero(np.isfinite(table).all(axis=1))
        for first in range(0, len(usable), _CHUNK):
            rows = usable[first : first + _CHUNK]
            terms = table[rows, :, None] * table[rows, None, :]
            window, both = self._window.update(terms), self._both.update(terms)
            if (full := np.isfinite(both[:, 0, 0])).any():
                scores[rows[full]] = self._score(window[full], both[full])
        return scores

    def _score(self, window: Array, both: Array) -> Array:
        recent, earlier, pooled = map(self._misfit, (window, both - window, both))
        count = self._window.length
        variance = np.maximum(recent / count, earlier / (self._both.length - count))
        chi_square = (pooled - recent - earlier) / np.maximum(variance * self._lasting, 1e-300)
        # Wilson and Hilferty's cube root makes a chi-square normal.
        spread = 2 / (9 * self._size)
        normal = (np.cbrt(chi_square / self._size) - 1 + spread) / np.sqrt(spread)
        return np.asarray(np.maximum(normal, 0))

    def _misfit(self, sums: Array) -> Array:
        """Return each contrast's sum of squared residuals."""
        size = self._size
        # A ridge at the level of rounding copes with a channel that stands still.
        sums = sums + (1e-12 * np.abs(sums) + 1e-30) * np.eye(sums.shape[1])
        cross = sums[:, :size, size:]
        left = sums[:, size:, size:] - cross.mT @ np.linalg.solve(sums[:, :size, :size], cross)
        return np.asarray(((self._contrasts @ left) * self._contrasts).sum(axis=2))


class _Steps:
    """Gives the mean of some samples that ended `length` samples ago, and its change since."""

    def __init__(self, length: int, width: int) -> None:
        self._sums = SlidingSum(length, (2, width))
        self._means = np.full((length, width), np.nan)

    def update(self, samples: Array) -> tuple[Array, Array]:
        known = np.isfinite(samples)
        sums = self._sums.update(np.stack([np.where(known, samples, 0), known], axis=1))
        count = np.where(2 * sums[:, 1] > self._sums.length, sums[:, 1], np.nan)
        means = np.vstack([self._means, sums[:, 0] / count])
        before, self._means = means[: len(samples)], means[len(samples) :]
        return before, means[self._sums.length :] - before


class BalanceTest:
    """Tests that the power which the set-points and the frequency imply follows the scanned load.

    The latest samples are held against the `history` that came before the `window`. A real change
    of load is allowed some error, since scans are late and miss the loads at generators.
    """

    def __init__(self, response: Array, latest: int, window: int, history: int) -> None:
        self._response = response
        self._sums = [SlidingSum(n, (3,)) for n in (min(latest, window), window, window + history)]

    def update(self, frequency: Array, setpoints: Array, load: Array) -> Array:
        """Return a score in standard deviations. Rows with NaN are skipped."""
        surplus = setpoints - (frequency * self._response).sum(axis=1) - load
        usable, scores = np.isfinite(surplus), np.full(len(load), np.nan)
        terms = np.column_stack([surplus, surplus**2, load])[usable]
        latest, window, both = (sums.update(terms) for sums in self._sums)
        counts = [sums.length for sums in self._sums]
        now, before = latest.T / counts[0], (both - window).T / (counts[2] - counts[1])
        variance = before[1] - before[0] ** 2 + (_UNSCANNED * (now[2] - before[2])) ** 2
        scores[usable] = np.abs(now[0] - before[0]) / np.sqrt(np.maximum(variance, 1e-12))
        return scores


class ChangeMonitor:
    """Scores each area and tie from samples of (f, Pref, Ptie), followed by any total load.

    The ties and the differences between the areas' frequencies follow each other whatever the
    load does. What the frequencies have in common can only be tested against a known load.
    """

    def __init__(self, response: Array, ties: int, step: float, window: int, history: int) -> None:
        """`response` is each area's power for a change of frequency, by droop and damping."""
        self._areas, self._ties = (areas := len(response)), ties
        self._balance = BalanceTest(response, max(round(_LOAD_AVERAGE / step), 1), window, history)
        length = max(round(_AVERAGE / step), 1)
        self._steps = _Steps(length, areas + ties)
        unit = np.eye(areas + ties)
        pairs = [unit[i] - unit[j] for i in range(areas) for j in range(areas) if i != j]
        contrasts = np.vstack([*pairs, unit[areas:]])
        self._test = ChangeTest(areas - 1 + ties, contrasts, window, history, length)

    def update(self, samples: Array) -> Array:
        areas, ties = self._areas, self._ties
        frequency, power, flows, load = np.split(samples, np.cumsum([areas, areas, ties]), axis=1)
        common = frequency.mean(axis=1, keepdims=True)
        scores = np.full((len(samples), areas + ties), np.nan)
        if areas > 1:
            before, change = self._steps.update(np.hstack([frequency - common, flows]))
            found = self._test.update(before[:, 1:], change)
            pairs = found[:, : areas * (areas - 1)].reshape(-1, areas, areas - 1)
            # An area is blamed if it has parted from most of the others.
            scores[:, :areas] = np.sort(pairs, axis=2)[:, :, (areas - 2) // 2]
            scores[:, areas:] = found[:, areas * (areas - 1) :]
        if load.size:
            found = self._balance.update(frequency, power.sum(axis=1), load[:, 0])[:, None]
            scores[:, :areas] = np.fmax(scores[:, :areas], found)
        return scores
