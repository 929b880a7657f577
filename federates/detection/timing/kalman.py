"""A Kalman filter on a free-running oscillator, and a search of its innovations for attacks."""

import math
from collections.abc import Sequence

import numpy as np

from cosim.streams import Array
from federates.detection.timing.signals import Signals
from federates.timing.strategies import Strategy, share_of_goal

_SETTLING = 400  # updates, after which the gain is taken as steady
_TAIL = 30.0  # s of a signature after its attack has ended, in which the filter catches up
SHAPES: list[tuple[Strategy, float]] = [
    (strategy, duration)
    for strategy in ("rectangular", "triangular")
    for duration in (100.0, 200.0, 400.0)
]


class ClockFilter:
    """Whitens what the servo measures and, given `phase_noise`, the phase changes too.

    With the servo's own steering taken out, the error follows the oscillator's time and the phase
    change its mean frequency. A shifted reference shows in the first alone. The state is that time,
    the frequency, and its mean over the last update, in units of one update's drift noise. A gap
    in a clock's data starts its filter afresh.
    """

    def __init__(
        self,
        columns: int,
        interval: float,
        drift_noise: float,
        jitter: float,
        phase_noise: float | None = None,
    ) -> None:
        self._interval, self._unit = interval, drift_noise * interval**1.5
        # With no jitter at all the filter would ring at half the update rate.
        noises = [max(jitter / self._unit, 0.25)]
        if phase_noise is not None:
            noises.append(phase_noise * math.sqrt(interval) / self._unit)
        self.inputs = len(noises)
        self._gains, self._whiteners = _gain_schedule(np.array(noises))
        self._state = np.zeros((3, columns))
        self._age = np.zeros(columns, dtype=np.intp)

    def innovations(self, signals: Signals) -> Array:
        """Return standard normal values shaped (rows, inputs, columns), and NaN in gaps."""
        steered = signals.steered / self._unit
        observed = np.empty((len(steered), self.inputs, steered.shape[1]))
        observed[:, 0] = signals.error / self._unit
        if self.inputs == 2:
            observed[:, 1] = signals.lag / self._unit + steered
        gaps = np.isnan(observed.sum(axis=1) + steered)
        for row, broken in enumerate(gaps.any(axis=1).tolist()):
            time, frequency, _ = self._state
            self._state = np.array([time + frequency - steered[row], frequency, frequency])
            surprise = observed[row] - self._state[: 2 * self.inputs : 2]
            if not broken and self._age.min() == _SETTLING:
                self._state += self._gains[-1] @ surprise
                observed[row] = self._whiteners[-1] @ surprise
                continue
            self._state += np.einsum("csi,ic->sc", self._gains[self._age], surprise)
            self._age = np.minimum(self._age + 1, _SETTLING)
            whitened = np.einsum("cji,ic->jc", self._whiteners[self._age - 1], surprise)
            self._restart(gaps[row] | np.isnan(time), observed[row, 0])
            observed[row] = np.where(gaps[row], np.nan, whitened)
        return observed

    def signature(self, shift: Array) -> Array:
        """Return the innovations, at unit length, that a shift of the reference leaves."""
        state, rows = np.zeros(3), []
        for value in shift:
            state = _TRANSITION @ state
            surprise = np.array([value, 0.0])[: self.inputs] - state[: 2 * self.inputs : 2]
            state = state + self._gains[-1] @ surprise
            rows.append(self._whiteners[-1] @ surprise)
        return np.asarray(np.array(rows) / np.linalg.norm(rows))

    def signatures(self) -> list[Array]:
        """Return the signature of each strategy and duration."""
        return [
            self.signature(share_of_goal(strategy, self.elapsed(duration + _TAIL) / duration))
            for strategy, duration in SHAPES
        ]

    def elapsed(self, span: float) -> Array:
        """Return the times of the updates in `span` seconds."""
        return np.arange(1, math.ceil(span / self._interval) + 1) * self._interval

    def _restart(self, which: Array, error: Array) -> None:
        self._state[0, which], self._state[1:, which], self._age[which] = error[which], 0, 0


_TRANSITION = np.array([[1.0, 1, 0], [0, 1, 0], [0, 1, 0]])


def _gain_schedule(noises: Array) -> tuple[Array, Array]:
    """Return the gain and the whitening matrix at each age, from an unknown frequency on."""
    observe, kick = np.eye(3)[: 2 * len(noises) : 2], np.array([0.5, 1, 0.5])
    covariance = np.diag([noises[0] ** 2, 1e10 * max(noises[0], 1) ** 2, 0])
    gains, whiteners = [], []
    for _ in range(_SETTLING + 1):
        covariance = _TRANSITION @ covariance @ _TRANSITION.T + np.outer(kick, kick)
        expected = observe @ covariance @ observe.T + np.diag(noises**2)
        whiteners.append(np.linalg.inv(np.linalg.cholesky(expected)))
        gains.append(gain := covariance @ observe.T @ whiteners[-1].T @ whiteners[-1])
        kept = np.eye(3) - gain @ observe
        covariance = kept @ covariance @ kept.T + (gain * noises**2) @ gain.T
    return np.array(gains), np.array(whiteners)


class SignatureSearch:
    """The generalised likelihood ratio test for attacks of known shape, and any size and onset."""

    def __init__(self, signatures: Sequence[Array], columns: int) -> None:
        length, inputs = max(map(len, signatures)), signatures[0].shape[1]
        self._bank = np.array([np.pad(s, ((length - len(s), 0), (0, 0))) for s in signatures])
        self._history = np.zeros((length - 1, inputs, columns))

    def extend(self, innovations: Array) -> Array:
        """Return the best match, in standard deviations, of a signature that ends at each row."""
        from scipy import fft

        rows, length = len(innovations), self._bank.shape[1]
        known = np.concatenate([self._history, np.where(np.isnan(innovations), 0, innovations)])
        self._history = known[rows:]
        best = np.zeros((rows, known.shape[2]))
        if rows < 32:
            for row in range(rows):
                best[row] = np.abs(np.tensordot(self._bank, known[row : row + length])).max(axis=0)
            return best
        size = fft.next_fast_len(len(known), real=True)
        bank = fft.rfft(self._bank[:, ::-1].transpose(0, 2, 1), size)
        # A few columns at a time stay in the processor's cache.
        for first in range(0, known.shape[2], 16):
            spectra = fft.rfft(known[:, :, first : first + 16].transpose(1, 2, 0), size)
            summed = sum(bank[:, i, None] * spectrum for i, spectrum in enumerate(spectra))
            matches = fft.irfft(summed, size)[:, :, length - 1 : len(known)]
            best[:, first : first + 16] = np.abs(matches).max(axis=0).T
        return best
