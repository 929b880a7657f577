"""Which measurements an estimator must not use: the scenario's word, and detectors' alarms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cosim import Block, Federate, Hold, Stream
from cosim.streams import TIME_TOLERANCE, Array
from federates.attack.base import Attack
from grids.network import Network


class Distrust(Attack):
    """Measurements that are not to be used, and when. They are named as an attack names them."""


class Trust:
    """An alarm on a bus covers all its channels, and one on a line or generator its buses'."""

    def __init__(
        self,
        estimator: Federate,
        stream: Stream,
        network: Network,
        listed: Sequence[Distrust],
        alarms: Sequence[Stream],
        hold: float,
        quiet: bool = False,
    ) -> None:
        self._listed: list[tuple[Distrust, Array]] = []
        for position, entry in enumerate(listed):
            with estimator.checking(f"untrusted[{position}]"):
                self._listed.append((entry, entry.locate(stream)))
        covers = {b.name: (b.name, b.from_bus, b.to_bus) for b in network.branches}
        covers_unit = {g.name: (g.name, g.bus) for g in network.generators}
        self._holds, self._owners = [Hold(alarm) for alarm in alarms], stream.owners
        self._reach = [_reach(alarm, stream, covers | covers_unit) for alarm in alarms]
        for position, reach in enumerate(self._reach):
            if not (reach.nnz or quiet):
                named = ", ".join(alarms[position].targets[:3])
                estimator.notes.append(
                    f"inputs.alarms[{position}] blames no measured bus ({named}), so it is ignored."
                )
        self._hold, self._last_alarm = hold, np.full(len(stream.targets), -np.inf)

    def untrusted(self, measurements: Block, alarms: Sequence[Block]) -> Array:
        """Return a mask of the values. Call it with every block, in order."""
        now = measurements.delivered
        raised = np.zeros((len(now), len(self._last_alarm)), dtype=bool)
        for hold, reach, block in zip(self._holds, self._reach, alarms, strict=True):
            raised |= (hold.at(block, now).values > 0.5).astype(float) @ reach > 0
        times = np.vstack([self._last_alarm, np.where(raised, now[:, None], -np.inf)])
        latest = np.maximum.accumulate(times)
        self._last_alarm = latest[-1]
        mask = (now[:, None] - latest[1:] <= self._hold + TIME_TOLERANCE).take(self._owners, axis=1)
        for entry, columns in self._listed:
            mask[np.ix_(entry.active(measurements.time), columns)] = True
        return np.asarray(mask)


def _reach(alarms: Stream, stream: Stream, covers: Mapping[str, Sequence[str]]) -> Any:
    """Return a sparse array that marks, for each alarm, the stream's targets that it blames."""
    from scipy.sparse import csr_array

    position = {target: i for i, target in enumerate(stream.targets)}
    pairs = [
        (row, position[target])
        for row, channel in enumerate(alarms.channels)
        for target in covers.get(channel.target, [channel.target])
        if target in position
    ]
    places = tuple(np.array(pairs, dtype=np.intp).reshape(-1, 2).T)
    return csr_array((np.ones(len(pairs)), places), (len(alarms), len(position)))
