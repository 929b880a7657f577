"""Which measurements an estimator must not use: the scenario's word, and detectors' alarms."""

from collections.abc import Sequence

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
    ) -> None:
        self._listed: list[tuple[Distrust, Array]] = []
        for position, entry in enumerate(listed):
            with estimator.checking(f"untrusted[{position}]"):
                self._listed.append((entry, entry.locate(stream)))
        buses_of = {b.name: (b.from_bus, b.to_bus) for b in network.branches}
        buses_of |= {g.name: (g.bus, g.bus) for g in network.generators}
        owners = [channel.target for channel in stream.channels]
        self._holds = [Hold(alarm) for alarm in alarms]
        self._reach = [
            np.array([np.isin(owners, buses_of.get(c.target, c.target)) for c in alarm.channels])
            for alarm in alarms
        ]
        for position, reach in enumerate(self._reach):
            if not reach.any():
                named = ", ".join(alarms[position].targets[:3])
                estimator.notes.append(
                    f"inputs.alarms[{position}] blames no measured bus ({named}), so it is ignored."
                )
        self._hold, self._last_alarm = hold, np.full(len(stream), -np.inf)

    def untrusted(self, measurements: Block, alarms: Sequence[Block]) -> Array:
        """Return a mask of the values. Call it with every block, in order."""
        now = measurements.delivered
        raised = np.zeros(measurements.values.shape, dtype=bool)
        for hold, reach, block in zip(self._holds, self._reach, alarms, strict=True):
            raised |= (hold.at(block, now).values > 0.5).astype(float) @ reach > 0
        times = np.vstack([self._last_alarm, np.where(raised, now[:, None], -np.inf)])
        latest = np.maximum.accumulate(times)
        self._last_alarm = latest[-1]
        mask = now[:, None] - latest[1:] <= self._hold + TIME_TOLERANCE
        for entry, columns in self._listed:
            mask[np.ix_(entry.active(measurements.time), columns)] = True
        return np.asarray(mask)
