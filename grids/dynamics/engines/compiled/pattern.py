"""Lays out the iteration matrix, and chooses an order of elimination that keeps it sparse."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu

from grids.dynamics.engines.compiled.layout import Matrix
from grids.network import Array

# Room in each factor, as a multiple of the matrix's entries. Grids need about 1, and memory that
# is never touched costs nothing.
_ROOM = 40


def lay_out(size: int, rows: Array, columns: Array, typical: Array) -> tuple[Matrix, Array]:
    """Return a matrix with these entries, which may repeat, and where in it each one goes."""
    keys, slots = np.unique(columns.astype(np.int64) * size + rows, return_inverse=True)
    rows = (keys % size).astype(np.int32)
    starts = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32)
    values = np.bincount(slots, np.nan_to_num(typical))
    order, preferred = _order(sparse.csc_array((np.abs(values), rows, starts), (size, size)))
    room = _ROOM * len(keys)
    given = {"size": size, "room": room, "starts": starts, "rows": rows, "values": values}
    given |= {"order": order, "preferred": preferred}
    for name, kind in Matrix.__annotations__.items():
        if name not in given:
            long = name.startswith(("lower", "upper")) and not name.endswith(("starts", "count"))
            given[name] = np.zeros(room if long else size + 1, kind.__metadata__[0])
    return Matrix(**given), slots.astype(np.int32)  # type: ignore[arg-type]


def _order(magnitudes: sparse.csc_array) -> tuple[Array, Array]:
    """Pair each column with a row where it is large, then order the pairs by minimum degree."""
    size = magnitudes.shape[0]
    costs = magnitudes.copy()
    # Whole numbers, because the matching can loop for ever on the rounding of fractions.
    costs.data = np.round(200 - 2 * np.log(np.clip(costs.data, 1e-30, 1e30)))
    _, partner = min_weight_full_bipartite_matching(costs.T)
    paired = sparse.csc_array(costs.tocsr()[partner] + sparse.eye_array(size) * 1e3 * size)
    # SciPy offers its ordering only as part of a factorisation.
    factors = splu(paired, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    order = np.argsort(factors.perm_c)
    return order.astype(np.int32), partner[order].astype(np.int32)
