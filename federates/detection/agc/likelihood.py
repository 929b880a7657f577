"""Recursive maximum likelihood for an Ornstein-Uhlenbeck process, after Du, Wang and Guo."""

import numpy as np

from cosim.streams import Array
from federates.detection.agc.sliding import Baseline, SlidingSum

# 2 atanh(z) / z in powers of z², as five polynomials of five terms.
_SERIES = (2 / np.arange(1, 50, 2)).reshape(5, 5)
_CHUNK = 256  # samples at a time, which keeps the work in the processor's cache


def real_logarithm(change: Array) -> Array:
    """Return the real part of log(I + change), for a stack of matrices.

    That is 2 atanh(Z) with Z = (2I + change)⁻¹ change, whose series takes eleven products.
    Where it has not converged, as when noise puts an eigenvalue near zero, eigenvalues are used.
    """
    identity = np.eye(change.shape[-1])
    z = np.linalg.solve(2 * identity + change, change)
    powers = np.empty((6, *change.shape))
    powers[0], powers[1] = identity, z @ z
    with np.errstate(over="ignore", invalid="ignore"):
        for order in range(2, 6):
            np.matmul(powers[order - 1], powers[1], out=powers[order])
        fifth = powers[5]
        *lower, series = (_SERIES @ powers[:5].reshape(5, -1)).reshape(5, *change.shape)
        for part in reversed(lower):
            series = part + series @ fifth
        logarithm = z @ series
        remainder = _squared_norm(fifth @ fifth) * np.sqrt(_squared_norm(fifth))
    if (slow := ~(remainder < 1e-11)).any():
        values, vectors = np.linalg.eig(identity + change[slow])
        logs = np.log(np.where(values == 0, 1e-300, values).astype(complex))
        logarithm[slow] = (vectors * logs[:, None] @ np.linalg.inv(vectors)).real
    return np.asarray(logarithm)


def _squared_norm(matrices: Array) -> Array:
    return np.asarray(np.einsum("kij,kij->k", matrices, matrices))


class DriftEstimator:
    """Estimates A in dx = A (x - μ) dt + S dW from the latest `window` steps.

    The likelihood is greatest where exp(A Δt) is the regression, with an intercept, of each sample
    on the one before. A step with a missing value at either end is left out.
    """

    def __init__(self, size: int, step: float, window: int = 300) -> None:
        self._size, self._step = size, step
        self._sums = SlidingSum(window, (size + 1, 2 * size))
        self._last = np.full((1, size), np.nan)

    def update(self, samples: Array) -> Array:
        """Return a matrix for each sample. It is NaN where there is no estimate."""
        joined = np.vstack([self._last, samples])
        self._last, changes = joined[-1:], np.diff(joined, axis=0)
        drifts = np.full((len(samples), self._size, self._size), np.nan)
        usable = np.flatnonzero(np.isfinite(changes).all(axis=1))
        for first in range(0, len(usable), _CHUNK):
            rows = usable[first : first + _CHUNK]
            left = np.column_stack([joined[rows], np.ones(len(rows))])
            right = np.hstack([joined[rows], changes[rows]])
            sums = self._sums.update(left[:, :, None] * right[:, None, :])
            if (full := np.isfinite(sums[:, 0, 0])).any():
                drifts[rows[full]] = self._solve(sums[full])
        return drifts

    def _solve(self, sums: Array) -> Array:
        size, diagonal = self._size, np.arange(self._size)
        totals = sums[:, size:]
        centred = sums[:, :size] - totals[:, :, :size].mT * (totals / self._sums.length)
        # A ridge at the level of rounding copes with a channel that stands still, as in local mode.
        centred[:, diagonal, diagonal] += 1e-14 * sums[:, diagonal, diagonal] + 1e-30
        change = np.linalg.solve(centred[:, :, :size], centred[:, :, size:])
        return np.asarray(real_logarithm(change).mT / self._step)


class DriftMonitor:
    """Watches the entries of A that stand for Ka B, Ka and Ktie. It needs no parameter's value."""

    def __init__(self, incidence: Array, step: float, window: int = 300, history: int = 3000):
        areas, ties = incidence.shape
        watched = np.zeros((2 * areas + ties,) * 2, dtype=bool)
        watched[areas : 2 * areas, :areas] = np.eye(areas)
        watched[areas : 2 * areas, 2 * areas :] = incidence != 0
        watched[2 * areas :, :areas] = incidence.T != 0
        self.rows, self.columns = np.nonzero(watched)
        self._estimator = DriftEstimator(len(watched), step, window)
        self._baseline = Baseline(history, len(self.rows))

    def update(self, samples: Array) -> Array:
        """Return how many standard deviations each watched entry is from its recent mean."""
        entries = self._estimator.update(samples)[:, self.rows, self.columns]
        return np.asarray(np.abs(self._baseline.update(entries)))
