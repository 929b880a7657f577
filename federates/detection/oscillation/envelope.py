"""Least-squares fits of one oscillation at all PMUs: its envelope, its pole and its purity."""

import math

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation.signals import LEAST_POWER, known_mean, lower_median

# The least spacing of the knots in seconds and in cycles: the envelope's, and the drift's.
_ENVELOPE_KNOTS, _DRIFT_KNOTS = (3.0, 2.0), (2.0, 1.5)
_RIDGE = 1e-6
_MOST_MISSING = 0.3
_ITERATIONS = 4
_FASTEST_CHANGE = 1.0  # 1/s, of the envelope
_LINE_BINS = 3  # to either side of a line, from which its background is taken


def demodulate(samples: Array, rate: float, frequency: float) -> tuple[Array, Array]:
    """Return the oscillation near this frequency in each column, and its amplitude at each time.

        y(t) = Re c(t) exp(j2πft) + d(t)

    The envelope c and the drift d are splines, so the oscillation may grow, fade and wander in
    frequency. Unlike a notch filter, this has no delay and skips gaps.
    """
    time = np.arange(len(samples)) / rate
    slow, drift = (
        _splines(time, max(seconds, cycles / frequency))
        for seconds, cycles in (_ENVELOPE_KNOTS, _DRIFT_KNOTS)
    )
    carrier = np.exp(2j * np.pi * frequency * time)[:, None]
    basis = np.hstack([slow * carrier.real, -slow * carrier.imag, drift])
    weights, count = _solve(basis, samples - known_mean(samples)), slow.shape[1]
    envelope = slow @ (weights[:count] + 1j * weights[count : 2 * count])
    return (envelope * carrier).real, np.abs(envelope)


def fit_pole(samples: Array, rate: float, frequency: float) -> tuple[complex, float, Array]:
    """Return the pole λ (1/s) near this frequency, its standard error, and the last amplitudes.

        y(t) = Re (c + c' t) exp(λt) + d(t),    λ ← λ + c' / c

    Each Gauss-Newton step is the median of the PMUs' steps, so a forged minority cannot steer it.
    """
    time = (np.arange(len(samples)) - (len(samples) - 1) / 2) / rate
    drift = _splines(time - time[0], max(_DRIFT_KNOTS[0], _DRIFT_KNOTS[1] / frequency))
    complete = np.isnan(samples).mean(axis=0) <= _MOST_MISSING
    amplitudes, pole = np.full(len(complete), np.nan), 2j * math.pi * frequency
    if not complete.any():
        return pole, math.inf, amplitudes
    samples = samples[:, complete] - known_mean(samples[:, complete])
    for _ in range(_ITERATIONS):
        wave = np.exp(pole * time)
        energy = np.abs(wave) ** 2
        centred = time - np.average(time, weights=energy)
        waves = np.column_stack([wave, wave * centred])
        basis = np.hstack([waves.real, -waves.imag, drift])
        weights = _solve(basis, samples)
        phasor, slope = weights[:2] + 1j * weights[2:4]
        steps = slope * phasor.conj() / (np.abs(phasor) ** 2 + LEAST_POWER)
        most = 2 / (time[-1] - time[0])  # beyond this the linearisation fails
        growth, turn = np.clip(np.median([steps.real, steps.imag], axis=1), -most, most)
        pole = complex(
            np.clip(pole.real + growth, -_FASTEST_CHANGE, _FASTEST_CHANGE), pole.imag + turn
        )
    amplitudes[complete] = np.abs(phasor * wave[-1])
    residual = np.nan_to_num(samples - basis @ weights)
    background = _background(residual, rate, frequency)
    information = np.abs(phasor) ** 2 * np.sum(energy * centred**2) / (2 * background)
    return pole, float(lower_median(information) + LEAST_POWER) ** -0.5, amplitudes


def strongest_line(samples: Array, rate: float, band: tuple[float, float]) -> tuple[float, float]:
    """Return the frequency of the purest steady sinusoid, and its power over its background's.

    This is a harmonic F-test at the median PMU. A mode that noise drives is broad, and fails it.
    """
    changes = np.diff(samples[:, np.isnan(samples).mean(axis=0) <= _MOST_MISSING], axis=0)
    if not changes.size:
        return band[0], 0.0
    changes, padding = np.nan_to_num(changes - known_mean(changes)), 16
    frequency = np.fft.rfftfreq(padding * len(changes), 1 / rate)
    inside = np.flatnonzero((frequency > band[0]) & (frequency < band[1]))
    power = np.abs(np.fft.rfft(changes, padding * len(changes), axis=0)[inside]) ** 2
    shares = lower_median(power / (power.mean(axis=0) + LEAST_POWER), axis=1)
    line = float(frequency[inside[shares.argmax()]])
    time = np.arange(len(changes)) / rate
    carrier = np.exp(2j * np.pi * line * time)
    waves = np.column_stack([carrier, carrier * (time - time.mean())])
    basis = np.hstack([waves.real, waves.imag])
    background = _background(changes - basis @ _solve(basis, changes), rate, line)
    return line, float(lower_median(power[shares.argmax()] / len(changes) / background))


def _background(residual: Array, rate: float, frequency: float) -> Array:
    """Return the variance of the white noise that is as strong as each column near a frequency."""
    taper = np.hanning(len(residual) + 2)[1:-1, None]
    power = np.abs(np.fft.rfft(residual * taper, axis=0)) ** 2 / np.sum(taper**2)
    gaps = np.abs(np.fft.rfftfreq(len(residual), 1 / rate) - frequency)
    return np.asarray(power[gaps <= _LINE_BINS * rate / len(residual)].mean(axis=0) + LEAST_POWER)


def _splines(time: Array, spacing: float) -> Array:
    """Return quadratic B-splines with evenly spaced knots, a column each, for times from zero."""
    pieces = max(round(time[-1] / spacing), 1)
    distance = np.abs(time[:, None] / time[-1] * pieces - np.arange(-0.5, pieces + 1))
    flank = np.maximum(1.5 - distance, 0) ** 2 / 2
    return np.asarray(np.where(distance < 0.5, 0.75 - distance**2, flank))


def _solve(basis: Array, samples: Array) -> Array:
    """Return the least-squares weights for each column, leaving out its gaps."""
    known, filled = np.isfinite(samples), np.nan_to_num(samples)
    gram, projected = basis.T @ basis, basis.T @ filled
    gram += _RIDGE * np.diag(np.diag(gram))
    weights = np.linalg.solve(gram, projected)
    for column in np.flatnonzero(~known.all(axis=0)):
        absent = basis[~known[:, column]]
        # A little of the absent rows stays, which draws the fit to zero inside a long gap.
        weights[:, column] = np.linalg.solve(gram - 0.999 * absent.T @ absent, projected[:, column])
    return np.asarray(weights)
