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

_CRITICAL = 1e-9  # a direction in which S is smaller than this is checked by nothing
_ROUNDING = 1e-14  # relative, in what is computed from the gain matrix
_CHUNK = 128  # columns of G⁻¹ that are held at once
_CACHED_VALUES = 5_000_000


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
        self.blocks, largest_variance = self._group_blocks()
        self.critical = max(_CRITICAL, _ROUNDING * abs(gain).max() * largest_variance)
        self.column = lru_cache(maxsize=max(64, _CACHED_VALUES // self.rows))(self._column)

    def times(self, vectors: Array) -> Array:
        """Return S times some columns. A second pass removes the rounding error of the first."""
        for _ in range(2):
            vectors = vectors - self._matrix @ self._factors.solve(self._adjoint @ vectors)
        return vectors

    def _column(self, row: int) -> Array:
        return self.times((np.arange(self.rows) == row).astype(complex))

    def _group_blocks(self) -> tuple[list[Array], float]:
        """Return each group's diagonal block of S, and the largest variance of a state."""
        matrix, states = self._matrix, self._matrix.shape[1]
        left = np.concatenate([np.repeat(m, m.shape[1], axis=1).ravel() for m in self.members])
        right = np.concatenate([np.tile(m, m.shape[1]).ravel() for m in self.members])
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
        self._whole, self._usable = whole, usable
        self._absent = absent = np.flatnonzero(~usable)
        columns = np.array([whole.column(row) for row in absent.tolist()], dtype=complex)
        columns = columns.reshape(-1, whole.rows).T
        values, directions = np.linalg.eigh(columns[absent])
        checked = values > _CRITICAL
        self._inverse_root = directions[:, checked] / np.sqrt(values[checked])
        # S loses `_lost` times its own conjugate transpose.
        self._lost = columns @ self._inverse_root
        freedom = 2 * (whole.redundancy - int(checked.sum()))
        self.limit = float(chdtri(freedom, false_alarms)) if freedom > 0 else np.inf
        self._whiten = []
        for members, blocks in zip(whole.members, whole.blocks, strict=True):
            lost, kept = self._lost[members], usable[members]
            blocks = (blocks - lost @ lost.conj().mT) * (kept[:, :, None] & kept[:, None, :])
            variances, directions = np.linalg.eigh(blocks)
            weights = (variances > whole.critical) / np.sqrt(np.maximum(variances, _CRITICAL))
            self._whiten.append(directions.conj() * weights[:, None, :])

    def test(self, residual: Array) -> tuple[Array, Array]:
        """Return each sample's sum of squared residuals, and each group's normalised residual.

        `residual` has a row S z for each sample, whatever z holds for the unusable measurements.
        """
        residual = residual - residual[:, self._absent] @ self._inverse_root.conj() @ self._lost.T
        residual *= self._usable
        normalised = [
            _squared_norm(residual.take(members, axis=1).transpose(1, 0, 2) @ whiten)
            for members, whiten in zip(self._whole.members, self._whiten, strict=True)
        ]
        return _squared_norm(residual), np.concatenate(normalised).T


def _squared_norm(vectors: Array) -> Array:
    parts = np.ascontiguousarray(vectors, complex).view(float)
    return np.asarray(np.einsum("...i,...i", parts, parts))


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
        self._groups, self._order = len(sizes), np.concatenate(list(alike.values()))
        self._whole = _Sensitivity(matrix, members)
        patterns = max(4, min(256, 20_000_000 // (matrix.shape[0] * matrix.shape[1])))
        self._fit = lru_cache(maxsize=patterns)(self._new_fit)

    def scores(self, measured: Array, usable: Array, most: int) -> Array:
        """Return a score for each sample and group: the sum of squares over its limit, or zero.

        The worst group gets the score. While the test fails, that group is set aside and the next
        worst is found, up to `most` of them.
        """
        padding = ((0, 0), (0, self._anchors))
        measured, usable = np.pad(measured / self._deviation, padding), np.pad(usable, padding)
        scores = np.zeros((len(measured), self._groups))
        pending = np.arange(len(measured))
        residuals = np.empty(measured.shape, dtype=complex)
        for _ in range(most):
            failed = []
            residuals[pending] = self._whole.times((measured * usable)[pending].T).T
            for fit, rows in self._by_pattern(usable, pending):
                total, ordered = fit.test(residuals[rows])
                normalised = np.zeros((len(rows), self._groups))
                normalised[:, self._order] = ordered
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
        return _Fit(self._whole, np.frombuffer(pattern, dtype=bool), self._false_alarms)
