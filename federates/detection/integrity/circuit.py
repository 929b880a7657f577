"""All the equations of a network, tested and calibrated window by window."""

import numpy as np

from cosim.streams import Array
from federates.detection.integrity.calibration import Calibration, Innovation
from federates.detection.integrity.laws import Equation, Law, equations
from federates.measurement.data_sheet import Accuracy
from federates.measurement.phasors import Phasors

_LEARNING_LIMIT = 4.0**2  # chi-square above which a window teaches nothing
_MEMORY = 1200  # windows over which what was learnt fades, since real errors drift
_FORGETTING_EVERY = 20  # windows
_USUAL_TERMS = 4  # two voltages and two currents


class Circuit:
    """`laws` has an entry for each equation. `equation`, `phasor` and `pmu` have one for each term.

    Time and memory are in proportion to the number of branches, whatever frames are lost.
    """

    def __init__(self, phasors: Phasors, accuracy: Accuracy, frames_per_window: float) -> None:
        by_size: dict[int, list[Equation]] = {}
        for equation in equations(phasors):
            size = (max(len(equation.coefficients), _USUAL_TERMS) - 1).bit_length()
            by_size.setdefault(size, []).append(equation)
        self._batches = [Calibration(listed, phasors, accuracy) for listed in by_size.values()]
        self.laws = np.array([e.law for listed in by_size.values() for e in listed], dtype=np.intp)
        self._splits = np.cumsum([len(listed) for listed in by_size.values()])[:-1]
        rows = [row for batch in self._batches for row in batch.terms]
        padded = np.concatenate([np.empty(0, np.intp), *rows])
        self._real = padded < len(phasors)
        self.equation = np.repeat(np.arange(len(rows)), [len(row) for row in rows])[self._real]
        self.phasor = padded[self._real]
        self.pmu = phasors.pmu[self.phasor]
        # A network need not list its shunts and compensators. So a sum of currents is not tested
        # until it has been seen to hold.
        self.armed = self.laws != Law.CURRENT_SUM
        self._enough = frames_per_window / 2
        self._learnt, self._windows = np.zeros(len(self.laws)), 0

    def __len__(self) -> int:
        return len(self.laws)

    def involving(self, pmus: Array) -> Array:
        """Return a mask of the equations that hold a phasor of any PMU in this mask."""
        return np.bincount(self.equation, pmus[self.pmu], len(self)) > 0

    def test(self, phasors: Array, closed: Array, wander: Array) -> Innovation:
        """Test a window of phasors, NaN where missing. `closed` masks those on a closed branch."""
        present, padding = np.isfinite(phasors), np.ones((len(phasors), 1), dtype=bool)
        usable = np.hstack([present, padding, present & closed, padding])
        padded = np.hstack([np.where(present, phasors, 0), ~padding])
        parts = [batch.test(padded, usable, wander) for batch in self._batches]
        found = Innovation(*map(np.concatenate, zip(*parts, strict=True)))
        self._fits = (found.frames >= self._enough) & (found.statistic < _LEARNING_LIMIT)
        self.armed |= self._fits
        return found._replace(
            frames=found.frames * self.armed,
            rotation=found.rotation[self._real],
            direction=found.direction[self._real],
        )

    def learn(self, suspects: Array) -> None:
        """Learn from the last window, but not where it failed or holds one of these PMUs."""
        trusted = self._fits & ~self.involving(suspects)
        for batch, mask in zip(self._batches, np.split(trusted, self._splits), strict=True):
            batch.learn(mask)
        # A filter that is not learning forgets nothing either, or an attack could outwait it.
        self._learnt += trusted
        self._windows += 1
        if self._windows % _FORGETTING_EVERY == 0:
            shares = np.split(self._learnt / _MEMORY, self._splits)
            for batch, share in zip(self._batches, shares, strict=True):
                batch.forget(share)
            self._learnt[:] = 0
