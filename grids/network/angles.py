"""Bus angles across transformers that shift the phase."""

from collections.abc import Mapping

import numpy as np

from grids.network.elements import Array, Network

_CLOCK_HOUR = np.pi / 6  # a vector group shifts by a whole number of these


def wrapped(angle: Array) -> Array:
    return np.asarray((angle + np.pi) % (2 * np.pi) - np.pi)


def no_load_angles(
    count: int, ends: Array, shifts: Array, weights: Array, references: Mapping[int, float]
) -> Array:
    """Return the angles of a DC power flow with no injections, and these buses held.

    Shifts that add up to whole turns round a loop drive no flow, so they are first followed along a
    tree. `ends` is shaped (2, branches), and `weights` are the branches' admittances.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    angles = _along_a_tree(count, ends, wrapped(shifts), references)
    left = wrapped(angles[ends[0]] - angles[ends[1]] - shifts)
    entries = np.repeat([1.0, -1.0], len(left)), (np.tile(np.arange(len(left)), 2), ends.ravel())
    links = sparse.csr_array(entries, shape=(len(left), count))
    # The small term grounds any island that has no reference.
    held = np.where(np.isin(np.arange(count), list(references)), 1e3, 1e-12) * weights.max(
        initial=1
    )
    nodal = links.T @ sparse.diags_array(weights) @ links + sparse.diags_array(held)
    return np.asarray(angles - splu(sparse.csc_array(nodal)).solve(links.T @ (weights * left)))


def load_angles(network: Network) -> Array:
    """Return the power flow's angles without whole turns and the shifts of vector groups."""
    closed = [branch.closed for branch in network.branches]
    ends, va = network.ends[:, closed], np.array([bus.va for bus in network.buses])
    hours = np.array([branch.shift for branch in network.branches])[closed] / _CLOCK_HOUR
    groups = _CLOCK_HOUR * hours * np.isclose(hours, hours.round(), atol=1e-3)
    across = wrapped(va[ends[0]] - va[ends[1]] - groups)
    return _along_a_tree(len(va), ends, across, dict(enumerate(va.tolist())))


def _along_a_tree(count: int, ends: Array, drops: Array, roots: Mapping[int, float]) -> Array:
    """Return angles that fall by `drops` along a spanning tree, from each island's first root."""
    neighbours: list[list[tuple[int, float]]] = [[] for _ in range(count)]
    for start, end, drop in zip(*ends.tolist(), drops.tolist(), strict=True):
        neighbours[start].append((end, -drop))
        neighbours[end].append((start, drop))
    angles: dict[int, float] = {}
    for root, angle in roots.items():
        reached = [] if root in angles else [root]
        angles.setdefault(root, angle)
        for bus in reached:
            for other, rise in neighbours[bus]:
                if other not in angles:
                    angles[other] = angles[bus] + rise
                    reached.append(other)
    return np.array([angles.get(bus, 0.0) for bus in range(count)])
