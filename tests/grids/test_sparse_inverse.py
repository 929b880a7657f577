import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from grids.network.sparse_inverse import inverse_entries

SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def gain_matrix(size, random):
    """Meters that each join three near states, in islands, with some states that nothing sees."""
    first = random.integers(0, size, 2 * size)
    states = first[:, None] // 200 * 200 + (first[:, None] + random.integers(0, 30, (1, 3))) % 190
    states = np.minimum(states + random.integers(0, 3, states.shape), size - 1)
    meters = np.repeat(np.arange(len(first)), 3)
    # Whole numbers make some of the factors' entries cancel exactly.
    values = random.choice([-2.0, -1.0, 1.0, 2.0], states.size)
    jacobian = sparse.csc_array((values, (meters, states.ravel())), (len(first), size))
    return sparse.csc_array(jacobian.T @ jacobian + sparse.eye_array(size))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size, pivoting", [(300, SYMMETRIC), (900, SYMMETRIC), (900, {})])
def test_entries_on_and_off_the_pattern_are_those_of_the_dense_inverse(size, pivoting, seed):
    random = np.random.default_rng(seed)
    gain = gain_matrix(size, random)
    if not pivoting:  # rows of unlike size make SuperLU leave the diagonal
        scale = sparse.diags_array(10 ** random.uniform(-1, 1, size))
        gain = sparse.csc_array(scale @ gain @ scale)
    rows, columns = np.hstack([gain.nonzero(), random.integers(0, size, (2, 50))])
    factors = splu(gain, "MMD_AT_PLUS_A", **pivoting)
    assert np.array_equal(factors.perm_r, factors.perm_c) == bool(pivoting)
    expected = np.linalg.inv(gain.toarray())[rows, columns]
    assert inverse_entries(factors, rows, columns) == pytest.approx(expected, abs=1e-10)
