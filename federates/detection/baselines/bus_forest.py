"""A learned detector that reads all of a utility's streams, and carries over to other grids."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim import Block, Field, Input, Learner, Stream
from cosim.streams import TIME_TOLERANCE, Array, Window, wrap_angle
from federates.names import network_of

_RATE = 0.2  # scores per second
_LAGS = (1, 4, 12)  # in scores
_QUANTITIES = {
    "frames": ("vm", "va", "freq", "im"),
    "scans": ("vm", "p", "q", "closed", "tap"),
    "servo": ("error",),
}
_HONEST_SHARE = 0.25  # of the honest examples, which is plenty
_SEED = 0


class BusForest(Learner):
    """A random forest that learns which changes at and around a bus mean an attack on it.

    For each quantity it sees how far the bus's readings have moved in 5, 20 and 60 s, and how much
    they scatter. It sees the same for the neighbours and for the whole grid. It knows which buses
    are joined, and no law of the network. The score is its vote.
    """

    class Settings(Learner.Settings):
        threshold: float = Field(0.8, description="Alarm while the vote is above this")

    frames = Input("PMU frames")
    scans = Input("An rtu's scans", optional=True)
    servo = Input("The clocks' logs", optional=True)

    def setup(self) -> None:
        self._network = network_of(self.frames, "inputs.frames")
        self._features = self._reader()

    def targets(self) -> list[str]:
        return list(self._network.bus_index)

    def score_rate(self) -> float:
        return _RATE

    def examples(self, attacks: Sequence[Any], **blocks: Block) -> dict[str, Array]:
        times = Window(0.0, float(blocks["frames"].delivered.max(initial=0.0))).times(_RATE)
        features = self._reader().follow(blocks, times)
        attacked, unsure = np.zeros((2, *features.shape[:2]), dtype=bool)
        for attack in (one for one in attacks if one.target in self._network.bus_index):
            bus, since = self._network.bus_index[attack.target], times - attack.start
            # Only while the start lies within the longest lag is there a change to see.
            recent = (since > 1 / _RATE) & (since < max(_LAGS) / _RATE)
            attacked[recent & (times <= attack.end + 1 / _RATE), bus] = True
            unsure[since > 0, bus] = True
        kept = attacked | (~unsure & (self.random().random(unsure.shape) < _HONEST_SHARE))
        return {"features": features[kept], "attacked": attacked[kept]}

    def fit(self, examples: dict[str, Array]) -> dict[str, Any]:
        from sklearn.ensemble import RandomForestClassifier

        if len(np.unique(examples["attacked"])) < 2:
            raise ValueError("the training runs must have attacks on buses, and honest buses.")
        forest = RandomForestClassifier(40, min_samples_leaf=3, random_state=_SEED)
        return {"forest": forest.fit(examples["features"], examples["attacked"])}

    def score(self, **blocks: Block) -> Block:
        times = self.window.times(_RATE)
        features = self._features.follow(blocks, times)
        rows = features.reshape(-1, features.shape[2])
        votes = self.model["forest"].predict_proba(rows)[:, 1] if len(rows) else np.empty(0)
        return self.scores.block(times, votes.reshape(features.shape[:2]))

    def _reader(self) -> "_Features":
        index = self._network.bus_index
        ends = np.array([[index[b.from_bus], index[b.to_bus]] for b in self._network.branches])
        moves = {port: _Moves(getattr(self, port), q, index) for port, q in _QUANTITIES.items()}
        return _Features(moves, np.vstack([ends, ends[:, ::-1]]), len(index))


class _Moves:
    """The largest change and scatter among each bus's channels of each quantity."""

    def __init__(self, stream: Stream, quantities: Sequence[str], buses: dict[str, int]) -> None:
        known = [c.quantity in quantities and c.target in buses for c in stream.channels]
        self._columns, self._waiting = np.flatnonzero(known), stream.empty()
        chosen = stream.take(self._columns)
        rows = np.array([buses[channel.target] for channel in chosen.channels], np.intp)
        kinds = np.array([quantities.index(c.quantity) for c in chosen.channels], np.intp)
        self._cells, self._shape = (rows, kinds), (len(buses), len(quantities), len(_LAGS) + 1)
        self._angles, self._freqs = chosen.find("va"), chosen.find("freq")
        self._levels: deque[Array] = deque(maxlen=max(_LAGS) + 1)

    def add(self, block: Block) -> None:
        self._waiting = Block.join([self._waiting, block])

    def at(self, time: float) -> Array:
        """Return a row for each bus, from what has come since the last call."""
        due = int(np.searchsorted(self._waiting.delivered, time + TIME_TOLERANCE))
        values = self._waiting.rows(slice(due)).usable[:, self._columns]
        self._waiting = self._waiting.rows(slice(due, None))
        heard = np.isfinite(values).sum(axis=0)
        level = np.nansum(values, axis=0) / np.where(heard, heard, np.nan)
        # Angles all turn with the frequency, so they count against the other PMUs'.
        level[self._angles] = values[-1, self._angles] if due else np.nan
        values[:, self._angles] = 0
        values[:, self._freqs] -= _middle(values[:, self._freqs])
        scatter = np.fmax.reduce(values, initial=-np.inf) - np.fmin.reduce(values, initial=np.inf)
        self._levels.append(level)
        changes = np.array(
            [level - self._levels[max(-1 - lag, -len(self._levels))] for lag in _LAGS]
        )
        turns = changes[:, self._angles]
        common = np.angle(np.nansum(np.exp(1j * turns), axis=1, keepdims=True))
        turns = wrap_angle(turns - common)
        changes[:, self._angles] = turns - _middle(turns)
        table = np.zeros(self._shape)
        np.fmax.at(table, self._cells, np.vstack([np.abs(changes), scatter]).T)
        return table.reshape(len(table), -1)


def _middle(table: Array) -> Array:
    """Return each row's median as a column, without what is missing."""
    if not table.size:
        return np.zeros((len(table), 1))
    place = np.isfinite(table).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(np.sort(table, axis=1), place, axis=1)


class _Features:
    def __init__(self, moves: dict[str, _Moves], edges: Array, buses: int) -> None:
        self._moves, self._edges, self._buses = moves, edges, buses

    def follow(self, blocks: dict[str, Block], times: Array) -> Array:
        """Return a table shaped (times, buses, features)."""
        for port, block in blocks.items():
            self._moves[port].add(block)
        width = (len(_LAGS) + 1) * sum(map(len, _QUANTITIES.values()))
        table = np.zeros((len(times), self._buses, 3, width), np.float32)
        for row, time in zip(table, times, strict=True):
            row[:, 0] = own = np.hstack([moves.at(time) for moves in self._moves.values()])
            np.maximum.at(row[:, 1], self._edges[:, 0], own[self._edges[:, 1]])
            row[:, 2] = own.sum(axis=0) / np.maximum(np.count_nonzero(own, axis=0), 1)
        return table.reshape(len(times), self._buses, 3 * width)
