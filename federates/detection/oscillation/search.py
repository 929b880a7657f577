"""Finds how many modes there are and roughly where: from a ring-down, or from ambient data."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim.streams import Array
from federates.detection.oscillation.signals import bridged, lower_median, smoothed

MOST_MODES = 6
BAND = (0.2, 2.5)  # Hz. What is slower counts as drift.
MOST_DAMPING = 0.25
FIRST_DAMPING = 0.1  # where a track starts if only its frequency is known
_RESOLUTION = 0.02  # Hz
_LOUDEST = 25  # times the median power; a louder PMU would take the fit over
_SEGMENT = 20.0  # s


def as_modes(roots: Array, rate: float) -> Array:
    """Return a row of frequency (Hz) and damping ratio for each pole of a sampled signal."""
    values = np.log(np.where(roots == 0, 1e-300, roots).astype(complex)) * rate
    return np.column_stack([values.imag / (2 * np.pi), -values.real / (abs(values) + 1e-300)])


def strongest(roots: Array, energy: Array, rate: float) -> Array:
    """Return the strongest of the poles that can be electromechanical modes, by frequency."""
    kept: list[Array] = []
    for mode in as_modes(roots, rate)[np.argsort(-energy)]:
        plausible = BAND[0] < mode[0] < BAND[1] and -0.05 < mode[1] < MOST_DAMPING
        if plausible and all(abs(mode[0] - other[0]) > _RESOLUTION for other in kept):
            kept.append(mode)
    return np.array(sorted(kept[:MOST_MODES], key=lambda mode: mode[0])).reshape(-1, 2)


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
    """Return the modes that stand above the `ambient` power, by a subspace fit across the PMUs.

    The fit is tried on several groups of PMUs and judged by its median residual. It is then
    repeated on the PMUs that it explains, so that a forged minority brings in no modes.
    """
    samples = smoothed(bridged(samples, round(0.3 * rate)))
    whole = np.isfinite(samples).all(axis=0)
    if not whole.any():
        # The PMUs share a gap, so only what came before it is of use.
        length = int(np.isnan(samples).argmax(axis=0).max())
        return ring_down_modes(samples[:length], rate, ambient) if length > 2 * rate else _none()
    samples = samples[:, whole] - samples[:, whole].mean(axis=0)
    power = samples.var(axis=0)
    samples = samples[:, power <= _LOUDEST * lower_median(power)]
    count, lags = samples.shape[1], min(3 * len(samples) // 4, round(7 * rate))
    # Drift is given two directions of its own, so it cannot pass for a strong mode.
    line = np.linalg.qr(np.vander(np.arange(lags), 2)).Q
    pages = sliding_window_view(samples.T, lags, axis=1)
    pages = pages - pages @ line @ line.T
    grams = pages.transpose(0, 2, 1) @ pages / pages.shape[1]

    def fit(group: Array) -> tuple[Array, Array, Array]:
        powers, directions = np.linalg.eigh(grams[group].mean(axis=0))
        order = int(np.sum(powers > max(max(0.15 * lags, 4) * ambient, 1e-6 * powers[-1])))
        order = min(order, 2 * MOST_MODES + 4, lags - 5)
        space = np.hstack([line, directions[:, lags - order :]])
        # The line's own double pole at 1 is left out.
        roots = np.linalg.eigvals(np.linalg.lstsq(space[:-1], space[1:])[0][2:, 2:])
        return roots, *fit_exponentials(roots, samples)

    everyone = np.arange(count)
    draws = np.random.default_rng(0)
    groups = [everyone, *(draws.permutation(count)[: -(-count // 4)] for _ in range(8))]
    groups = [everyone, *everyone[:, None]] if count <= 4 else groups
    best = min(map(fit, groups), key=lambda trial: float(lower_median(trial[2])))
    for limit in (4, 10):
        honest = np.flatnonzero(best[2] <= limit * max(float(lower_median(best[2])), ambient / 4))
        best = fit(honest)
    roots, power = best[0], best[1][:, honest]
    real = ~_shadows(as_modes(roots, rate), power)
    return strongest(roots[real], power[real].mean(axis=1), rate)


def _shadows(modes: Array, power: Array) -> Array:
    """Mark each pole that overlaps a stronger one, and is much broader or seen by few PMUs.

    A masquerade or the grid's non-linearity makes such a pole. Were it kept, it would explain the
    masquerade as a second mode.
    """
    (frequency, damping), typical = modes.T, lower_median(power, axis=1)
    width = np.abs(frequency * damping)
    apart = np.abs(frequency[:, None] - frequency) / (width[:, None] + width + 1e-9)
    suspect = (width[:, None] > 1.7 * width) | (typical < 0.1 * power.mean(axis=1))[:, None]
    stronger = (typical[:, None] < typical) & (damping < MOST_DAMPING)
    return np.asarray(((apart < np.where(suspect, 0.6, 0.25)) & stronger).any(axis=1))


def ambient_modes(samples: Array, rate: float) -> Array:
    """Return the frequencies at which a subspace fit and the PMUs' median Welch spectrum agree.

    The spectrum cannot part close modes, but a forged minority cannot put a peak into it.
    """
    from scipy.ndimage import median_filter
    from scipy.signal import detrend, welch

    samples = bridged(samples, len(samples))
    samples = samples[:, np.isnan(samples).mean(axis=0) < 0.1]
    samples = samples[np.isfinite(samples).all(axis=1)]
    length = round(_SEGMENT * rate)
    if not samples.size or len(samples) < 2 * length:
        return _none()
    frequency, spectra = welch(samples, rate, nperseg=length, axis=0)
    level = np.log(lower_median(spectra, axis=1) + 1e-30)
    chance = np.sqrt(length / (2 * len(samples) - length))  # the deviation of `level`
    excess = level - median_filter(level, round(1.5 / frequency[1]), mode="nearest")
    roots = _predictable(detrend(samples, axis=0), rate)
    heights = np.interp(np.angle(roots) * rate / (2 * np.pi), frequency, excess)
    peaks = heights > 0.5 + 2 * chance
    found = strongest(roots[peaks], heights[peaks], rate)
    found[:, 1] = FIRST_DAMPING
    return found


def _predictable(samples: Array, rate: float) -> Array:
    """Return the poles of what the past tells of the future, by canonical variate analysis."""
    signals = np.linalg.svd(samples, full_matrices=False).U[:, :4]
    count = signals.shape[1]
    lags = round(rate * min(3, 4.8 / count))
    pages = sliding_window_view(signals, 2 * lags, axis=0).transpose(0, 2, 1)
    past, future = (
        np.linalg.qr(half.reshape(len(half), -1)) for half in np.split(pages, 2, axis=1)
    )
    directions, correlations, _ = np.linalg.svd(future.Q.T @ past.Q)
    # White noise alone gives correlations up to twice this root.
    order = np.sum(correlations > 2.3 * np.sqrt(lags * count / len(pages)))
    space = future.R.T @ directions[:, : min(order, 2 * MOST_MODES + 4)]
    return np.asarray(np.linalg.eigvals(np.linalg.lstsq(space[:-count], space[count:])[0]))


def _none() -> Array:
    return np.empty((0, 2))
