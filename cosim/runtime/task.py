"""A thread that can still be waited for after Ctrl-C."""

import threading
from collections.abc import Callable


class Task:
    """Once Ctrl-C has cut `Thread.join` short, Python 3.11 takes that thread for ended."""

    def __init__(self, name: str, work: Callable[[], object]) -> None:
        self._ended = threading.Event()
        threading.Thread(target=self._run, args=[work], name=name, daemon=True).start()

    def wait(self, seconds: float) -> bool:
        """Wait for it to end, and return whether it has."""
        return self._ended.wait(seconds)

    def _run(self, work: Callable[[], object]) -> None:
        try:
            work()
        finally:
            self._ended.set()
