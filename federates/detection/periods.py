"""Cuts a stream of measurements into the periods that a slow detector judges."""

import numpy as np

from cosim import Block, Quality, Stream
from cosim.streams import TIME_TOLERANCE, Array
from federates.measurement.stuck import StuckMeters


class Periods:
    """What a stuck meter sends, or a PMU whose clock has lost its reference, counts as missing."""

    def __init__(self, stream: Stream) -> None:
        self._stuck, self._waiting = StuckMeters(stream), stream.empty()

    def cut(self, block: Block, times: Array) -> list[Block]:
        """Return what was delivered by each time and since the one before. Give it every block."""
        block = self._stuck.without(block)
        if (adrift := block.quality & np.uint16(Quality.UNSYNCHRONISED) != 0).any():
            block = block.with_values(block.values, missing=adrift)
        known = Block.join([self._waiting, block])
        ends = np.searchsorted(known.delivered, times + TIME_TOLERANCE).tolist()
        *periods, self._waiting = (
            known.rows(slice(*pair)) for pair in zip([0, *ends], [*ends, None], strict=True)
        )
        return periods


def moments(table: Array) -> tuple[Array, Array]:
    """Return each column's mean and deviation, or NaN if it lacks over half of its values."""
    known = np.isfinite(table)
    count = known.sum(axis=0)
    count = np.where((2 * count >= len(table)) & (count > 0), count, np.nan)
    with np.errstate(invalid="ignore"):
        mean = np.where(known, table, 0).sum(axis=0) / count
        return mean, np.sqrt((np.abs(np.where(known, table - mean, 0)) ** 2).sum(axis=0) / count)
