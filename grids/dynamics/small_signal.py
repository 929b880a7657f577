"""The eigenvalues of an ANDES system, linearised where it stands."""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from grids.dynamics.systems import System
from grids.network import Array


def jacobian(system: System) -> tuple[sparse.csc_array, Array]:
    """Return J and the diagonal of M in M d(x, y)/dt = J (x, y)."""
    # NumPy works out every branch of a piecewise equation, also where it has no value.
    with np.errstate(all="ignore"):
        system.j_update(models=system.exist.pflow_tds)
    dae = system.dae
    blocks = [[_sparse(dae.fx), _sparse(dae.fy)], [_sparse(dae.gx), _sparse(dae.gy)]]
    return sparse.block_array(blocks, format="csc"), np.concatenate([dae.Tf, np.zeros(dae.m)])


def eigenvalues(system: System, shift: float = 0.7) -> Array:
    """Return the finite eigenvalues, in 1/s, the least stable first.

    ANDES's `EIG` mishandles states with a zero time constant and finds false unstable modes. This
    solves the generalised problem instead: (J - shift M)⁻¹ M has the eigenvalues 1 / (λ - shift).
    """
    matrix, mass = jacobian(system)
    dynamic = np.flatnonzero(mass)
    weights = sparse.diags_array(mass, format="csc")
    solved = splu(sparse.csc_array(matrix - shift * weights)).solve(weights[:, dynamic].toarray())
    inverted = scipy.linalg.eigvals(solved[dynamic])
    values = shift + 1 / inverted[np.abs(inverted) > 1e-7]
    return np.asarray(values[np.argsort(-values.real)])


def participation(system: System, eigenvalue: complex) -> Array:
    """Return each state's share in one mode, from its eigenvectors by inverse iteration."""
    matrix, mass = jacobian(system)
    nearly = splu(sparse.csc_array(matrix - (eigenvalue + 1e-7) * sparse.diags_array(mass + 0j)))
    right = left = np.random.default_rng(0).standard_normal(len(mass)) + 0j
    for _ in range(3):
        right, left = nearly.solve(mass * right), nearly.solve(mass * left, "T")
    shares = np.abs(left * mass * right)[: system.dae.n]
    return np.asarray(shares / shares.sum())


def _sparse(matrix: System) -> sparse.coo_array:
    values, rows, columns = (np.array(part).ravel() for part in (matrix.V, matrix.I, matrix.J))
    return sparse.coo_array((values, (rows.astype(int), columns.astype(int))), shape=matrix.size)
