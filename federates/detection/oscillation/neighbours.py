"""Predicts a PMU from the others: to test it, and to stand in for it while it is not trusted."""

from functools import cache

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation.signals import LEAST_POWER, known_mean, swing_power

_MOST_NEIGHBOURS = 8
_LEAST_SAMPLES, _SAMPLES_PER_NEIGHBOUR = 15, 8  # for a regression
_LEAST_OVERLAP = 0.7  # the share of a PMU's samples that a neighbour must have too
_RIDGE = 1e-9
_RESIDUAL_LIMIT = 6.0  # times the variance that the regression leads one to expect
_AMPLITUDE_TOLERANCE = 0.01
_LEAST_COHERENCE = 0.7
_COHERENCE_BAND = (0.4, 1.4)  # Hz
_COHERENCE_SNR = 10  # noise alone is incoherent, so only swings this far above it are judged
_TIME_BANDWIDTH, _TAPERS = 2.5, 4


def predict(
    samples: Array, pmu: int, others: Array, newest: int, allowance: Array | None = None
) -> tuple[Array, Array] | None:
    """Regress a PMU on the present and last samples of the others that resemble it most.

        y[k] = c + Σ (aᵢ yᵢ[k] + bᵢ yᵢ[k-1]),    with error variance s² (1 + xᵀ (XᵀX)⁻¹ x)

    The fit leaves out the `newest` samples. Return the prediction of every sample and the variance
    of its error, or None if there is too little to learn from. An `allowance` is further
    variance in each PMU's newest samples, which reaches the error through the coefficients.
    """
    past, own = samples[:-newest], samples[:-newest, pmu]
    known = np.isfinite(own)
    if known.sum() < _LEAST_SAMPLES:
        return None
    overlap = np.isfinite(past[known][:, others]).mean(axis=0)
    others = others[(others != pmu) & (overlap > _LEAST_OVERLAP)]
    centred = np.nan_to_num(past[known] - known_mean(past[known]))
    correlation = np.abs(centred[:, pmu] @ centred[:, others])
    correlation /= np.linalg.norm(centred[:, others], axis=0) + LEAST_POWER
    count = min(_MOST_NEIGHBOURS, known.sum() // _SAMPLES_PER_NEIGHBOUR)
    others = others[np.argsort(-correlation)[:count]]
    chosen = samples[:, others] - known_mean(samples[:-newest, others])
    earlier = np.vstack([chosen[:1], chosen[:-1]])
    design = np.hstack([chosen, earlier, np.ones((len(samples), 1))])
    rows = np.flatnonzero(known & np.isfinite(design[:-newest]).all(axis=1))
    if not chosen.size or len(rows) < 2 * design.shape[1]:
        return None
    gram = design[rows].T @ design[rows]
    inverse = np.linalg.inv(gram + np.diag(_RIDGE * np.diag(gram) + LEAST_POWER))
    coefficients = inverse @ (design[rows].T @ own[rows])
    prediction = design @ coefficients
    variance = np.sum((own[rows] - prediction[rows]) ** 2) / (len(rows) - design.shape[1])
    # The leverage makes allowance for swings unlike those that the fit has seen.
    variances = (variance + LEAST_POWER) * (1 + np.sum(design @ inverse * design, axis=1))
    if allowance is not None:
        gains = np.sum(coefficients[:-1].reshape(2, -1) ** 2, axis=0)
        variances[-newest:] += allowance[:, pmu] + allowance[:, others] @ gains
    return prediction, variances


def residual_test(
    samples: Array,
    candidates: Array,
    newest: int,
    rate: float,
    allowance: Array | None = None,
    leniency: float = 1.0,
) -> Array:
    """Score the newest samples of each candidate against the others'. Above 1 is a failure.

    A forged PMU spoils its neighbours' predictions too, so the worst is removed and the rest are
    tested again, for as long as a majority remains.
    """
    scores, kept = np.zeros(samples.shape[1]), np.flatnonzero(candidates)
    while len(kept) > 2:
        scores[kept] = [
            _score(samples, pmu, kept, newest, rate, allowance) / leniency for pmu in kept.tolist()
        ]
        worst = kept[scores[kept].argmax()]
        if scores[worst] <= 1 or 2 * (len(kept) - 1) <= candidates.sum():
            break
        kept = kept[kept != worst]
    scores[kept] = np.minimum(scores[kept], 1)
    return scores


def coherence(first: Array, second: Array, rate: float) -> float:
    """Return the coherence |Sxy|² / (Sxx Syy) over the inter-area band, averaged by power.

    It takes four Slepian tapers: the coherence of a single pair of spectra is always one.
    """
    pair = np.array([first, second])
    pair = np.nan_to_num(pair - known_mean(pair, axis=1)[:, None])
    frequency = np.fft.rfftfreq(len(first), 1 / rate)
    band = (frequency >= _COHERENCE_BAND[0]) & (frequency <= _COHERENCE_BAND[1])
    one, other = np.fft.rfft(pair[:, None] * _tapers(len(first)))[..., band]
    shared = np.abs(np.sum(one * other.conj(), axis=0)) ** 2
    explained = shared / (np.sum(np.abs(other) ** 2, axis=0) + 1e-300)
    return float(explained.sum() / (np.sum(np.abs(one) ** 2) + 1e-300))


def _score(
    samples: Array, pmu: int, others: Array, newest: int, rate: float, allowance: Array | None
) -> float:
    fitted = predict(samples, pmu, others, newest, allowance)
    if fitted is None:
        return 0.0
    own, (prediction, variance) = samples[-newest:, pmu], (part[-newest:] for part in fitted)
    error = own - prediction
    power = float(swing_power(prediction[:, None], rate)[0])
    allowed = variance + _AMPLITUDE_TOLERANCE**2 * power
    score = float(known_mean((error - known_mean(error)) ** 2 / allowed)) / _RESIDUAL_LIMIT
    if np.isfinite(error).all() and power > _COHERENCE_SNR * allowed.mean():
        score = max(score, (1 - coherence(own, prediction, rate)) / (1 - _LEAST_COHERENCE))
    return score


@cache
def _tapers(length: int) -> Array:
    from scipy.signal.windows import dpss

    return np.asarray(dpss(length, _TIME_BANDWIDTH, _TAPERS))
