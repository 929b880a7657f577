"""Turns some samples of a stream into arrays by target, alike in a dataset and in a detector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.streams import Array, Stream, wrap_angle


@dataclass(frozen=True)
class WindowSettings:
    """All that a model must know of the windows on which it was fitted."""

    output: str
    length: int
    quantities: tuple[str, ...]
    relative: bool


def own_quantities(stream: Stream, on_branches: bool = False) -> list[str]:
    """Return what the stream has of targets themselves, or else of their branches."""
    chosen = (c for c in stream.channels if (c.name.count(".") > 1) == on_branches)
    return list(dict.fromkeys(channel.quantity for channel in chosen))


class Layout:
    """The targets are a grid's buses, measured or not, and then the stream's other targets.

    Each branch is two edges, first from its `from` bus and, after all those, from its `to` bus.
    """

    def __init__(self, stream: Stream, settings: WindowSettings) -> None:
        self._stream, self._settings = stream, settings
        network = stream.meta.get("network") or {}
        self.branches = network.get("branches", [])
        buses = [bus["name"] for bus in network.get("buses", [])]
        self.targets = list(dict.fromkeys([*buses, *stream.targets]))
        position = {target: i for i, target in enumerate(self.targets)}
        ends = [[position[b[key]] for b in self.branches] for key in ("from_bus", "to_bus")]
        self.edge_index = np.hstack([ends, ends[::-1]]).astype(np.int64)
        self.measured = np.array([position[target] for target in stream.targets], dtype=np.intp)
        self._owners = self.measured[stream.owners]
        self._columns = {name: column for column, name in enumerate(stream.names)}
        self._at_targets = self._table(self.targets, settings.quantities)
        self._nominal = np.array([*(channel.nominal or 0.0 for channel in stream.channels), 0.0])
        self._angles = np.flatnonzero([channel.unit == "rad" for channel in stream.channels])
        self._shared = [stream.find(quantity) for quantity in ("va", "freq", "rocof")]

    def of_targets(self, values: Array) -> Array:
        """Take usable values with a row per sample, and return (targets, samples, features)."""
        return self._features(values, self._at_targets)

    def of_edges(self, values: Array) -> Array:
        return self._features(values, self._at_edges)

    def labels(self, attacked: Array) -> Array:
        """Take a mask of one sample's channels or of several samples', and mark their targets."""
        hit = np.atleast_2d(attacked).any(axis=0)
        return (np.bincount(self._owners, hit, len(self.targets)) > 0).astype(np.int64)

    def rows(self, window: Array) -> Array:
        """Return a flat row for each measured target, from what `of_targets` gave."""
        return window[self.measured].reshape(len(self.measured), -1)

    @cached_property
    def _at_edges(self) -> Array:
        pairs = zip(self.edge_index[0], 2 * self.branches, strict=True)
        places = [f"{self.targets[bus]}.{branch['name']}" for bus, branch in pairs]
        return self._table(places, own_quantities(self._stream, on_branches=True))

    def _table(self, places: Sequence[str], quantities: Sequence[str]) -> Array:
        """Return the column of each quantity at each place, or -1."""
        found = [[self._columns.get(f"{place}.{q}", -1) for q in quantities] for place in places]
        return np.array(found, dtype=np.intp).reshape(len(places), len(quantities))

    def _features(self, values: Array, columns: Array) -> Array:
        """A gap holds the value before it, and the last feature says that nothing was there."""
        values = np.column_stack([values, np.full(len(values), np.nan)])
        known = np.isfinite(values)
        rows = np.maximum.accumulate(np.arange(len(values))[:, None] * known, axis=0)
        filled = np.take_along_axis(values, np.maximum(rows, known.argmax(axis=0)), axis=0)
        if self._settings.relative:
            filled = self._changes(filled)
        filled = np.where(known.any(axis=0), filled, self._nominal * (not self._settings.relative))
        missing = ~known[:, columns].any(axis=2, keepdims=True)
        table = np.concatenate([filled[:, columns], missing], axis=2, dtype=np.float32)
        return np.ascontiguousarray(table.swapaxes(0, 1))

    def _changes(self, values: Array) -> Array:
        """Return the change since the first sample, less what the whole grid has done since."""
        changes = values - values[0]
        steps = wrap_angle(np.diff(values[:, self._angles], axis=0))
        changes[1:, self._angles] = np.cumsum(steps, axis=0)
        for columns, turned in zip(self._shared, [self._angles, *self._shared[1:]], strict=True):
            if len(heard := columns[np.isfinite(changes[0, columns])]) > 1:
                changes[:, turned] -= np.median(changes[:, heard], axis=1, keepdims=True)
        return np.asarray(changes)
