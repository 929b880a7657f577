"""Aligns the frames of several sources by their time stamps, as a data concentrator does."""

import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median_high, median_low

import numpy as np

from cosim import Block
from cosim.formats.c37118.frames import Frame
from cosim.formats.c37118.layout import Layout, merged
from cosim.formats.c37118.leap_seconds import LeapSeconds
from cosim.streams import Array
from federates.lab.receiver import Arrival

_MISTIMED = 5.0  # s between a stamp and the others, beyond which a device's clock is wrong
_STARTING = 1.0  # s that the other sources get to start, once one has


class Concentrator:
    """Sources' threads `add` frames, and one reader `take`s samples, numbered from its first.

    A sample waits `wait` seconds from its first frame, or from when one was due. What is due is
    judged by the sources' own stamps, so this host's clock need not agree with theirs.
    """

    def __init__(self, layouts: Sequence[Layout], wait: float) -> None:
        self.stream, columns = merged(list(enumerate(layout.stream for layout in layouts)))
        assert self.stream.rate
        self.counts: Counter[str] = Counter()
        self._rate, self._wait = self.stream.rate, wait
        self._columns = [
            dict(zip(layout.stream.names, own.tolist(), strict=True))
            for layout, own in zip(layouts, columns, strict=True)
        ]
        self._changed = threading.Condition()
        self._pending: dict[int, dict[int, Arrival]] = defaultdict(dict)
        self._latest = [-1] * len(layouts)
        self._open = False
        # What has come before the sources' time is agreed, and each source's first frame of that.
        self._early: list[tuple[int, Arrival]] = []
        self._firsts: dict[int, Arrival] = {}
        self._longest_period = max(1 / (layout.stream.rate or self._rate) for layout in layouts)
        self._next = 0
        self._leap = LeapSeconds()
        self._second = self._first_tick = 0
        # The monotonic time at which sample 0 came, as the recent frames imply it.
        self._origin: float | None = None
        self._earliest = math.inf

    @property
    def start(self) -> float:
        """The Unix time of sample 0."""
        return self._second + self._first_tick / self._rate

    def begin(self, patience: float) -> bool:
        """Make the next frame that is not mistimed sample 0, and return whether one came."""
        with self._changed:
            self._open = True
            if not self._changed.wait_for(lambda: self._firsts, patience):
                return False
            grace = _STARTING + self._longest_period + self._wait
            if not self._changed.wait_for(lambda: self._origin is not None, grace):
                self._agree()
            return True

    def add(self, source: int, arrival: Arrival) -> None:
        with self._changed:
            if self._origin is not None:
                self._file(source, arrival)
            elif self._open:
                self._early.append((source, arrival))
                self._firsts.setdefault(source, arrival)
                if len(self._firsts) == len(self._latest):
                    self._agree()
            self._changed.notify()

    def _agree(self) -> None:
        """Start from the median of the sources' clocks, so that a wrong one cannot set the time."""
        clocks = [(first.since(0) - first.moment, first) for first in self._firsts.values()]
        offsets, ours = [offset for offset, _ in clocks], time.time() - time.monotonic()
        # Between two halves that disagree, only this host's clock can decide.
        median = min(median_low(offsets), median_high(offsets), key=lambda o: abs(o - ours))
        first = next(first for offset, first in clocks if abs(offset - median) <= _MISTIMED)
        self._origin, self._second = first.moment, first.frame.second
        self._first_tick = round(first.since(self._second) * self._rate)
        for source, arrival in self._early:
            self._file(source, arrival)
        self._early.clear()

    def _file(self, source: int, arrival: Arrival) -> None:
        assert self._origin is not None
        leap = self._leap.correction(source, arrival.frame, arrival.layout.configuration.time_base)
        tick = round((arrival.since(self._second) + leap) * self._rate) - self._first_tick
        origin = arrival.moment - tick / self._rate
        if abs(origin - self._origin) > _MISTIMED + self._wait:
            self.counts["frames_mistimed"] += 1
            return
        self._earliest = min(self._earliest, origin)
        self._latest[source] = max(self._latest[source], tick)
        first = next(iter(self._pending.get(tick, {}).values()), arrival)
        if tick < self._next or arrival.moment - first.moment > self._wait:
            self.counts["frames_late"] += tick >= 0
        else:
            self._pending[tick][source] = arrival
            self.counts["frames"] += 1

    def take(self, ticks: Array) -> Block:
        """Wait for these samples, and return them with what has not come marked as missing."""
        if not len(ticks):
            return self.stream.empty()
        last = int(ticks[-1])
        with self._changed:
            assert self._origin is not None
            left = self._origin + last / self._rate + self._wait - time.monotonic()
            self._changed.wait_for(lambda: min(self._latest) >= last, max(left, 0))
            samples = [self._pending.pop(tick, {}) for tick in ticks.tolist()]
            self._next = last + 1
            if self._earliest < math.inf:
                self._origin, self._earliest = self._earliest, math.inf
        groups: dict[tuple[int, Layout], dict[int, Frame]] = defaultdict(dict)
        for row, sample in enumerate(samples):
            for source, arrival in sample.items():
                groups[source, arrival.layout][row] = arrival.frame
        blank = np.zeros((len(ticks), len(self.stream)))
        block = self.stream.block(ticks / self._rate, blank, missing=True)
        for (source, layout), frames in groups.items():
            # After a change of configuration, channels are still found by their names.
            columns = np.array([self._columns[source].get(n, -1) for n in layout.stream.names])
            known = columns >= 0
            cells = np.ix_(np.array([*frames]), columns[known])
            clocks = [frame.time_quality for frame in frames.values()]
            values, quality = layout.decode([frame.body for frame in frames.values()], clocks)
            block.values[cells], block.quality[cells] = values[:, known], quality[:, known]
        self.counts["samples_absent"] += sum(not sample for sample in samples)
        return block
