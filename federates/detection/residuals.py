"""Bad-data tests for a linear estimator whose complex measurements come in groups."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.special import chdtri

from cosim.streams import Array


class _Fit:
    """Weighted least squares on one set of usable measurements."""

    def __init__(self, matrix: Array, members: Array, usable: Array, false_alarms: float) -> None:
        self._usable, self._members = usable, members
        basis, triangle, _ = scipy.linalg.qr(
            matrix * usable[:, None], mode="economic", pivoting=True, check_finite=False
        )
        pivots = np.abs(np.diag(triangle))
        self._basis = basis[:, pivots > 1e-10 * pivots[0]]
        self._conjugate = self._basis.conj()
        freedom = 2 * (int(usable.sum()) - self._basis.shape[1])
        self.limit = float(chdtri(freedom, false_alarms)) if freedom > 0 else np.inf
        # Each group's block of the residual covariance, I - Q Qᴴ. Padding points at a zero row.
        rows = np.vstack([self._basis, np.zeros(self._basis.shape[1])])[members]
        identity = np.append(usable, False)[members][:, :, None] * np.eye(members.shape[1])
        variances, directions = np.linalg.eigh(identity - rows @ rows.conj().mT)
        weights = (variances > 1e-9) / np.sqrt(np.maximum(variances, 1e-9))
        self._whiten = directions.conj() * weights[:, None, :]

    def test(self, measured: Array) -> tuple[Array, Array]:
        """Return each sample's sum of squared residuals, and each group's normalised residual."""
        measured = measured * self._usable
        residual = np.zeros((len(measured), len(self._usable) + 1), complex)
        np.subtract(measured, measured @ self._conjugate @ self._basis.T, out=residual[:, :-1])
        grouped = residual.take(self._members, axis=1).transpose(1, 0, 2)
        return _squared_norm(residual), _squared_norm(grouped @ self._whiten).T


def _squared_norm(vectors: Array) -> Array:
    parts = np.ascontiguousarray(vectors, complex).view(float)
    return np.asarray(np.einsum("...i,...i", parts, parts))


class ResidualTest:
    """The chi-square test, with the largest normalised residual naming the group at fault.

    A group's normalised residual is how far the sum of squares would fall without that group.
    """

    def __init__(self, matrix: Array, deviation: Array, group: Array, false_alarms: float) -> None:
        self._matrix, self._deviation, self._group = matrix / deviation[:, None], deviation, group
        self._false_alarms = false_alarms
        sizes = np.bincount(group)
        self._members = np.full((len(sizes), sizes.max()), len(group))
        for number, size in enumerate(sizes):
            self._members[number, :size] = np.flatnonzero(group == number)
        self._fit = lru_cache(maxsize=max(4, min(256, 20_000_000 // matrix.size)))(self._new_fit)

    def scores(self, measured: Array, usable: Array, most: int) -> Array:
        """Return a score for each sample and group: the sum of squares over its limit, or zero.

        The worst group gets the score. While the test fails, that group is set aside and the next
        worst is found, up to `most` of them.
        """
        measured, usable = measured / self._deviation, usable.copy()
        scores = np.zeros((len(measured), len(self._members)))
        pending = np.arange(len(measured))
        for _ in range(most):
            failed = []
            for fit, rows in self._by_pattern(usable, pending):
                total, normalised = fit.test(measured[rows])
                worst, ratio = normalised.argmax(axis=1), total / fit.limit
                scores[rows, worst] = np.maximum(scores[rows, worst], ratio)
                usable[rows] &= self._group != worst[:, None]
                failed += rows[ratio > 1].tolist()
            if not failed:
                break
            pending = np.array(failed, dtype=np.intp)
        return scores

    def _by_pattern(self, usable: Array, rows: Array) -> Iterator[tuple[_Fit, Array]]:
        if len(rows) and (usable[rows] == usable[rows[0]]).all():
            yield self._fit(usable[rows[0]].tobytes()), rows
            return
        patterns: dict[bytes, list[int]] = {}
        for row in rows:
            patterns.setdefault(usable[row].tobytes(), []).append(row)
        for pattern, same in patterns.items():
            yield self._fit(pattern), np.array(same)

    def _new_fit(self, pattern: bytes) -> _Fit:
        usable = np.frombuffer(pattern, dtype=bool)
        return _Fit(self._matrix, self._members, usable, self._false_alarms)
