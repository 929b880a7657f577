"""Bad-data tests for a linear estimator whose complex measurements come in groups.

With H scaled to unit noise, the residual is r = S z, where S = I - H G⁻¹ Hᴴ is the residual
sensitivity matrix and G = Hᴴ H the gain matrix. G is sparse, and is factorised once. Leaving out
the measurements m is then a change of low rank, S - S[:, m] S[m, m]⁺ S[m, :].
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import chdtri

from cosim.streams import Array
from federates.detection.outages import Outages

_CRITICAL = 1e-9  # a direction in which S is smaller than this is checked by nothing
_ROUNDING = 1e-14  # relative, in what is computed from the gain matrix
_CHUNK = 128  # columns of G⁻¹ that are held at once
_CACHED_VALUES = 5_000_000
_DENSE_ROWS = 256  # up to which a product with S itself is quicker than the sparse solution
_MOST_OUTAGE_ROWS = 2000  # `Outages` holds two dense matrices of this order
_MOST_LOST_ROWS = 48  # in a sample; with more, a `_Fit` of its own is as quick
_LEAST_OUTAGES = 10  # samples that lack a group, from which making those matrices pays


def _anchored(matrix: Any) -> Any:
    """Drop the states that nothing measures, and add rows that make the others observable.

    A state is observable if a row holds it alone, or beside states that have such a row. Any other
    gets a row of its own, which is then always left out.
    """
    matrix = sparse.csr_array(matrix, dtype=complex)
    matrix = matrix[:, np.flatnonzero(abs(matrix).sum(axis=0))]
    pattern, known = (matrix != 0).astype(float), np.zeros(matrix.shape[1], dtype=bool)
    for _ in range(2):
        known |= (pattern @ ~known == 1) @ pattern > 0
    anchors = sparse.diags_array(abs(matrix).max(axis=0).toarray().ravel()).tocsr()
    return sparse.vstack([matrix, anchors[np.flatnonzero(~known)]], format="csr")


class _Sensitivity:
    """S for all measurements. `members` lists the groups' rows, in one table for each size."""

    def __init__(self, matrix: Any, members: list[Array]) -> None:
        self._matrix, self._adjoint = matrix, matrix.conj().T.tocsr()
        self.rows, self.members = matrix.shape[0], members
        gain = (self._adjoint @ matrix).tocsc()
        self._factors = splu(gain, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        self.redundancy = matrix.shape[0] - matrix.shape[1]
        # The row and column of each entry of the groups' diagonal blocks.
        self.left = np.concatenate([np.repeat(m, m.shape[1], axis=1).ravel() for m in members])
        self.right = np.concatenate([np.tile(m, m.shape[1]).ravel() for m in members])
        self.blocks, largest_variance = self._group_blocks()
        self.critical = max(_CRITICAL, _ROUNDING * abs(gain).max() * largest_variance)
        self.column = lru_cache(maxsize=max(64, _CACHED_VALUES // self.rows))(self._column)
        self._dense: Array | None = None
        if self.rows <= _DENSE_ROWS:
            self._dense = self.times(np.eye(self.rows, dtype=complex))

    def times(self, vectors: Array) -> Array:
        """Return S times some columns. A second pass removes the rounding error of the first."""
        if self._dense is not None:
            return np.asarray(self._dense @ vectors)
        for _ in range(2):
            vectors = vectors - self._matrix @ self._factors.solve(self._adjoint @ vectors)
        return vectors

    def _column(self, row: int) -> Array:
        return self.times((np.arange(self.rows) == row).astype(complex))

    def _group_blocks(self) -> tuple[list[Array], float]:
        """Return each group's diagonal block of S, and the largest variance of a state."""
        matrix, states, left, right = self._matrix, self._matrix.shape[1], self.left, self.right
        # Only the entries of G⁻¹ between states that share a group are needed.
        inverse = (abs(matrix[left]).T @ abs(matrix[right])).tocsc().astype(complex)
        columns = np.repeat(np.arange(states), np.diff(inverse.indptr))
        for first in range(0, states, _CHUNK):
            width = min(_CHUNK, states - first)
            solved = self._factors.solve(np.eye(states, width, -first, dtype=complex, order="F"))
            entries = slice(inverse.indptr[first], inverse.indptr[first + width])
            inverse.data[entries] = solved[inverse.indices[entries], columns[entries] - first]
        fitted = (matrix @ inverse).tocsr()[left].multiply(matrix[right].conj()).sum(axis=1)
        shapes = [(*m.shape, m.shape[1]) for m in self.members]
        parts = np.split((left == right) - fitted, np.cumsum([np.prod(s) for s in shapes])[:-1])
        blocks = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return blocks, float(inverse.diagonal().real.max())


class _Fit:
    """Weighted least squares on one set of usable measurements."""

    def __init__(self, whole: _Sensitivity, usable: Array, false_alarms: float) -> None:
        self._usable = usable
        self._absent = absent = np.flatnonzero(~usable)
        columns = np.array([whole.column(row) for row in absent.tolist()], dtype=complex)
        columns = columns.reshape(-1, whole.rows).T
        values, directions = np.linalg.eigh(columns[absent])
        checked = values > _CRITICAL
        self._inverse_root = directions[:, checked] / np.sqrt(values[checked])
        # S loses `_lost` times its own conjugate transpose.
        self._lost = columns @ self._inverse_root
        self.redundancy = whole.redundancy - int(checked.sum())
        self.limit = float(_limits(np.array(self.redundancy), false_alarms))
        entries = []
        for members, blocks in zip(whole.members, whole.blocks, strict=True):
            lost, kept = self._lost[members], usable[members]
            blocks = (blocks - lost @ lost.conj().mT) * (kept[:, :, None] & kept[:, None, :])
            variances, directions = np.linalg.eigh(blocks)
            weights = (variances > whole.critical) / np.sqrt(np.maximum(variances, _CRITICAL))
            entries.append((directions.conj() * weights[:, None, :]).mT.ravel())
        # It turns each group's residuals into independent ones of unit variance, in the same rows.
        places, shape = (whole.left, whole.right), (whole.rows, whole.rows)
        self.whiten = sparse.csr_array((np.concatenate(entries), places), shape=shape)

    def residuals(self, residual: Array) -> Array:
        """Take a column S z for each sample, whatever z holds for the unusable measurements."""
        if not len(self._absent):
            return residual
        unexplained = self._inverse_root.conj().T @ residual[self._absent]
        return np.asarray((residual - self._lost @ unexplained) * self._usable[:, None])


def _limits(redundancy: Array, false_alarms: float) -> Array:
    return np.where(redundancy > 0, chdtri(np.maximum(2 * redundancy, 1), false_alarms), np.inf)


def _squared(values: Array) -> Array:
    return np.asarray(values.real**2 + values.imag**2)


class ResidualTest:
    """The chi-square test, with the largest normalised residual naming the group at fault.

    A group's normalised residual is how far the sum of squares would fall without that group.
    """

    def __init__(self, matrix: Any, deviation: Array, group: Array, false_alarms: float) -> None:
        self._deviation, self._false_alarms = deviation, false_alarms
        matrix = _anchored(sparse.diags_array(1 / deviation) @ matrix)
        self._anchors = matrix.shape[0] - len(group)
        self._group = np.pad(group, (0, self._anchors), constant_values=-1)
        sizes = np.bincount(group)
        rows, starts = np.argsort(group, kind="stable"), np.cumsum(sizes) - sizes
        alike = {size: np.flatnonzero(sizes == size) for size in np.unique(sizes[sizes > 0])}
        members = [rows[starts[groups, None] + np.arange(size)] for size, groups in alike.items()]
        self._groups = len(sizes)
        places = group, np.arange(len(group))
        self._sums = sparse.csr_array((np.ones(len(group)), places), (len(sizes), matrix.shape[0]))
        self._seen = self._group >= 0  # what each group gave when it last reported
        self._outages: Outages | None = None
        self._outages_seen = 0
        self._whole = _Sensitivity(matrix, members)
        patterns = max(4, min(256, 20_000_000 // (matrix.shape[0] * matrix.shape[1])))
        self._fit = lru_cache(maxsize=patterns)(self._new_fit)

    def scores(self, measured: Array, usable: Array, most: int) -> Array:
        """Return a score for each sample and group: the sum of squares over its limit, or zero.

        The worst group gets the score. While the test fails, that group is set aside and the next
        worst is found, up to `most` of them.
        """
        count, given = measured.shape
        scaled = np.zeros((len(self._group), count), dtype=complex)
        scaled[:given] = (measured * (usable / self._deviation)).T
        usable = np.concatenate([usable, np.zeros((count, self._anchors), dtype=bool)], axis=1)
        residuals, scores = self._whole.times(scaled), np.zeros((count, self._groups))
        pending = np.arange(count)
        if np.count_nonzero(usable != self._seen):
            pending = self._score_outages(residuals, usable, scores, most)
        for _ in range(most):
            failed = []
            for fit, rows in self._by_pattern(usable, pending):
                residual = fit.residuals(residuals.take(rows, axis=1))
                worst = (self._sums @ _squared(fit.whiten @ residual)).argmax(axis=0)
                ratio = _squared(residual).sum(axis=0) / fit.limit
                scores[rows, worst] = np.maximum(scores[rows, worst], ratio)
                if np.count_nonzero(ratio > 1):
                    usable[rows] &= self._group != worst[:, None]
                    failed += rows[ratio > 1].tolist()
            if not failed:
                break
            pending = np.array(failed, dtype=np.intp)
            # Without what was set aside, or a gross error's rounding would stay in the residuals.
            residuals[:, pending] = self._whole.times(scaled[:, pending] * usable[pending].T)
        return scores

    def _score_outages(self, residuals: Array, usable: Array, scores: Array, most: int) -> Array:
        """Score the samples that only lack whole groups, and return the others.

        Packet loss gives nearly every sample a pattern of its own, and a `_Fit` for each would take
        many times as long as all the rest.
        """
        lost = (self._sums @ usable.T).T == 0
        excused = np.concatenate([lost, np.zeros((len(lost), 1), bool)], axis=1)[:, self._group]
        seen = np.where(excused.all(axis=0), self._seen, usable.any(axis=0))
        if (seen != self._seen).any():
            self._seen, self._outages, self._outages_seen = seen, None, 0
        suited = lost.any(axis=1) & ((usable == seen) | excused).all(axis=1)
        suited &= np.count_nonzero(excused, axis=1) <= _MOST_LOST_ROWS
        self._outages_seen += int(np.count_nonzero(suited))
        if self._outages_seen < _LEAST_OUTAGES or len(seen) > _MOST_OUTAGE_ROWS:
            return np.arange(len(usable))
        fit, rows = self._fit(seen.tobytes()), np.flatnonzero(suited)
        if self._outages is None:
            sensitivity = fit.residuals(self._whole.times(np.diag(seen.astype(complex))))
            self._outages = Outages(sensitivity, fit.whiten, self._sums)
        residual = fit.residuals(residuals.take(rows, axis=1))
        for _ in range(most):
            if not len(rows):
                break
            total, spent, worst = self._outages.test(residual, lost[rows])
            ratio = total / _limits(fit.redundancy - spent, self._false_alarms)
            scores[rows, worst] = np.maximum(scores[rows, worst], ratio)
            lost[rows, worst] = True
            rows, residual = rows[ratio > 1], residual[:, ratio > 1]
        return np.flatnonzero(~suited)

    def _by_pattern(self, usable: Array, rows: Array) -> Iterator[tuple[_Fit, Array]]:
        if len(rows) == 1 or (len(rows) and (usable[rows] == usable[rows[0]]).all()):
            yield self._fit(usable[rows[0]].tobytes()), rows
            return
        patterns: dict[bytes, list[int]] = {}
        for row in rows:
            patterns.setdefault(usable[row].tobytes(), []).append(row)
        for pattern, same in patterns.items():
            yield self._fit(pattern), np.array(same)

    def _new_fit(self, pattern: bytes) -> _Fit:
        return _Fit(self._whole, np.frombuffer(pattern, dtype=bool), self._false_alarms)
