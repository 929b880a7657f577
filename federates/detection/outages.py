"""The bad-data test for many samples at once, each of which lacks other groups of measurements.

W whitens each group's residuals, so that C = W S Wᴴ has unit blocks on its diagonal. Without the
groups m, the residual r becomes r - (S Wᴴ)[:, m] C[m, m]⁺ (W r)[m]. A group g is then left with the
covariance I - K, where K = C[g, m] C[m, m]⁺ C[m, g], and its normalised residual is uᴴ (I - K)⁺ u
for its whitened residuals u. That lies between |u|² and |u|² / (1 - ‖K‖), and ‖K‖ is small for all
but the neighbours of m. So only the few groups that could be the worst are worked out.
"""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.streams import Array

_CRITICAL = 1e-8  # a direction in which C is smaller than this is checked by nothing
_WELL_CHECKED = 1e5  # the largest entry of an inverse that is taken without a look at its rank
_FEW = 8  # samples that lack up to this many rows are not padded to the size of the others


class Outages:
    """`sums` has a row for each group, with ones at its measurements."""

    def __init__(self, sensitivity: Array, whiten: Any, sums: Any) -> None:
        self._whiten, self._sums = whiten, sums
        half = whiten @ sensitivity
        self._moves = half.conj()  # a row for each column of S Wᴴ
        # A last row and column of zeros pad the tables of indices.
        self._covariance = np.pad(whiten @ self._moves.T, (0, 1))
        self._padding = len(half)
        self._checked = self._covariance.diagonal()[:-1].real > 0.5
        members = (sums.toarray() > 0) & self._checked
        self._slots, self._ranks = self._listed(members), members.sum(axis=1)
        self._group = members.argmax(axis=0)
        # For each pair of groups, a bound on the ‖K‖ that the loss of one leaves in the other.
        self._coupling = (sums @ (sums @ np.abs(self._covariance[:-1, :-1]) ** 2).T).T

    def test(self, residual: Array, lost: Array) -> tuple[Array, Array, Array]:
        """Take a column of residuals for each sample, and a row that marks its lost groups.

        Return each sample's sum of squares, the redundancy that it has lost, and its worst group.
        """
        samples = np.arange(len(lost))
        absent = self._listed(self._checked & lost.take(self._group, axis=1))
        real = absent < self._padding
        inverse, spent = self._inverses(absent, real)
        whitened = (self._whiten @ residual)[absent * real, samples[:, None]] * real
        steps = (inverse @ whitened[..., None])[..., 0]
        starts = np.append(0, real.sum(axis=1).cumsum())
        moved = sparse.csr_array((steps[real], absent[real], starts), (len(lost), self._padding))
        residual = residual - (moved @ self._moves).T
        whitened = self._whiten @ residual
        least = np.where(lost, -1.0, (self._sums @ (whitened.real**2 + whitened.imag**2)).T)
        norms = np.abs(inverse).sum(axis=2).max(axis=1, initial=0.0)
        share = norms[:, None] * (lost @ self._coupling)
        possible = ~lost & (least >= least.max(axis=1, keepdims=True) * (1 - share))
        possible[possible.sum(axis=1) == 1] = False
        rows, groups = np.nonzero(possible)
        if len(rows):
            own = self._slots[groups, : self._ranks[groups].max()]
            links = self._covariance[own[:, :, None], absent[rows, None, :]]
            left = (1 + _CRITICAL) * np.eye(own.shape[1]) - links @ inverse[rows] @ links.conj().mT
            errors = whitened[own % self._padding, rows[:, None]] * (own < self._padding)
            solved = np.linalg.solve(left, errors[..., None])[..., 0]
            least[rows, groups] = (errors.conj() * solved).real.sum(axis=1)
        total = (residual.real**2 + residual.imag**2).sum(axis=0)
        return total, spent, least.argmax(axis=1)

    def _listed(self, mask: Array) -> Array:
        """Return the columns that each row of a mask marks, padded to one length."""
        counts = np.count_nonzero(mask, axis=1)
        table = np.full((len(mask), max(counts.max(), 1)), self._padding)
        table[np.arange(table.shape[1]) < counts[:, None]] = np.flatnonzero(mask) % mask.shape[1]
        return table

    def _inverses(self, absent: Array, real: Array) -> tuple[Array, Array]:
        """Return each sample's C[m, m]⁺, and its rank."""
        inverses = np.zeros((*absent.shape, absent.shape[1]), dtype=complex)
        ranks = real.sum(axis=1)
        for chosen in (ranks <= _FEW, ranks > _FEW):
            if not (size := ranks[chosen].max(initial=0)):
                continue
            rows, padding = absent[chosen, :size], ~real[chosen, :size]
            blocks = self._covariance[rows[:, :, None], rows[:, None, :]]
            blocks += padding[:, None, :] * np.eye(size)
            try:
                found = np.linalg.inv(blocks)
            except np.linalg.LinAlgError:
                found = np.full_like(blocks, np.inf)
            # These have lost all that measured some state.
            if (weak := ~(np.abs(found).max(axis=(1, 2)) < _WELL_CHECKED)).any():
                values, directions = np.linalg.eigh(blocks[weak])
                weights = (values > _CRITICAL) / np.maximum(values, _CRITICAL)
                found[weak] = directions * weights[:, None, :] @ directions.conj().mT
                ranks[np.flatnonzero(chosen)[weak]] -= (values <= _CRITICAL).sum(axis=1)
            inverses[chosen, :size, :size] = found
        return inverses, ranks
