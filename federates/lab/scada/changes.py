"""Report by exception: finds the samples that a master should be told of."""

from collections.abc import Sequence
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from cosim import Block, Quality
from cosim.streams import Array
from federates.lab.points import Kind, PointMap

LARGEST = float(np.finfo(np.float32).max)


class Condition(IntFlag):
    """What both protocols can say about a value. The first three are the bits of `Quality`."""

    MISSING = Quality.MISSING.value
    INVALID = Quality.INVALID.value
    SUBSTITUTED = Quality.SUBSTITUTED.value
    OVERFLOW = 0x1000


_CARRIED = Quality.MISSING | Quality.INVALID | Quality.SUBSTITUTED


class Change(NamedTuple):
    """A reading's new state. While it is missing, `value` is the last that there was."""

    column: int
    value: float
    condition: int
    time: float
    """In s since 1970, UTC."""
    event: bool
    """False within the dead band, where a value is only kept for the next interrogation."""


class Changes:
    """Follows every sample of a state, and each exchange's last sample of an analog.

    An analog is an event when its condition changes, or when it is further than its dead band from
    the value of its last event.
    """

    def __init__(self, points: PointMap, sources: Sequence[int], deadbands: Array) -> None:
        count = len(points.readings)
        self._sources = np.array([-1, *sources])
        self._is_state = np.array([point.kind is Kind.STATE for point in points.readings])
        self._deadbands = np.where(self._is_state, 0.0, deadbands)
        self._values, self._reported = np.zeros(count), np.zeros(count)
        self._conditions = np.full(count, -1)  # no sample yet, so that the first is an event
        self._latest: dict[int, Change] = {}

    def find(self, blocks: Sequence[Block], now: float, zero: float) -> list[Change]:
        """Return what an exchange that ends at `now` has changed. `zero` is time 0 in UTC."""
        changes, first = [], 0
        for block in blocks:
            sources = self._sources - first
            columns = np.flatnonzero((sources >= 0) & (sources < len(block.stream)))
            states = columns[self._is_state[columns]]
            first += len(block.stream)
            for row in range(len(block)) if len(states) else range(len(block))[-1:]:
                chosen = columns if row == len(block) - 1 else states
                cells = row, sources[chosen]
                time = zero + float(block.time[row])
                changes += self._compare(chosen, block.values[cells], block.quality[cells], time)
        # The time comes last, so that a master which acts on it has the readings of that time.
        changes += self._compare(np.array([0]), np.array([now]), np.array([0]), zero + now)
        self._latest |= {change.column: change for change in changes}
        return changes

    def present(self) -> list[Change]:
        """Return the state of every reading that has had a sample."""
        return list(self._latest.values())

    def _compare(self, columns: Array, values: Array, quality: Array, time: float) -> list[Change]:
        conditions = quality.astype(int) & _CARRIED.value
        conditions[np.isnan(values)] |= Condition.MISSING.value
        conditions[np.abs(values) > LARGEST] |= Condition.OVERFLOW.value
        values = np.where(self._is_state[columns], values > 0.5, values.clip(-LARGEST, LARGEST))
        values = np.where(conditions & Condition.MISSING.value, self._values[columns], values)
        events = conditions != self._conditions[columns]
        events |= np.abs(values - self._reported[columns]) > self._deadbands[columns]
        new = events | (values != self._values[columns])
        self._values[columns], self._conditions[columns] = values, conditions
        self._reported[columns[events]] = values[events]
        rows = zip(*(x[new].tolist() for x in (columns, values, conditions, events)), strict=True)
        return [Change(column, value, flags, time, event) for column, value, flags, event in rows]
