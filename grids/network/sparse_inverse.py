"""Chosen entries of the inverse of a sparse, symmetric, positive definite matrix."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sparse

from grids.network.elements import Array

_CHUNK = 128  # columns of the inverse that are held at once
_SMALL = 700  # rows; up to here, solving for every column is quicker than a loop in Python


def inverse_entries(factors: Any, rows: Array, columns: Array) -> Array:
    """Return these entries of the inverse, given the matrix's factors from `splu`."""
    if factors.shape[0] <= _SMALL or (factors.perm_r != factors.perm_c).any():
        return solved_entries(factors, rows, columns)
    return _by_recurrence(factors, factors.perm_c[rows], factors.perm_c[columns])


def solved_entries(factors: Any, rows: Array, columns: Array, dtype: type = float) -> Array:
    """Like `inverse_entries`, by solving for every column. It suits a complex matrix too."""
    size = factors.shape[0]
    entries: Array = np.empty(len(rows), dtype)
    for first in range(0, size, _CHUNK):
        solved = factors.solve(np.eye(size, min(_CHUNK, size - first), -first, dtype, order="F"))
        held = np.flatnonzero(columns // _CHUNK == first // _CHUNK)
        entries[held] = solved[rows[held], columns[held] - first]
    return entries


def _by_recurrence(factors: Any, rows: Array, columns: Array) -> Array:
    """Use Takahashi's equations, which give the inverse Z of L D Lᵀ on the pattern of L alone.

    If column j of L has the values l in the rows s below its diagonal, then Z[s, j] = -Z[s, s] l
    and Z[j, j] = 1 / D[j] - Z[s, j]ᵀ l. The first of s is j's parent, whose own rows hold the rest.
    """
    size, lower, pivots = factors.shape[0], factors.L.tocoo(), factors.U.diagonal()
    rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    places = np.append(lower.row, rows), np.append(lower.col, columns)
    edges, below = _filled(sparse.csc_array((np.ones(len(places[0])), places), lower.shape))
    keys = np.repeat(np.arange(size), np.diff(edges)) * size + below

    def at(rows: Array, columns: Array) -> Array:
        return np.asarray(np.searchsorted(keys, columns.astype(np.int64) * size + rows))

    values, inverse = np.zeros(len(keys)), np.empty(len(keys))
    values[at(lower.row, lower.col)] = lower.data
    parents = {j: int(below[edges[j] + 1]) for j in range(size) if edges[j + 1] > edges[j] + 1}
    # A column's front is Z on all its rows, and is kept until its first child has used it.
    first_child = {parent: j for j, parent in reversed(parents.items())}
    fronts: dict[int, tuple[Array, Array]] = {}
    for j in reversed(range(size)):
        first, end = edges[j], edges[j + 1]
        front = np.empty((end - first, end - first))
        front[0, 0] = 1 / pivots[j]
        if (parent := parents.get(j)) is not None:
            members, known = fronts.pop(parent) if first_child[parent] == j else fronts[parent]
            chosen, column = members.searchsorted(below[first + 1 : end]), values[first + 1 : end]
            front[1:, 1:] = rest = known.take(chosen, 0).take(chosen, 1)
            front[0, 1:] = front[1:, 0] = beside = -(rest @ column)
            front[0, 0] -= beside @ column
        inverse[first:end] = front[0]
        if j in first_child:
            fronts[j] = below[first:end], front
    return np.asarray(inverse[at(rows, columns)])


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
