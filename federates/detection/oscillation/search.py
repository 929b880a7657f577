"""Finds how many modes there are and roughly where: from a ring-down, or from ambient data."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim.streams import Array
from federates.detection.oscillation.fusion import DAMPING, FREQUENCY
from federates.detection.oscillation.signals import bridged, lower_median, smoothed, swing_power

MOST_MODES = 6
BAND = (0.2, 2.5)  # Hz. What is slower counts as drift.
MOST_DAMPING = 0.25
FIRST_DAMPING = 0.1  # where a track starts if only its frequency is known
_RESOLUTION = 0.02  # Hz
_LOUDEST = 25  # times the median power; a louder PMU would take the fit over
_LEAST_DAMPING = -0.05
_MOST_ORDER = 2 * MOST_MODES + 4

# The fit to a ring-down.
_LONGEST_GAP, _HANKEL_SPAN = 0.3, 7  # s
# An eigenvalue is signal if it is so many times the ambient power: per lag, and in all.
_SIGNAL_PER_LAG, _LEAST_SIGNAL = 0.15, 4
_DYNAMIC_RANGE = 1e-6  # of the eigenvalues
_TRIAL_GROUPS, _FEW_PMUS = 8, 4
_INLIER_LIMITS = (4, 10)  # times the median residual, in each round
# A pole is spurious within so many summed half-power widths of a stronger one. It is suspect if it
# is so much broader than that one, or if the median PMU has so small a share of its mean power.
_OVERLAP, _SUSPECT_OVERLAP, _BROADER, _LOCAL_SHARE = 0.25, 0.6, 1.7, 0.1

# A ring-down with nothing before it.
_OPENING_FAULT = 0.8  # s that are skipped, since a fault may be in them
_OPENING_DECAY = 3  # the power of its first third over that of its last
_OPENING_MISFIT = 0.01  # the share of the power that a free response may leave
_OPENING_DRIFT = 4  # the degree of its polynomial

# The search in ambient data.
_WELCH_SEGMENT = 20.0  # s
_MOST_MISSING = 0.1
_FLOOR_WIDTH = 1.5  # Hz over which the spectrum's running median is taken
_LEAST_PEAK = 0.5  # the logarithm of a peak over that median, beyond two standard deviations
_PRINCIPAL_COMPONENTS = 4
_LONGEST_PAST, _PAST_IN_ALL = 3, 4.8  # s of each component, and of all together
_LEAST_CORRELATION = 2.3  # times √(regressors / samples); white noise alone gives up to 2


def as_modes(roots: Array, rate: float) -> Array:
    """Return a row of frequency (Hz) and damping ratio for each pole of a sampled signal."""
    values = np.log(np.where(roots == 0, 1e-300, roots).astype(complex)) * rate
    return np.column_stack([values.imag / (2 * np.pi), -values.real / (abs(values) + 1e-300)])


def strongest(roots: Array, energy: Array, rate: float) -> Array:
    """Return the strongest of the poles that can be electromechanical modes, by frequency."""
    kept: list[Array] = []
    for mode in as_modes(roots, rate)[np.argsort(-energy)]:
        frequency, damping = mode
        plausible = BAND[0] < frequency < BAND[1] and _LEAST_DAMPING < damping < MOST_DAMPING
        if plausible and all(abs(frequency - other[FREQUENCY]) > _RESOLUTION for other in kept):
            kept.append(mode)
    return np.array(sorted(kept[:MOST_MODES], key=lambda mode: mode[FREQUENCY])).reshape(-1, 2)


def fit_exponentials(roots: Array, samples: Array) -> tuple[Array, Array]:
    """Fit each column with these poles and a line. Return each pole's power, and the residual's."""
    steps = np.arange(len(samples))[:, None]
    # Counting a growing term from its end keeps it from overflowing.
    waves = roots.astype(complex) ** (steps - (len(samples) - 1) * (np.abs(roots) > 1))
    waves /= np.linalg.norm(waves, axis=0)
    basis = np.hstack([waves, np.ones_like(steps), steps / len(samples)])
    weights = np.linalg.lstsq(basis, samples, rcond=1e-9)[0]
    residual = np.mean(np.abs(samples - basis @ weights) ** 2, axis=0)
    return np.abs(weights[:-2]) ** 2 / len(samples), residual


def ring_down_modes(samples: Array, rate: float, ambient: float) -> Array:
    """Return the modes that stand above the `ambient` power, by ESPRIT across the PMUs.

    The leading eigenvectors U of the Hankel matrices' covariance obey U[1:] = U[:-1] A, and the
    poles are the eigenvalues of A. The fit is tried on several groups of PMUs and judged by its
    median residual. It is then repeated on the PMUs that it explains, so that a forged minority
    brings in no modes.
    """
    samples = smoothed(bridged(samples, round(_LONGEST_GAP * rate)))
    whole = np.isfinite(samples).all(axis=0)
    if not whole.any():
        # The PMUs share a gap, so only what came before it is of use.
        length = int(np.isnan(samples).argmax(axis=0).max())
        return (
            ring_down_modes(samples[:length], rate, ambient) if length > 2 * rate else _no_modes()
        )
    samples = samples[:, whole] - samples[:, whole].mean(axis=0)
    power = samples.var(axis=0)
    samples = samples[:, power <= _LOUDEST * lower_median(power)]
    count, lags = samples.shape[1], min(3 * len(samples) // 4, round(_HANKEL_SPAN * rate))
    # Drift is given two directions of its own, so it cannot pass for a strong mode.
    line = np.linalg.qr(np.vander(np.arange(lags), 2)).Q
    hankel = sliding_window_view(samples.T, lags, axis=1)
    hankel = hankel - hankel @ line @ line.T
    grams = hankel.transpose(0, 2, 1) @ hankel / hankel.shape[1]

    def fit(group: Array) -> tuple[Array, Array, Array]:
        powers, directions = np.linalg.eigh(grams[group].mean(axis=0))
        noise = max(_SIGNAL_PER_LAG * lags, _LEAST_SIGNAL) * ambient
        order = int(np.sum(powers > max(noise, _DYNAMIC_RANGE * powers[-1])))
        order = min(order, _MOST_ORDER, lags - 5)
        space = np.hstack([line, directions[:, lags - order :]])
        # The line's own double pole at 1 is left out.
        roots = np.linalg.eigvals(np.linalg.lstsq(space[:-1], space[1:])[0][2:, 2:])
        return roots, *fit_exponentials(roots, samples)

    everyone = np.arange(count)
    draws = np.random.default_rng(0)
    quarter = math.ceil(count / 4)
    groups = [everyone, *(draws.permutation(count)[:quarter] for _ in range(_TRIAL_GROUPS))]
    groups = [everyone, *everyone[:, None]] if count <= _FEW_PMUS else groups
    roots, power, residual = min(map(fit, groups), key=lambda trial: float(lower_median(trial[-1])))
    for limit in _INLIER_LIMITS:
        typical = max(float(lower_median(residual)), ambient / 4)
        inliers = np.flatnonzero(residual <= limit * typical)
        roots, power, residual = fit(inliers)
    power = power[:, inliers]
    real = ~_spurious(as_modes(roots, rate), power)
    return strongest(roots[real], power[real].mean(axis=1), rate)


def _spurious(modes: Array, power: Array) -> Array:
    """Mark each pole that overlaps a stronger one, and is much broader or seen by few PMUs.

    A masquerade or the grid's non-linearity makes such a pole. Were it kept, it would explain the
    masquerade as a second mode.
    """
    (frequency, damping), typical = modes.T, lower_median(power, axis=1)
    width = np.abs(frequency * damping)
    apart = np.abs(frequency[:, None] - frequency) / (width[:, None] + width + 1e-9)
    local = typical < _LOCAL_SHARE * power.mean(axis=1)
    suspect = (width[:, None] > _BROADER * width) | local[:, None]
    stronger = (typical[:, None] < typical) & (damping < MOST_DAMPING)
    overlapping = apart < np.where(suspect, _SUSPECT_OVERLAP, _OVERLAP)
    return np.asarray((overlapping & stronger).any(axis=1))


def ambient_modes(samples: Array, rate: float) -> Array:
    """Return the frequencies at which a subspace fit and the PMUs' median Welch spectrum agree.

    The spectrum cannot part close modes, but a forged minority cannot put a peak into it.
    """
    from scipy.signal import detrend

    samples = _complete(samples)
    length = round(_WELCH_SEGMENT * rate)
    if not samples.size or len(samples) < 2 * length:
        return _no_modes()
    frequency, excess = _prominence(samples, rate, length)
    deviation = np.sqrt(length / (2 * len(samples) - length))  # of `excess`
    roots = _canonical_variate_poles(detrend(samples, axis=0), rate)
    heights = np.interp(np.angle(roots) * rate / (2 * np.pi), frequency, excess)
    peaks = heights > _LEAST_PEAK + 2 * deviation
    found = strongest(roots[peaks], heights[peaks], rate)
    found[:, DAMPING] = FIRST_DAMPING
    return found


def still_visible(samples: Array, rate: float, frequencies: Array) -> Array:
    """Return whether the spectrum has a peak near each frequency, or is too short to tell."""
    samples, length = _complete(samples), round(_WELCH_SEGMENT / 2 * rate)
    if not samples.size or len(samples) < length:
        return np.ones(len(frequencies), dtype=bool)
    frequency, excess = _prominence(samples, rate, length)
    near = np.abs(frequencies[:, None] - frequency) < frequency[1]
    return np.asarray((near & (excess > _LEAST_PEAK)).any(axis=1))


def opening_ring_down(samples: Array, rate: float) -> Array | None:
    """If the samples are a ring-down from their very start, return each PMU's power beside it.

    Ambient swings also die away now and then, but no free response fits them closely.
    """
    samples = bridged(samples, round(rate))[round(_OPENING_FAULT * rate) :]
    whole = np.isfinite(samples).all(axis=0)
    if not whole.any():
        return None
    samples, third = samples[:, whole], len(samples) // 3
    first, last = (swing_power(part, rate) for part in (samples[:third], samples[-third:]))
    if lower_median(first / last) < _OPENING_DECAY:
        return None
    power = swing_power(samples, rate)
    modes = ring_down_modes(samples, rate, _OPENING_MISFIT * float(lower_median(power)))
    time = np.arange(len(samples))[:, None] / rate
    waves = np.exp(2 * np.pi * modes[:, FREQUENCY] * (1j - modes[:, DAMPING]) * time)
    drift = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(time)), _OPENING_DRIFT)
    basis = np.hstack([waves.real, waves.imag, drift])
    misfit = swing_power(smoothed(samples - basis @ np.linalg.lstsq(basis, samples)[0]), rate)
    if lower_median(misfit / power) > _OPENING_MISFIT:
        return None
    ambient = np.full(np.shape(whole), np.median(misfit))
    ambient[whole] = misfit
    return ambient


def _complete(samples: Array) -> Array:
    """Return the PMUs that lack few samples, with their gaps bridged."""
    samples = bridged(samples, len(samples))
    samples = samples[:, np.isnan(samples).mean(axis=0) < _MOST_MISSING]
    return samples[np.isfinite(samples).all(axis=1)]


def _prominence(samples: Array, rate: float, length: int) -> tuple[Array, Array]:
    """Return frequencies, and the log of the PMUs' median spectrum over its running median."""
    from scipy.ndimage import median_filter
    from scipy.signal import welch

    frequency, spectra = welch(samples, rate, nperseg=length, axis=0)
    level = np.log(lower_median(spectra, axis=1) + 1e-30)
    floor = median_filter(level, round(_FLOOR_WIDTH / frequency[1]), mode="nearest")
    return frequency, level - floor


def _canonical_variate_poles(samples: Array, rate: float) -> Array:
    """Return the poles of what the past tells of the future, by canonical variate analysis."""
    signals = np.linalg.svd(samples, full_matrices=False).U[:, :_PRINCIPAL_COMPONENTS]
    count = signals.shape[1]
    lags = round(rate * min(_LONGEST_PAST, _PAST_IN_ALL / count))
    hankel = sliding_window_view(signals, 2 * lags, axis=0).transpose(0, 2, 1)
    past, future = (
        np.linalg.qr(half.reshape(len(half), -1)) for half in np.split(hankel, 2, axis=1)
    )
    directions, correlations, _ = np.linalg.svd(future.Q.T @ past.Q)
    order = np.sum(correlations > _LEAST_CORRELATION * np.sqrt(lags * count / len(hankel)))
    space = future.R.T @ directions[:, : min(order, _MOST_ORDER)]
    return np.asarray(np.linalg.eigvals(np.linalg.lstsq(space[:-count], space[count:])[0]))


def _no_modes() -> Array:
    return np.empty((0, 2))
