"""Times for which an instrument is out of service: stated ones, and ones that the seed draws."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim import Federate, Field, Seconds, Stream
from cosim.settings import Model
from cosim.streams import TIME_TOLERANCE, Array
from federates.names import Name, find_target

DAY = 86400.0  # s


class Outage(Model):
    """A time for which an instrument is out of order."""

    bus: Name = Field(description="Where it is")
    duration: Seconds = Field(60.0, gt=0, description="Until it is back")


class Span(NamedTuple):
    start: float
    end: float
    column: int
    cause: str = "event"


def arrivals(random: np.random.Generator, per_day: float, duration: float) -> Iterator[float]:
    """Yield the times of a Poisson process. A longer run begins with the same ones."""
    time = 0.0
    while per_day and (time := time + random.exponential(DAY / per_day)) <= duration:
        yield time


def stated_outage(stream: Stream, at: float, outage: Outage, noun: str) -> Span:
    """Return the span of an event at one of a stream's targets, which an error calls `noun`."""
    column = stream.targets.index(find_target(stream, outage.bus, "bus", noun))
    return Span(at, at + outage.duration, column)


def drawn_outages(
    federate: Federate, targets: Sequence[str], per_day: float, lengths: tuple[float, float]
) -> list[Span]:
    """Draw each target's outages. The logarithm of their length (s) is uniform within `lengths`."""
    spans = []
    for column, target in enumerate(targets if per_day else ()):
        random = federate.random(f"outages of {target}")
        for start in arrivals(random, per_day, federate.context.duration):
            length = math.exp(random.uniform(*np.log(lengths)))
            spans.append(Span(round(start, 1), round(start + length, 1), column, "chance"))
    return spans


class Stuck:
    """Meters that go on sending their last readings, with good flags and fresh time stamps."""

    def __init__(self, spans: Sequence[Span], stream: Stream, noun: str) -> None:
        self._spans = Outages(spans, stream.targets, "stuck", f"the {noun} at {{}} is stuck")
        self.entries, self._owners = self._spans.entries, stream.owners
        self._last = np.full(len(stream), np.nan)

    def hold(self, time: Array, values: Array) -> Array:
        """Return the rows as they are sent. Give it all of them, in order."""
        if not (self.entries and len(time)):
            return values
        fresh = ~self._spans.mask(time)[:, self._owners]
        rows = np.maximum.accumulate(np.arange(1, len(time) + 1)[:, None] * fresh, axis=0)
        sent = np.take_along_axis(np.vstack([self._last, values]), rows, axis=0)
        self._last = sent[-1]
        return sent


class Outages:
    """`entries` are for a `Logbook`. They have this `action`, and `text` with the target put in."""

    def __init__(
        self, spans: Sequence[Span], targets: Sequence[str], action: str, text: str
    ) -> None:
        self._width = len(targets)
        self._table = np.array([span[:3] for span in spans], dtype=float).reshape(-1, 3)
        self.entries = [
            {"time": start, "until": end, "target": targets[column], "action": action, "cause": why}
            | {"text": text[0].upper() + text[1:].format(targets[column]) + "."}
            for start, end, column, why in spans
        ]

    def mask(self, time: Array) -> Array:
        """Return which instruments are out, with a row for each of these rising times."""
        out = np.zeros((len(time), self._width), dtype=bool)
        if len(time) and len(self._table):
            first, last = np.searchsorted(time + TIME_TOLERANCE, self._table[:, :2].T)
            for span in np.flatnonzero(last > first).tolist():
                out[first[span] : last[span], int(self._table[span, 2])] = True
        return out
