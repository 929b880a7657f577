"""Checks each reported tap position against the voltages and the flow of its transformer.

One false step hides among steady errors, which a residual test must allow for. But those errors
stay as they are, so the ratio that the readings imply keeps its gap from the reported one.
"""

import math
from dataclasses import replace

import numpy as np

from cosim import Block, Hold, Stream
from cosim.streams import Array, Window
from federates.detection.level_shift import LevelShift
from federates.measurement.data_sheet import VoltageErrors
from federates.measurement.phasors import stated_noise
from federates.measurement.positions import ReportedPositions
from federates.names import network_of

_SCANS = 12  # whose trimmed mean is tested
_LIVE = 0.5  # pu
# Wrong line data and phase errors move the gap as the flow changes: by this variance in a second.
_FLOW_DRIFT = 2e-3**2 / 3600


class TapCheck:
    """`stations` has the bus that reports each tap that is checked, and `unchecked` the others."""

    def __init__(self, scans: Stream) -> None:
        self._network = network = network_of(scans)
        self._reported = reported = ReportedPositions(scans, network)
        self._taps, self._ends, columns = [], [], []
        for tap, station in enumerate(reported.stations):
            branch = network.branches[reported.branches[tap]]
            end, place = int(station == branch.to_bus), f"{station}.{branch.name}"
            far = branch.from_bus if end else branch.to_bus
            names = [f"{station}.vm", f"{far}.vm", f"{place}.p", f"{place}.q", f"{place}.closed"]
            if all(name in scans for name in names):
                self._taps.append(tap)
                self._ends.append(end)
                columns.append(scans.index(names))
        self._columns = np.array(columns, dtype=np.intp).reshape(-1, 5).T
        self.stations = [reported.stations[tap] for tap in self._taps]
        self.unchecked = [name for tap, name in enumerate(reported.lines) if tap not in self._taps]
        self._scan = max(scans.meta.get("longest_scan", 0.0), 1 / (scans.rate or 1.0))
        self._hold, self._positions = Hold(scans), np.full(len(self._taps), np.inf)
        self._admittances = np.ones((2, len(self._taps)), dtype=complex)
        errors, power_noise = VoltageErrors.stated(scans), stated_noise(scans, "power_noise", 1e-2)
        reactances = np.array([network.branches[reported.branches[tap]].x for tap in self._taps])
        steps = np.array([reported.changers[tap].step for tap in self._taps])
        self.shift = LevelShift(
            _SCANS,
            2 * errors.noise + (reactances * power_noise) ** 2,
            np.full(len(self._taps), 3 * errors.steady),
            (2 * errors.drift + _FLOW_DRIFT) * self._scan,
            np.abs(steps) / 2,
        )
        self._samples: list[tuple[float, Array]] = []

    def take(self, scans: Block, window: Window) -> None:
        """Keep one sample of the gaps for each scan in an exchange."""
        if not self._taps:
            return
        times = window.times(1 / self._scan)
        held, positions = self._hold.at(scans, times), self._reported.at(scans, times)
        table = held.usable[:, self._columns]
        table[times - held.delivered > 3 * self._scan] = np.nan
        for time, readings, steps in zip(times, table, positions[:, self._taps], strict=True):
            self._samples.append((time, self._gaps(readings, steps)))

    def scores(self, time: float) -> Array:
        """Return each tap's score from the samples up to this time, or NaN if it has none."""
        while self._samples and self._samples[0][0] <= time + 1e-9:
            self.shift.update(self._samples.pop(0)[1])
        return self.shift.scores

    def _gaps(self, readings: Array, steps: Array) -> Array:
        """Return by what share each far voltage is above the one that the near end implies."""
        for column in np.flatnonzero(np.isfinite(steps) & (steps != self._positions)).tolist():
            branch, end = (
                self._reported.branch(self._taps[column], steps[column]),
                self._ends[column],
            )
            y = replace(self._network, branches=[branch]).admittances
            self._admittances[:, column] = y[end, [end, 1 - end], 0]
        self._positions = steps
        near, far, p, q, closed = readings
        near = np.where((near > _LIVE) & (closed > 0.5) & np.isfinite(steps), near, math.nan)
        own, across = self._admittances
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(far / np.abs(((p - 1j * q) / near - own * near) / across) - 1)
