"""How each PMU's readings have changed of late, against how the other PMUs' have."""

import warnings
from collections import deque

import numpy as np

from cosim import Block, SettingError, Stream
from cosim.streams import TIME_TOLERANCE, Array, wrap_angle
from federates.names import rename_hint

RATE = 1.0  # rows per second
# For the voltage (pu), angle (rad), frequency (Hz) and mean current (pu): the least spread that
# counts, so that a quiet grid does not magnify its noise.
_LEAST_SPREAD = np.array([2e-4, 3e-4, 5e-4, 3e-3])[:, None]


class Changes:
    """Each second, a PMU's change is its mean over the last `recent` seconds less an earlier mean.

    That earlier one is over as many seconds, `lag` before. The median change of all the PMUs is
    taken off, and what is left is divided by its median size.
    """

    def __init__(self, frames: Stream, recent: int, lag: int) -> None:
        names = [
            [f"{pmu}.{quantity}" for pmu in frames.targets] for quantity in ("vm", "va", "freq")
        ]
        if absent := [name for row in names for name in row if name not in frames]:
            hint = rename_hint(frames, absent[0]) or " Read a pmu's frames."
            raise SettingError("inputs.frames", f"this needs {absent[0]}.{hint}")
        self._columns = [frames.index(row) for row in names]
        self._currents = frames.find("im")
        self._shares = np.eye(len(frames.targets))[frames.owners[self._currents]]
        self._shares /= np.maximum(self._shares.sum(axis=0), 1)
        self._recent, self._waiting = recent, frames.empty()
        self._means: deque[Array] = deque(maxlen=recent + lag)
        self._first_angles = np.full(len(frames.targets), np.nan)

    def follow(self, frames: Block, times: Array) -> tuple[Array, Array]:
        """Return the relative changes, shaped (times, 4, PMUs), and their spreads in least ones."""
        frames, first = Block.join([self._waiting, frames]), 0
        relative = np.zeros((len(times), len(_LEAST_SPREAD), len(self._first_angles)))
        spreads = np.ones((*relative.shape[:2], 1))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a PMU may have sent nothing
            for row, last in enumerate(np.searchsorted(frames.delivered, times + TIME_TOLERANCE)):
                self._means.append(self._mean(frames.rows(slice(first, first := last)).usable))
                if len(self._means) == self._means.maxlen:
                    means = np.array(self._means)
                    now, then = (
                        np.nanmean(m, 0) for m in (means[-self._recent :], means[: self._recent])
                    )
                    change = now - then - np.nanmedian(now - then, axis=1, keepdims=True)
                    spread = np.nanmedian(np.abs(change), axis=1, keepdims=True) + _LEAST_SPREAD
                    relative[row], spreads[row] = change / spread, spread / _LEAST_SPREAD
        self._waiting = frames.rows(slice(first, None))
        return np.nan_to_num(relative), np.nan_to_num(spreads, nan=1.0)

    def _mean(self, values: Array) -> Array:
        """Return each PMU's mean of one second, with angles against the grid's common turn."""
        vm, va, freq = (values[:, columns] for columns in self._columns)
        if len(va):
            self._first_angles = np.where(np.isnan(self._first_angles), va[0], self._first_angles)
        turned = va - self._first_angles
        common = np.angle(np.nansum(np.exp(1j * turned), axis=1, keepdims=True))
        currents = values[:, self._currents]
        current = np.where(np.isnan(vm), np.nan, np.nan_to_num(currents) @ self._shares)
        return np.asarray(np.nanmean([vm, wrap_angle(turned - common), freq, current], axis=1))
