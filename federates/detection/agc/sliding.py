"""Sums and statistics over a sliding window, at a constant cost per sample."""

import numpy as np

from cosim.streams import Array


class SlidingSum:
    """The sum of the latest `length` terms, which may be arrays.

    Subtracting the term that leaves would keep its rounding error for ever. So the terms are cut
    into epochs of `length`, and a window is the tail of one epoch plus the head of the next. Only
    terms in the window ever touch its sum, and the result does not depend on how blocks are cut.
    """

    def __init__(self, length: int, shape: tuple[int, ...]) -> None:
        self.length = length
        self._epoch = np.empty((length, *shape))
        self._head = np.zeros((1, *shape))
        self._tails = np.full((length, *shape), np.nan)
        self._tails[-1] = 0
        self._filled = 0

    def update(self, terms: Array) -> Array:
        """Return the sum that ends at each term, or NaN until the window is full."""
        sums, done = np.empty_like(terms), 0
        while done < len(terms):
            part = terms[done : done + self.length - self._filled]
            span = slice(self._filled, self._filled + len(part))
            heads = np.concatenate([self._head, part]).cumsum(axis=0)[1:]
            np.add(heads, self._tails[span], out=sums[done : done + len(part)])
            self._epoch[span], self._head, self._filled = part, heads[-1:], span.stop
            if self._filled == self.length:
                self._tails[:-1] = self._epoch[:0:-1].cumsum(axis=0)[::-1]
                self._head, self._filled = np.zeros_like(self._head), 0
            done += len(part)
        return sums


class Baseline:
    """A dynamic threshold: each value in standard deviations from the mean of the latest ones."""

    def __init__(self, length: int, width: int) -> None:
        self._sums = SlidingSum(length, (2, width))
        self._origin: Array | None = None

    def update(self, values: Array) -> Array:
        """Return signed scores. Rows with NaN are skipped, and a value is in its own window."""
        scores = np.full(values.shape, np.nan)
        known = np.isfinite(values).all(axis=1)
        if known.any():
            # Squares are taken about a typical value, or a small spread would be lost in rounding.
            self._origin = values[known][0] if self._origin is None else self._origin
            shifted = values[known] - self._origin
            sums = self._sums.update(np.stack([shifted, shifted**2], axis=1)) / self._sums.length
            mean, square = sums[:, 0], sums[:, 1]
            variance = np.maximum(square - mean**2, 1e-12 * square + 1e-30)
            scores[known] = (shifted - mean) / np.sqrt(variance)
        return scores
