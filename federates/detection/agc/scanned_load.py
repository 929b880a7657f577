"""The system's load, as a control room adds it up from its scans."""

import numpy as np

from cosim import Block, SettingError, Stream
from cosim.streams import TIME_TOLERANCE, Array
from federates.names import network_of
from grids.linear.swing import bus_loads

_OLDEST = 30.0  # s for which a reading stands in for the scans that fail after it


class ScannedLoad:
    """Sums `p` over the buses that have a load and no generator, which would hide it."""

    def __init__(self, scans: Stream, setting: str = "inputs.scans") -> None:
        network = network_of(scans, setting)
        generating = {generator.bus for generator in network.generators}
        loads = dict(zip(network.bus_index, bus_loads(network).tolist(), strict=True))
        seen = [b for b in loads if loads[b] and b not in generating and f"{b}.p" in scans]
        if not seen:
            raise SettingError(setting, "this has the power of no load. Read an rtu's scans.")
        self.share = sum(loads[bus] for bus in seen) / (sum(loads.values()) or 1)
        self._columns = scans.index(f"{bus}.p" for bus in seen)
        self._case = sum(loads[bus] for bus in seen)
        # Each bus's last valid reading, and when it came.
        self._last = np.full((2, 1, len(seen)), np.nan)

    def at(self, scans: Block, times: Array) -> Array:
        """Return the change from the case at each time, or NaN. Give it every block."""
        fresh = np.broadcast_arrays(scans.usable[:, self._columns], scans.delivered[:, None])
        table = np.concatenate([self._last, fresh], axis=1)
        heard = np.maximum.accumulate(np.arange(table.shape[1])[:, None] * np.isfinite(table[0]))
        table = np.take_along_axis(table, heard[None], axis=1)
        self._last = table[:, -1:]
        power, came = table[:, np.searchsorted(scans.delivered, times + TIME_TOLERANCE, "right")]
        power = np.where(times[:, None] - came <= _OLDEST, power, np.nan)
        return np.asarray(-power.sum(axis=1) - self._case)
