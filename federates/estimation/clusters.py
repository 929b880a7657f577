"""Clusters of outputs that move together, and surrogates for their untrusted members."""

import numpy as np
import scipy.linalg
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform

from cosim.streams import Array
from grids.linear.swing import SwingModel

LOAD_MEMORY = 10.0  # s; clusters made for white loads suit a load step badly
_APART = 2.0  # the distance between islands; within one it is at most 1


def output_gramian(model: SwingModel, spread: Array, memory: float = LOAD_MEMORY) -> Array:
    """Return C W Cᵀ: the outputs' covariance when each bus's load wanders by its `spread`.

    W is the controllability Gramian. It is the one that compares rows of the transfer matrix, as
    the paper's Theorem 1 sets out to do with the observability Gramian.
    """
    dynamics, demand = model.stable_dynamics, model.demand[:, spread > 0] * spread[spread > 0]
    # The loads are of first order, so their covariance with the state has a closed form.
    cross = np.linalg.solve(np.eye(len(dynamics)) / memory - dynamics, demand)
    forcing = demand @ cross.T
    gramian = scipy.linalg.solve_continuous_lyapunov(dynamics, -forcing - forcing.T)
    return np.asarray(model.outputs @ (gramian + gramian.T) / 2 @ model.outputs.T)


class Clusters:
    """Complete linkage on √(1 - ρ²), with ρ the correlation of two outputs, island by island.

    Each way to cut the tree returns a label per output: the first output of its cluster.
    """

    def __init__(self, covariance: Array, islands: Array) -> None:
        self._islands = islands
        self._deviation = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        self._correlation = (covariance / np.outer(self._deviation, self._deviation)).clip(-1, 1)
        # The merge after which two outputs share a cluster, from 1 on, and each one's distance.
        self._joined, self._heights = np.zeros((len(islands),) * 2), np.empty(0)
        if len(islands) > 1:
            distance = np.where(
                islands[:, None] == islands, np.sqrt(1 - self._correlation**2), _APART
            )
            tree = linkage(squareform(distance, checks=False), "complete")
            self._heights = tree[tree[:, 2] < _APART, 2]
            tree[:, 2] = np.arange(1, len(islands))
            self._joined = squareform(cophenet(tree))

    def by_threshold(self, threshold: float) -> Array:
        """No two members of a cluster are further apart than this."""
        return self._after(np.count_nonzero(self._heights <= threshold))

    def by_count(self, count: int) -> Array:
        """This many clusters, but at least one to an island."""
        return self._after(np.clip(len(self._islands) - count, 0, len(self._heights)))

    def by_coverage(self, trusted: Array) -> Array:
        """In each island, the most clusters that all have a trusted member. With none, one."""
        reach = self._joined[:, trusted].min(axis=1, initial=len(self._heights))
        merges = (reach * (self._islands[:, None] == self._islands)).max(axis=1, initial=0)
        return self._after(merges[:, None])

    def surrogates(self, labels: Array, trusted: Array) -> tuple[Array, Array]:
        """Return the matrix that rebuilds each output from its cluster's trusted members alone.

        With it comes a mask of the outputs that have such members. If all are trusted, the matrix
        is the paper's ΠᵀΠ.
        """
        matrix, covered = np.zeros(self._correlation.shape), np.zeros(len(labels), dtype=bool)
        for label in np.unique(labels):
            members = np.flatnonzero(labels == label)
            block = np.ix_(members, members)
            shape = np.linalg.eigh(self._correlation[block])[1][:, -1]
            seen, deviation = shape * trusted[members], self._deviation[members]
            if seen @ seen > 1e-12:
                matrix[block] = np.outer(deviation * shape, seen / deviation) / (seen @ seen)
                covered[members] = True
        return matrix, covered

    def _after(self, merges: Array | np.integer | int) -> Array:
        together = self._joined <= merges
        return np.asarray(together.argmax(axis=1)) if len(together) else np.empty(0, dtype=np.intp)
