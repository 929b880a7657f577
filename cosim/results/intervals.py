"""Turns streams of alarms and attack labels into intervals per target."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cosim.streams import Array, Block, Stream

COLUMNS = ("federate", "target", "start", "end")


@dataclass(frozen=True)
class Interval:
    """From the first sample that is on to the first that is off again, or to the last sample."""

    federate: str
    target: str
    start: float
    end: float


def per_target(stream: Stream, mask: Array) -> Array:
    """Reduce a mask with a column per channel to one with a column per target."""
    if len(stream) == len(stream.targets):
        return mask
    order = np.argsort(stream.owners, kind="stable")
    starts = np.searchsorted(stream.owners[order], np.arange(len(stream.targets)))
    return np.logical_or.reduceat(mask[:, order], starts, axis=1)


def intervals(federate: str, blocks: Iterable[Block], *, bridge: float = 0.0) -> list[Interval]:
    """Return where each target's values are above zero, by delivery time.

    Gaps of up to `bridge` seconds are closed.
    """
    spans: dict[str, list[list[float]]] = {}
    state, last = None, 0.0
    for block in filter(len, blocks):
        on = per_target(block.stream, block.values > 0)
        before = np.zeros_like(on[:1]) if state is None else state
        for row, column in np.argwhere(on != np.vstack([before, on[:-1]])):
            found = spans.setdefault(block.stream.targets[column], [])
            time = float(block.delivered[row])
            if not on[row, column]:
                found[-1][1] = time
            elif found and time - found[-1][1] <= bridge and bridge > 0:
                found[-1][1] = np.inf
            else:
                found.append([time, np.inf])
        state, last = on[-1:], float(block.delivered[-1])
    result = [
        Interval(federate, target, start, min(end, last))
        for target, found in spans.items()
        for start, end in found
    ]
    return sorted(result, key=lambda interval: (interval.start, interval.target))


def covered(times: Array, spans: Iterable[Interval], grace: float, last: float = np.inf) -> Array:
    """Return a mask of the times that lie in any of the spans, or less than `grace` after one.

    A span ends at its first clean sample, unless it lasts until the time `last`.
    """
    mask = np.zeros(len(times), dtype=bool)
    for start, end in {(span.start, span.end) for span in spans}:
        mask |= (times >= start) & ((times < end + grace) | (end >= last))
    return mask
