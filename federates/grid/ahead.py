"""Integrates a grid's next exchange on another core, while the federation works on this one."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

Result = TypeVar("Result")
# Seconds of work from which handing it to another thread takes less than doing it.
_WORTHWHILE = 1e-3


class Ahead(Generic[Result]):
    """Calls `advance` with the same steps in the same order as without it, only sooner.

    It suits a grid that takes no commands. The compiled engine runs without the interpreter's lock.
    """

    def __init__(self, advance: Callable[[int], Result]) -> None:
        self._advance, self._took = advance, 0.0
        self._thread = ThreadPoolExecutor(1, "grid-ahead")
        self._begun: tuple[int, Future[Result]] | None = None

    def begin(self, last_step: int) -> None:
        """Start on the steps that the next `take` will ask for, if that saves time."""
        if self._took > _WORTHWHILE:
            self._begun = last_step, self._thread.submit(self._timed, last_step)

    def take(self, last_step: int) -> Result:
        begun, self._begun = self._begun, None
        if begun is None:
            return self._timed(last_step)
        if begun[0] != last_step:
            raise RuntimeError(f"the grid went on to step {begun[0]}, and not to {last_step}")
        return begun[1].result()

    def close(self) -> None:
        self._thread.shutdown()

    def _timed(self, last_step: int) -> Result:
        began = time.thread_time()
        result = self._advance(last_step)
        self._took = time.thread_time() - began
        return result
