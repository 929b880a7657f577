"""Works out a grid's next exchanges on another core, while the federation works on this one."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from cosim.federate import Context
from cosim.streams import Window
from federates.grid.stretch import Stretch

# Values in a stretch. For each one, the two threads pass Python's lock back and forth many times.
_STRETCH_VALUES = 1_000_000


class Ahead:
    """Calls `advance` with the end of each stretch of whole exchanges, in order, and early.

    It suits a grid that takes no commands. The compiled engine runs without the interpreter's lock.
    A stretch's blocks are made on that core too, unless the federation is idle and waits for it.
    """

    def __init__(
        self, advance: Callable[[float], Stretch], context: Context, values_per_second: float
    ) -> None:
        self._advance, self._exchange, self._duration = advance, context.exchange, context.duration
        self._most = max(math.floor(_STRETCH_VALUES / (values_per_second * self._exchange)), 1)
        self._thread = ThreadPoolExecutor(1, "grid-ahead")
        self._stretch: Stretch | None = None
        self._begun: Future[Stretch] | None = None
        self._is_waiting = False
        self._in_order = threading.Lock()  # blocks carry running totals

    def covering(self, window: Window) -> Stretch:
        """Return the stretch that holds this exchange."""
        if self._stretch is None or window.end > self._stretch.end:
            self._is_waiting = True
            self._stretch = self._begun.result() if self._begun else self._advance(window.end)
            self._is_waiting, self._begun = False, None
            with self._in_order:
                if self._stretch.end < self._duration:
                    self._begun = self._thread.submit(self._early, self._stretch.end)
                self._stretch.blocks()
        return self._stretch

    def close(self) -> None:
        self._thread.shutdown()

    def _early(self, start: float) -> Stretch:
        # The first stretches are short, since the federation has nothing else to do yet.
        done = round(start / self._exchange)
        number = done + min(done, self._most)
        # The end is worked out as its last window's will be, to the bit.
        is_last = number >= self._duration / self._exchange - 1e-9
        stretch = self._advance(self._duration if is_last else number * self._exchange)
        if not self._is_waiting:
            with self._in_order:
                stretch.blocks()
        return stretch
