"""Takes the brief jumps that real PMUs make out of their angles."""

import numpy as np

from cosim.streams import Array, wrap_angle

_JUMP = 6.0  # times the usual error of the prediction
_LEAST_ERROR = 1e-7  # rad
_MEMORY, _REST = 2.0, 2.0  # s over which that error is averaged, and between two repairs of a PMU


class GlitchFilter:
    """Holds a jump in an angle back for `longest` seconds, so one that returns is never seen.

    Each angle is predicted as 2 θ[k-1] - θ[k-2]. A jump that lasts is passed on late but whole.
    One that most PMUs share is a grid event, and is passed on at once.
    """

    def __init__(self, frame_rate: float, pmus: int, longest: float) -> None:
        self._longest = max(round(longest * frame_rate), 1)
        self._memory, self._rest = round(_MEMORY * frame_rate), round(_REST * frame_rate)
        self._last, self._step = np.full(pmus, np.nan), np.full(pmus, np.nan)
        self._variance, self._frames = np.zeros(pmus), np.zeros(pmus, dtype=int)
        self._held = np.zeros(pmus)  # the jump that is being held back, or 0
        self._since_jump = np.full(pmus, self._longest + self._rest)

    def repair(self, angles: Array) -> Array:
        """Return the next frames' angles, which have a row per frame and NaN for gaps."""
        return np.array([self._next(row) for row in angles])

    def _next(self, angle: Array) -> Array:
        error = wrap_angle(angle - self._last - self._step)
        limit = _JUMP * (np.sqrt(self._variance) + _LEAST_ERROR)
        known, learnt = np.isfinite(error), self._frames >= self._memory // 2
        jumped = learnt & (np.abs(error) > limit)
        event = 2 * jumped.sum() > known.sum()
        self._since_jump += 1
        if not event and jumped.any():
            begins = jumped & (self._since_jump > self._longest + self._rest)
            self._held[begins], self._since_jump[begins] = error[begins], 0
        if self._held.any():
            returned = np.abs(error) < np.abs(error - self._held)
            self._held[returned | (self._since_jump >= self._longest) | event] = 0
            # The jump may be spread over several frames, or change its size.
            moved = (self._held != 0) & (np.abs(error - self._held) > limit)
            self._held[moved] = error[moved]
            angle, error = angle - self._held, error - self._held
        self._frames += known
        square = error**2 if event else np.where(learnt, np.minimum(error**2, limit**2), error**2)
        weight = 1 / np.clip(self._frames, 1, self._memory)
        self._variance += np.where(known, weight * (square - self._variance), 0)
        self._last, self._step = angle, wrap_angle(angle - self._last)
        return angle
