"""Tests the breaker states that PMUs report against the currents that they measure."""

import numpy as np

from cosim import Block, Stream
from cosim.streams import Array
from federates.detection.integrity.blame import ALARM_SIGMAS
from federates.detection.integrity.persistence import Persistence, largest_by
from federates.measurement.phasors import Phasors

_LEAST_CURRENT = 0.02  # pu that counts as flowing; in amperes, that share of the largest so far
_VOLTAGE_TOLERANCE = 0.02  # pu by which uncalibrated voltages may miss the drop along a branch
_CHARGING_TOLERANCE = 0.3  # share by which an open-ended line's current may miss its nominal value
_CONTRADICTED = 2.0  # the score of a report that the branch's other end disproves


class BreakerTest:
    """No current flows through an open breaker, and a branch's two ends tell the same story.

    Where one end says closed and the other open, the closed end's current decides. If it is the
    line's charging current, both are right. If it fits the voltages across the branch, the report
    of `open` is false, and otherwise the report of `closed` is.
    """

    def __init__(self, frames: Stream, phasors: Phasors, noise: float, windows: int) -> None:
        self._phasors, self._pmus = phasors, len(frames.targets)
        currents = np.flatnonzero(phasors.is_current).tolist()
        self._reported = np.array(
            [i for i in currents if f"{phasors.names[i]}.closed" in frames], dtype=np.intp
        )
        self._unreported = np.setdiff1d(np.array(currents, dtype=np.intp), self._reported)
        self._columns = frames.index(f"{phasors.names[i]}.closed" for i in self._reported)
        self.pmu = phasors.pmu[self._reported]
        self._least = max(_LEAST_CURRENT, ALARM_SIGMAS * noise)
        units = [frames.channels[c].unit for c in phasors.magnitude_columns[self._reported]]
        self._per_unit = np.array([unit in ("pu", "") for unit in units], dtype=bool)
        self._largest = np.zeros(len(units))
        self._persistence = Persistence(len(units), windows)
        # For each report, the position of the one from the branch's other end, or its own.
        self._other = np.arange(len(units))
        if "network" in frames.meta:
            self._pair_ends()

    def _pair_ends(self) -> None:
        phasors = self._phasors
        _, branch, end = phasors.places[:, self._reported]
        own = [phasors.position.get(phasors.names[i].partition(".")[0]) for i in self._reported]
        self._voltage = np.array([position or 0 for position in own], dtype=np.intp)
        reports = {(branch[i], end[i]): i for i, position in enumerate(own) if position is not None}
        for (number, side), report in reports.items():
            self._other[report] = reports.get((number, 1 - side), report)
        y = phasors.network.admittances
        self._own, self._across = y[end, end, branch], y[end, 1 - end, branch]
        self._open_ended = (
            self._own - self._across * y[1 - end, end, branch] / y[1 - end, 1 - end, branch]
        )

    def closed(self, frames: Block, phasors: Array) -> Array:
        """Mask the phasors whose own breaker is closed: by its report, or else by its current."""
        closed = np.ones(phasors.shape, dtype=bool)
        closed[:, self._reported] = frames.usable[:, self._columns] > 0.5
        closed[:, self._unreported] = np.abs(phasors[:, self._unreported]) > self._least
        return closed

    def scores(self, frames: Block, phasors: Array) -> Array:
        """Return each PMU's score for a window of frames, or NaN if it cannot be tested."""
        current, states = phasors[:, self._reported], frames.usable[:, self._columns]
        size, is_open = np.abs(current), states <= 0.5
        present = ~np.isnan(size + states)
        self._largest = np.fmax(self._largest, np.fmin.reduce(size, initial=np.nan))
        least = np.where(self._per_unit, self._least, _LEAST_CURRENT * self._largest)
        ratio = np.where(is_open & present, size / np.maximum(least, 1e-300), 0)
        disputed = present & ~is_open & (is_open & present & (ratio <= 1))[:, self._other]
        if disputed.any():
            voltage = phasors[:, self._voltage]
            charging = self._open_ended * voltage
            allowed = least + _CHARGING_TOLERANCE * np.abs(charging)
            disputed &= (size <= least) | (np.abs(current - charging) > allowed)
            misfit = current - self._own * voltage - self._across * voltage[:, self._other]
            tolerance = _VOLTAGE_TOLERANCE * np.abs(self._across)
            conducting = (size > least) & (np.abs(misfit) < tolerance)
            ratio[disputed & ~conducting] = _CONTRADICTED
            ratio[(disputed & conducting)[:, self._other]] = _CONTRADICTED
        count = present.sum(axis=0)
        mean = ratio.sum(axis=0) / np.where(count, count, np.nan)
        return largest_by(self.pmu, self._persistence.update(mean), self._pmus)
