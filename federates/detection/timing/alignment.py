"""Turns the differences between pairs of PMUs into an error for each, in radians of phase."""

from functools import lru_cache

import numpy as np

from cosim.streams import Array, wrap_angle
from federates.detection.timing.phase_differences import Differences

_OUTLIER = 6.0  # standard deviations by which a link may disagree with the others
_MOST_OUTLIERS = 8
_STRAY = 4.0  # standard deviations by which a clock may differ from its group


def _agreed(angle: Array, before: Array) -> Array:
    return np.where(np.abs(angle) < np.abs(before), angle, before)


class Alignment:
    """Weighted least squares on the graph of links.

    The links say nothing about what a whole group of linked PMUs has in common. Most PMUs of a
    group are therefore taken to be as wrong as their own servos claim, and no more.
    """

    def __init__(self, ends: Array, count: int) -> None:
        self._ends, self._count = ends, count
        self._groups = lru_cache(maxsize=64)(self._find_groups)
        # How far each PMU's phasors lag, and the part of it that its servo does not own up to.
        self.error, self.shift = np.zeros(count), np.zeros(count)
        # As much of each as two estimates in a row agree on. One alone may have caught the onset
        # of other bad data.
        self.sure_error, self.sure_shift = np.zeros(count), np.zeros(count)
        self.deviation = np.zeros(count)
        self.checked = np.zeros(count, dtype=bool)
        # The members of each group of two or more.
        self.groups: list[Array] = []

    def update(self, links: Differences, claimed: Array, trusted: Array) -> None:
        """Estimate anew. A PMU with no link keeps its sure shift. `trusted` PMUs anchor a group."""
        first, second = self._ends
        # Working from the last estimate keeps the angles far from where they wrap.
        change = wrap_angle(-links.angle - self.error[first] + self.error[second])
        weight = links.weight.copy()
        for _ in range(_MOST_OUTLIERS + 1):
            self.groups = self._groups((weight > 0).tobytes())
            step, variance = self._solve(change, weight)
            misfit = np.abs(change - step[first] + step[second]) * np.sqrt(weight)
            if misfit.max(initial=0) < _OUTLIER:
                break
            weight[misfit.argmax()] = 0
        # A PMU's links share its own noise, so together they are no surer than the best of them.
        best = np.zeros(self._count)
        np.maximum.at(best, self._ends.ravel(), np.tile(weight, 2))
        self.checked = np.zeros(self._count, dtype=bool)
        unexplained, shift = self.error + step - claimed, self.sure_shift.copy()
        for members in self.groups:
            if len(anchors := members[trusted[members]]):
                common = np.median(wrap_angle(unexplained[anchors]))
            else:
                common = np.median(wrap_angle(unexplained[members] - self.shift[members]))
            shift[members] = wrap_angle(unexplained[members] - common)
            self.checked[members] = True
        linked = self.checked & (best > 0)
        self.deviation[linked] = np.sqrt(np.maximum(variance[linked], 1 / best[linked]))
        error = wrap_angle(shift + claimed)
        self.sure_shift = _agreed(shift, self.shift)
        self.sure_error = _agreed(error, self.error)
        self.shift, self.error = shift, error

    def pool(self, innovations: Array, trusted: Array) -> Array:
        """Give each clock the combined innovation of its group, which is standard normal again.

        A shift that the group shares grows by the root of its size. One that it does not share is
        for the links to find, so clocks that stray from the group's median are left out.
        """
        pooled = innovations.copy()
        for members in self.groups:
            values = innovations[members[trusted[members]]]
            if len(values := values[np.isfinite(values)]):
                values = values[np.abs(values - np.median(values)) < _STRAY]
            pooled[members] = values.sum() / np.sqrt(max(len(values), 1))
        return pooled

    def _solve(self, change: Array, weight: Array) -> tuple[Array, Array]:
        """Return the solution that has a mean of zero in each group, and its variance."""
        (first, second), count = self._ends, self._count
        normal = -np.bincount(first * count + second, weight, count**2).reshape(count, count)
        normal = (normal + normal.T).astype(float)
        degree = -normal.sum(axis=1)
        normal[np.diag_indices(count)] = np.where(degree > 0, degree, 1)
        for members in self.groups:
            normal[members[:, None], members] += degree[members].mean()
        covariance = np.linalg.inv(normal)
        pull = np.bincount(first, weight * change, count) - np.bincount(
            second, weight * change, count
        )
        return covariance @ pull, covariance.diagonal()

    def _find_groups(self, pattern: bytes) -> list[Array]:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        ends = self._ends[:, np.frombuffer(pattern, dtype=bool)]
        graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(self._count,) * 2)
        labels = connected_components(graph, directed=False)[1]
        return [
            np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)
        ]
