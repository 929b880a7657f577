"""Recognises a meter that is stuck: a live one's noise never lets all its readings repeat."""

import numpy as np

from cosim import Block, Stream
from cosim.streams import TIME_TOLERANCE


class StuckMeters:
    def __init__(self, stream: Stream) -> None:
        self._owners, self._patience = stream.owners, stream.meta.get("longest_scan", 0.0)
        self._noisy = bool(stream.meta.get("voltage_noise"))
        self._last = np.full(len(stream), np.nan)
        self._moved = np.full(len(stream.targets), -np.inf)

    def without(self, block: Block) -> Block:
        """Return the block with what they send marked as missing. Give it every block, in order."""
        if not (self._noisy and len(block)):
            return block
        table = np.vstack([self._last, block.values])
        heard = np.maximum.accumulate(np.arange(len(table))[:, None] * ~np.isnan(table), axis=0)
        table = np.take_along_axis(table, heard, axis=0)
        rows, columns = np.nonzero((table[1:] != table[:-1]) & ~block.missing)
        moved = np.tile(self._moved, (len(block), 1))
        moved[rows, self._owners[columns]] = block.time[rows]
        moved = np.maximum.accumulate(moved, axis=0)
        self._last, self._moved = table[-1], moved[-1]
        stuck = block.time[:, None] - moved > self._patience + TIME_TOLERANCE
        return block.with_values(block.values, missing=stuck[:, self._owners])
