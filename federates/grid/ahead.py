"""Works out a grid's next exchanges on another core, while the federation works on this one."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from cosim.federate import Context
from cosim.streams import Window
from federates.grid.stretch import Stretch

# Seconds of work from which handing it to another thread takes less than doing it.
_WORTHWHILE = 1e-3
# Values in a stretch: enough to spread Python's fixed costs, and few enough to stay in the cache.
_STRETCH_VALUES = 250_000


class Ahead:
    """Calls `advance` with the end of each stretch of whole exchanges, in order, and early.

    It suits a grid that takes no commands. The compiled engine runs without the interpreter's lock.
    A stretch's blocks are made on that core too, unless the federation is idle and waits for it.
    """

    def __init__(
        self, advance: Callable[[float], Stretch], context: Context, values_per_second: float
    ) -> None:
        self._advance, self._took = advance, 0.0
        self._exchange, self._duration = context.exchange, context.duration
        self._at_once = max(math.floor(_STRETCH_VALUES / (values_per_second * self._exchange)), 1)
        self._thread = ThreadPoolExecutor(1, "grid-ahead")
        self._end = -math.inf
        self._begun: Future[Stretch] | None = None
        self._is_waiting = False
        self._in_order = threading.Lock()  # blocks carry running totals

    def covering(self, window: Window) -> Stretch:
        """Return the stretch that holds this exchange."""
        if window.end > self._end:
            begun, self._begun = self._begun, None
            self._end = max(self._end_after(window.start), window.end)
            self._is_waiting = True
            self._stretch = begun.result() if begun else self._timed(self._end)
            self._is_waiting = False
            with self._in_order:
                if self._took > _WORTHWHILE and self._end < self._duration:
                    self._begun = self._thread.submit(self._early, self._end_after(self._end))
                self._stretch.blocks()
        return self._stretch

    def close(self) -> None:
        self._thread.shutdown()

    def _end_after(self, start: float) -> float:
        """Return the end of the stretch from this time, exactly as its last window will have it."""
        number = round(start / self._exchange) + self._at_once
        is_last = number >= self._duration / self._exchange - 1e-9
        return self._duration if is_last else number * self._exchange

    def _early(self, end: float) -> Stretch:
        stretch = self._timed(end)
        if not self._is_waiting:
            with self._in_order:
                stretch.blocks()
        return stretch

    def _timed(self, end: float) -> Stretch:
        began = time.thread_time()
        result = self._advance(end)
        self._took = time.thread_time() - began
        return result
