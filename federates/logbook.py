"""What happens to a federate at times that it knows ahead."""

from collections.abc import Sequence
from typing import Any

from cosim import Federate
from cosim.streams import TIME_TOLERANCE


class Logbook:
    """Adds operations to a federate's summary, each in the exchange in which it happens."""

    def __init__(self, federate: Federate, entries: Sequence[dict[str, Any]]) -> None:
        self._summary = federate.summary
        self._coming = sorted(entries, key=lambda entry: -entry["time"])

    def write_until(self, time: float) -> None:
        while self._coming and self._coming[-1]["time"] <= time + TIME_TOLERANCE:
            self._summary.setdefault("operations", []).append(self._coming.pop())
