"""Chosen entries of the inverse of a sparse, Hermitian, positive definite matrix."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from grids.network.elements import Array

_CHUNK = 128  # columns of the inverse that are held at once
_SMALL = 700  # rows; up to here, solving for every column is quicker than a loop in Python


def positive_factors(matrix: Any) -> Any:
    """Return `splu`'s factors with no pivoting, which `inverse_entries` is quickest on."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)


def quadratic_forms(matrix: Any, factors: Any) -> Array:
    """Return the diagonal of H G⁻¹ Hᴴ, which needs G⁻¹ only where two columns share a row of H."""
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    # Every pair of entries in one row of H.
    partners = lengths[rows]
    one = np.repeat(np.arange(len(rows)), partners)
    other = np.arange(len(one)) + np.repeat(
        matrix.indptr[rows] - np.cumsum(partners) + partners, partners
    )
    inverse = inverse_entries(factors, matrix.indices[one], matrix.indices[other])
    terms = matrix.data[one] * inverse * matrix.data[other].conj()
    return np.bincount(rows[one], terms.real, len(lengths))


def inverse_entries(factors: Any, rows: Array, columns: Array) -> Array:
    """Return these entries of the inverse, given the matrix's factors from `splu`."""
    if factors.shape[0] <= _SMALL or (factors.perm_r != factors.perm_c).any():
        return solved_entries(factors, rows, columns, factors.U.dtype)
    return _by_recurrence(factors, factors.perm_c[rows], factors.perm_c[columns])


def solved_entries(factors: Any, rows: Array, columns: Array, dtype: Any = float) -> Array:
    """Like `inverse_entries`, by solving for every column. It suits a complex matrix too."""
    size = factors.shape[0]
    entries: Array = np.empty(len(rows), dtype)
    for first in range(0, size, _CHUNK):
        solved = factors.solve(np.eye(size, min(_CHUNK, size - first), -first, dtype, order="F"))
        held = np.flatnonzero(columns // _CHUNK == first // _CHUNK)
        entries[held] = solved[rows[held], columns[held] - first]
    return entries


def _by_recurrence(factors: Any, rows: Array, columns: Array) -> Array:
    """Use Takahashi's equations, which give the inverse Z of L D Lᴴ on the pattern of L alone.

    If column j of L has the values l in the rows s below its diagonal, then Z[s, j] = -Z[s, s] l
    and Z[j, j] = 1 / D[j] - Z[s, j]ᴴ l. The first of s is j's parent, whose own rows hold the rest.
    """
    size, lower, pivots = factors.shape[0], factors.L.tocoo(), factors.U.diagonal()
    kind, above = pivots.dtype, rows < columns
    rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    places = np.append(lower.row, rows), np.append(lower.col, columns)
    edges, below = _filled(sparse.csc_array((np.ones(len(places[0])), places), lower.shape))
    keys = np.repeat(np.arange(size), np.diff(edges)) * size + below

    def at(rows: Array, columns: Array) -> Array:
        return np.asarray(np.searchsorted(keys, columns.astype(np.int64) * size + rows))

    values, inverse = np.zeros(len(keys), kind), np.empty(len(keys), kind)
    values[at(lower.row, lower.col)] = lower.data
    parents = {j: int(below[edges[j] + 1]) for j in range(size) if edges[j + 1] > edges[j] + 1}
    # A column's front is Z on all its rows, and is kept until its first child has used it.
    first_child = {parent: j for j, parent in reversed(parents.items())}
    fronts: dict[int, tuple[Array, Array]] = {}
    for j in reversed(range(size)):
        first, end = edges[j], edges[j + 1]
        front = np.empty((end - first, end - first), kind)
        front[0, 0] = 1 / pivots[j].real
        if (parent := parents.get(j)) is not None:
            members, known = fronts.pop(parent) if first_child[parent] == j else fronts[parent]
            chosen, column = members.searchsorted(below[first + 1 : end]), values[first + 1 : end]
            front[1:, 1:] = rest = known.take(chosen, 0).take(chosen, 1)
            front[1:, 0] = below_diagonal = -(rest @ column)
            front[0, 1:] = beside = below_diagonal.conj()
            front[0, 0] -= (beside @ column).real
        inverse[first:end] = front[:, 0]
        if j in first_child:
            fronts[j] = below[first:end], front
    entries = inverse[at(rows, columns)]
    return np.where(above, entries.conj(), entries)


def _filled(pattern: Any) -> tuple[list[int], Array]:
    """Return where each column starts, and its rows, once each has passed its own to its parent.

    SuperLU's L lacks the entries that happen to be zero, which the recurrence still needs.
    """
    given = pattern.indices.tolist()
    columns = [set(given[first:end]) for first, end in pairwise(pattern.indptr.tolist())]
    edges, rows = [0], list[int]()
    for column in columns:
        ordered = sorted(column)
        if len(ordered) > 1:
            columns[ordered[1]].update(ordered[2:])
        rows += ordered
        edges.append(len(rows))
    return edges, np.array(rows)
