"""Takes the brief jumps that real PMUs make out of their angles."""

import numpy as np

from cosim.streams import Array, wrap_angle
from federates.detection.oscillation.signals import MAD_TO_DEVIATION, bridged, lower_median

_JUMP = 5.0  # standard deviations of a step from one frame to the next
_LEAST_DEVIATION = 1e-7  # rad
_CONTEXT = 3  # s
_MEDIAN_FRAMES = 5
_RETURNED = 0.25  # the share of a jump that may be left once the angle is back


class GlitchFilter:
    """Repairs a jump in an angle that returns within `longest` seconds.

    A jump is a step far from the running median of the steps. One that has had no time to return
    is held back, and passed on with the next frames if it lasts. One that most PMUs share is a
    grid event, and is left alone.
    """

    def __init__(self, frame_rate: float, pmus: int, longest: float) -> None:
        self._longest = max(round(longest * frame_rate), 1)
        self._context = round(_CONTEXT * frame_rate)
        self._angles = np.empty((0, pmus))

    def repair(self, newest: Array) -> Array:
        """Return the next frames' angles, which have a row per frame and NaN for gaps."""
        self._angles = np.vstack([self._angles[-self._context :], newest])
        repaired, (jumps, limits) = self._angles.copy(), self._jumps()
        earliest = max(len(jumps) - len(newest) - self._longest, 0)
        for pmu in np.flatnonzero((np.abs(jumps[earliest:]) > limits).any(axis=0)):
            done = 0
            for start in np.flatnonzero(np.abs(jumps[:, pmu]) > limits[pmu]).tolist():
                if start >= done:
                    offsets = self._offsets(jumps[start:, pmu])
                    repaired[start : start + len(offsets), pmu] -= offsets
                    done = start + len(offsets) + 1
        return repaired[-len(newest) :]

    def _jumps(self) -> tuple[Array, Array]:
        """Return the jump into each frame, or 0, and the size at which one may begin a glitch."""
        from scipy.ndimage import median_filter

        steps = wrap_angle(np.diff(self._angles, axis=0, prepend=np.nan))
        filled = np.nan_to_num(bridged(steps, len(steps)))
        jumps = steps - median_filter(filled, (_MEDIAN_FRAMES, 1), mode="mirror")
        deviation = MAD_TO_DEVIATION * lower_median(np.abs(np.diff(steps, axis=0))) / np.sqrt(2)
        limits = _JUMP * (deviation + _LEAST_DEVIATION)
        event = 2 * (np.abs(jumps) > limits).sum(axis=1) > np.isfinite(jumps).sum(axis=1)
        return np.where((np.abs(jumps) > limits / 2) & ~event[:, None], jumps, 0), limits

    def _offsets(self, jumps: Array) -> Array:
        """Return how far the angle is off in each frame until it returns, or none if it stays."""
        offsets = np.cumsum(jumps[: self._longest + 1])
        back = np.abs(offsets) < _RETURNED * np.maximum.accumulate(np.abs(offsets))
        if back.any():
            return offsets[: back.argmax()]
        return offsets if len(offsets) <= self._longest else offsets[:0]
