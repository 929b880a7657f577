"""One PMU's signal as modes, drift and noise, with noise levels that are learnt from the data.

    y[k] = Σ Re a_m[k] + d[k] + (e[k] - e[k-1]) + v[k]
    a_m[k+1] = exp(λ_m T) a_m[k] + w_m[k],    λ = 2πf (j - ζ / √(1 - ζ²))

Each mode m has a complex amplitude a, driven by the ambient forcing w. The drift d is a local
linear trend, e is the noise of an angle, which differentiation turns into a difference, and v is
white. A noise level is the variance of one of these noises at one PMU.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation import kalman
from federates.detection.oscillation.fusion import Track
from federates.detection.oscillation.signals import (
    LEAST_POWER,
    known_mean,
    lower_median,
    swing_power,
)

# The state: the real and imaginary part of each mode's amplitude, and then these four.
_MODAL_STATES = slice(None, -4)
_DRIFT_STATE, _SLOPE_STATE = -4, -3
_ANGLE_NOISE_STATES = slice(-2, None)  # e[k] and e[k-1]
_OTHER_STATES = 4

# A PMU's noise levels: the forcing of each mode, four more steady ones, and three transient ones.
_DRIFT_NOISE, _SLOPE_NOISE, _ANGLE_NOISE, _WHITE_NOISE = -7, -6, -5, -4
_TRANSIENT_FORCING, _TRANSIENT_SLOPE, _TRANSIENT_WHITE = -3, -2, -1
_BACKGROUND, _STEADY_LEVELS = slice(-7, -3), slice(None, -3)
_BACKGROUND_COUNT, _TRANSIENT_COUNT = 4, 3
_SLOW_SWING_FORCING = 0

# 1/s. What the modes leave unexplained after an event (weak modes, non-linearity) dies out so fast.
_TRANSIENT_DECAY = 0.7
# How many times the median PMU's level another may have.
_MOST_STEADY, _MOST_TRANSIENT = 4.0, 10.0
# Drift, slope, angle and white noise as shares of the ambient power: at first, and on a reset.
_FIRST_BACKGROUND, _LEAST_BACKGROUND = [0.1, 0.01, 1, 1], [1e-3, 1e-4, 1e-3, 1e-3]
_FIRST_TRANSIENT = 1e-4  # of the ring-down's energy
_TYPICAL_DAMPING = 0.05
_LARGEST_STEP = 10  # the factor by which one update may change a level
# Floors under the steady levels, as a share of the largest, and under white noise, of the power.
_LEAST_LEVEL, _LEAST_WHITE = 1e-5, 1e-8
# The diffuse prior's variances, as multiples of the signal's power.
_DIFFUSE_MODE, _DIFFUSE_DRIFT, _DIFFUSE_SLOPE = 30.0, 1000.0, 1.0
REFERENCE_SECONDS = 5  # for which the filter is linearised about a free response
FIXED_POLES, NO_ATTACK_TEST = np.empty((0, 0, 0)), np.empty(0)


@dataclass(frozen=True)
class Segment:
    """Samples for the filters, with a row per PMU."""

    samples: Array
    transient: Array  # the weight of the transient noise at each time
    allowance: Array  # the variance that each sample may have beyond the noise levels
    power: Array  # of each PMU's swings

    @classmethod
    def of(
        cls, samples: Array, rate: float, age: float, allowance: Array | float = 0.0
    ) -> "Segment":
        """Take samples that have a column per PMU, and begin `age` seconds after an event."""
        power = swing_power(samples, rate)
        transient = np.exp(-_TRANSIENT_DECAY * (age + np.arange(len(samples)) / rate))
        rows = np.ascontiguousarray(samples.T)
        extra = np.array(np.broadcast_to(allowance, samples.shape).T, order="C")
        return cls(rows, transient, extra, np.maximum(power, lower_median(power)))

    def during(self, part: slice) -> "Segment":
        """Return a part of the time, which keeps the power of the whole."""
        samples, allowance = self.samples[:, part].copy(), self.allowance[:, part].copy()
        return Segment(samples, self.transient[part], allowance, self.power)

    @cached_property
    def means(self) -> Array:
        return known_mean(self.samples, axis=1)


class ModalModel:
    """The Kalman filters of all PMUs. The PMUs share the poles, and nothing else."""

    def __init__(self, rate: float, ambient: Array) -> None:
        self.step, self.modes = 1 / rate, 0
        self.levels = np.outer(ambient, _FIRST_BACKGROUND + [0] * _TRANSIENT_COUNT)

    def forget_drift(self) -> None:
        """Lower the drift's noise levels, which have stood in for modes that were not known."""
        self.levels[:, [_SLOW_SWING_FORCING, _DRIFT_NOISE, _SLOPE_NOISE]] /= 100

    def remove_slope_noise(self) -> None:
        """Let the drift wander but not accelerate, so that it does not run away over a gap."""
        self.levels[:, [_SLOPE_NOISE, _TRANSIENT_SLOPE]] = 0

    def keep_modes(self, kept: Array) -> None:
        """Drop the modes that are not marked, and keep what was learnt of the others."""
        self.levels = np.delete(self.levels, np.flatnonzero(~kept), axis=1)
        self.modes = int(kept.sum())

    def reset(self, modes: Array, ambient: Array, ring_down_energy: float) -> None:
        """Change to these modes. Each level starts high, from where it is learnt fastest.

        A mode of variance σ² needs the forcing 4πfζTσ², and the modes share the ambient power.
        """
        self.modes = len(modes)
        share = 4 * np.pi * modes[:, 0] * _TYPICAL_DAMPING * self.step / len(modes)
        background = np.maximum(self.levels[:, _BACKGROUND], np.outer(ambient, _LEAST_BACKGROUND))
        transient = np.full((len(ambient), _TRANSIENT_COUNT), ring_down_energy * _FIRST_TRANSIENT)
        self.levels = np.hstack([np.outer(ambient, share), background, transient])

    @property
    def noise(self) -> Array:
        """The diagonals of Q and R, in the form that `kalman` takes."""
        return np.asarray(np.einsum("pl,lks->pks", self.levels, _loading(self.modes), order="C"))

    @property
    def steady_levels(self) -> Array:
        """The noise levels, with the transient ones set to zero."""
        return np.asarray(self.levels * _loading(self.modes)[:, kalman.STEADY].any(axis=1))

    def diffuse_prior(self, segment: Segment, first: Array | None = None) -> tuple[Array, Array]:
        """Return states and covariances that know nothing of the amplitudes.

        From these, the filter gives the no-prior gain (HᵀR⁻¹H)⁻¹HᵀR⁻¹ one sample at a time. Given
        a guess at the `first` states, about which to linearise, there is room for sensitivities.
        """
        pmus, size = len(segment.power), 2 * self.modes + _OTHER_STATES
        states = np.zeros((pmus, size, 1 if first is None else 2 * self.modes + 2))
        states[:, _DRIFT_STATE, kalman.ESTIMATE] = segment.means
        if first is not None:
            states[:, :, kalman.ESTIMATE] = states[:, :, kalman.REFERENCE] = first
        variances = np.empty((pmus, size))
        variances[:, _MODAL_STATES] = _DIFFUSE_MODE * segment.power[:, None]
        variances[:, _DRIFT_STATE] = _DIFFUSE_DRIFT * segment.power
        variances[:, _SLOPE_STATE] = _DIFFUSE_SLOPE * segment.power
        variances[:, _ANGLE_NOISE_STATES] = self.levels[:, _ANGLE_NOISE, None]
        return states, variances[:, :, None] * np.eye(size)

    def innovations(
        self, segment: Segment, poles: Array, first: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Return the innovations, their variances, the predictions with sensitivities, and P Hᵀ."""
        prior = self.diffuse_prior(segment, first)
        predictions, variances, cross_covariances, _ = self._filter(segment, poles, *prior)
        innovations = segment.samples - predictions[..., kalman.ESTIMATE]
        return innovations, variances, predictions, cross_covariances

    def last_states(self, segment: Segment, poles: Array) -> Array:
        """Return each PMU's state at the end of the segment."""
        states, covariances = self.diffuse_prior(segment)
        self._filter(segment, poles, states, covariances)
        return states[..., kalman.ESTIMATE]

    def smooth(self, segment: Segment, poles: Array) -> tuple[Array, Array, list[Array]]:
        """Return the signals with their gaps filled, the first states, and the noises' energies."""
        innovations, variances, predictions, cross = self.innovations(segment, poles)
        corrections, adjoints, *energies = kalman.backward(
            innovations, variances, cross, self.step, segment.transient, self._per_pmu(poles)
        )
        states, covariances = self.diffuse_prior(segment)
        first = (states + covariances @ adjoints)[..., kalman.ESTIMATE]
        return predictions[..., kalman.ESTIMATE] + corrections, first, energies

    def learn_noise(
        self, segment: Segment, poles: Array, prior_samples: float, allowed: Array
    ) -> Array:
        """Take one fixed-point step towards the most likely noise levels. Return the first states.

            q ← q (found + n) / (expected + n)

        The smoother gives the energy that is found in each noise and the energy that q leads one
        to expect, and the present level counts for n = `prior_samples`. No level rises far above
        the other PMUs' unless it is under `allowed`, or an attack would be learnt as noise.
        """
        _, first, energies = self.smooth(segment, poles)
        found, expected = (
            self.levels * np.tensordot(energy, _loading(self.modes), ((1, 2), (1, 2)))
            for energy in energies
        )
        factor = (found + prior_samples) / (abs(expected) + prior_samples)
        levels = self.levels * np.clip(factor, 1 / _LARGEST_STEP, _LARGEST_STEP)
        most = np.full(levels.shape[1], _MOST_TRANSIENT)
        most[_STEADY_LEVELS] = _MOST_STEADY
        self.levels = np.minimum(levels, np.maximum(most * lower_median(levels), allowed))
        # The floors keep the filter well conditioned, and every level able to grow back.
        steady, white = self.levels[:, _STEADY_LEVELS], self.levels[:, _WHITE_NOISE]
        np.maximum(steady, _LEAST_LEVEL * steady.max(axis=1, keepdims=True), out=steady)
        np.maximum(white, LEAST_POWER + _LEAST_WHITE * segment.power, out=white)
        return first

    def fisher_step(
        self, segment: Segment, poles: Array, first: Array, prior: Track, newest: int
    ) -> Track:
        """Take one Fisher-scoring step for each PMU, on the prior and the `newest` samples.

            P = (P₀⁻¹ + Σ JᵀJ / S)⁻¹,    θ ← θ + P (Σ Jᵀν / S + P₀⁻¹ (θ₀ - θ))

        ν is an innovation, S its variance, and J the prediction's sensitivity to the poles θ.
        """
        innovations, variances, predictions, _ = self.innovations(segment, poles, first)
        innovations, variances = innovations[:, -newest:], variances[:, -newest:]
        jacobian = predictions[:, -newest:, kalman.SENSITIVITIES]
        weighted = jacobian * (np.isfinite(innovations) / variances)[..., None]
        prior_information = np.linalg.inv(prior.covariance)
        covariance = np.linalg.inv(prior_information + weighted.transpose(0, 2, 1) @ jacobian)
        gradient = np.einsum("pti,pt->pi", weighted, np.nan_to_num(innovations))
        gradient += (prior.mean - poles) @ prior_information
        return Track(poles + np.einsum("pij,pj->pi", covariance, gradient), covariance)

    def _filter(
        self, segment: Segment, poles: Array, states: Array, covariances: Array
    ) -> tuple[Array, Array, Array, Array]:
        return kalman.forward(
            segment.samples,
            self.step,
            self.noise,
            segment.transient,
            segment.allowance,
            self._per_pmu(poles),
            states,
            covariances,
            round(REFERENCE_SECONDS / self.step),
            FIXED_POLES,
            NO_ATTACK_TEST,
        )

    def _per_pmu(self, poles: Array) -> Array:
        return np.array(np.broadcast_to(poles, (len(self.levels), 2 * self.modes)), order="C")


@cache
def _loading(modes: int) -> Array:
    """Return where each noise level acts, shaped (levels, steady or transient, states + 1)."""
    modal = np.arange(2 * modes)
    drift, slope, angle_noise, _, sensor = 2 * modes + np.arange(_OTHER_STATES + 1)
    loading = np.zeros((modes + _BACKGROUND_COUNT + _TRANSIENT_COUNT, 2, sensor + 1))
    steady, transient = loading[:, kalman.STEADY], loading[:, kalman.TRANSIENT]
    steady[modal // 2, modal] = transient[_TRANSIENT_FORCING, modal] = 1
    steady[_DRIFT_NOISE, drift] = steady[_ANGLE_NOISE, angle_noise] = 1
    steady[_SLOPE_NOISE, slope] = transient[_TRANSIENT_SLOPE, slope] = 1
    steady[_WHITE_NOISE, sensor] = transient[_TRANSIENT_WHITE, sensor] = 1
    return loading


def modal_amplitudes(states: Array) -> Array:
    """Return |a| from the PMUs' states, with a row per mode and a column per PMU."""
    return np.asarray(
        np.linalg.norm(states[:, _MODAL_STATES].reshape(len(states), -1, 2), axis=2).T
    )


def bounded(poles: Array) -> Array:
    """Return the poles with each frequency and damping ratio within the filter's bounds."""
    modes = poles.shape[-1] // 2
    return np.clip(poles, np.tile(kalman.LOWEST, modes), np.tile(kalman.HIGHEST, modes))
