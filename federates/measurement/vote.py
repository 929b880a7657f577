"""A median of witnesses that share meters, which a few false meters cannot carry away."""

from collections.abc import Hashable, Sequence, Set

import numpy as np

from cosim.streams import Array


class Vote:
    """A group of witnesses weighs as much as the fewest meters that could falsify them all.

    That is the size of their least hitting set, so a meter counts once however many witnesses rest
    on it. Each witness gives an interval, and speaks against the values outside it. A value is a
    median if those that put it too high weigh as much as those that put it too low.

    Let f meters be false, and the witnesses that rest on none of them weigh more than f. Beyond all
    the honest intervals, more than f then speak against a value and at most f for it, so no median
    lies there. That holds in each sample by itself, since nothing is remembered.
    """

    def __init__(self, meters: Sequence[Set[Hashable]]) -> None:
        """Take the meters on which each witness rests. Time and memory double with each witness."""
        self._bits = 1 << np.arange(len(meters))
        groups = np.arange(1 << len(meters))
        self._weights = np.where(groups, len(meters), 0).astype(np.int8)
        for spoilt in {self._group([m in own for own in meters]) for own in meters for m in own}:
            np.minimum(self._weights, self._weights[groups & ~spoilt] + 1, out=self._weights)

    def weight(self, chosen: Array) -> Array:
        """Return the weight of the witnesses that each row marks."""
        return np.asarray(self._weights[chosen @ self._bits])

    def medians(self, lower: Array, upper: Array, feared: int = 0) -> tuple[Array, Array]:
        """Return each row's least and greatest median. A witness that is NaN abstains.

        A weight of `feared` or less could be false by itself, and so outvotes only a lone meter.
        """
        ends, above, below = self._sweep(lower, upper)
        too_low, too_high = (
            (one > other) & ((one > feared) | (other <= 1))
            for one, other in ((above, below), (below, above))
        )
        return _first(ends, ~too_low), _first(ends, too_high)

    def limits(self, lower: Array, upper: Array, weight: int) -> tuple[Array, Array]:
        """Return the values beyond which witnesses of this weight object, or else NaN."""
        ends, above, below = self._sweep(lower, upper)
        enough = below[:, -1] >= weight
        least, most = _first(ends, above < weight), _first(ends, below >= weight)
        return np.where(enough, least, np.nan), np.where(enough, most, np.nan)

    def _group(self, chosen: Sequence[bool]) -> int:
        return int(self._bits[np.array(chosen)].sum())

    def _sweep(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Return the intervals' ends in order, and the weights wholly above and below each gap."""
        present = np.isfinite(lower) & np.isfinite(upper)
        ends = np.where(np.tile(present, 2), np.hstack([lower, upper]), np.nan)
        order = np.argsort(ends, axis=1, kind="stable")
        bits = np.take_along_axis(np.tile(present * self._bits, 2), order, axis=1)
        opens = order < len(self._bits)
        begun, ended = np.cumsum(bits * opens, axis=1), np.cumsum(bits * ~opens, axis=1)
        ordered = np.take_along_axis(ends, order, axis=1)
        return ordered, self._weights[begun[:, -1:] - begun], self._weights[ended]


def _first(ends: Array, reached: Array) -> Array:
    return np.asarray(ends[np.arange(len(ends)), reached.argmax(axis=1)])
