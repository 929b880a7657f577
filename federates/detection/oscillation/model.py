"""One PMU's signal as modes, drift and noise, with noise levels that are learnt from the data."""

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

# 1/s. What the modes leave unexplained after an event (weak modes, non-linearity) dies out so fast.
_FADING = 0.7
# A PMU's noise levels are: one per mode; the drift's level and slope, differenced and white noise;
# and three that fade after an event, on all modes, on the slope and white.
_STEADY, _FADES = 4, 3
# How many times the median PMU's level another may have, steady and fading.
_MOST_STEADY, _MOST_FADING = 4.0, 10.0
GUIDED = 5  # s; see `kalman.forward`
NO_DOUBT, NO_SUSPICION = np.empty((0, 0, 0)), np.empty(0)


@dataclass(frozen=True)
class Stretch:
    """Samples with a row per PMU, the share of the fading noise in each, and each PMU's power."""

    samples: Array
    fade: Array
    power: Array

    @classmethod
    def of(cls, samples: Array, rate: float, age: float) -> "Stretch":
        """Take samples that have a column per PMU, and begin `age` seconds after an event."""
        power = swing_power(samples, rate)
        fade = np.exp(-_FADING * (age + np.arange(len(samples)) / rate))
        return cls(np.ascontiguousarray(samples.T), fade, np.maximum(power, lower_median(power)))

    @cached_property
    def means(self) -> Array:
        return known_mean(self.samples, axis=1)


class ModalModel:
    """The Kalman filters of all PMUs. The PMUs share the poles, and nothing else."""

    def __init__(self, rate: float, ambient: Array) -> None:
        self.step, self.modes = 1 / rate, 0
        shares = [0.1, 0.01, 1, 1, 0, 0, 0]
        self.levels = np.outer(ambient, shares)

    def forget_drift(self) -> None:
        """Lower the drift's noise levels, which have stood in for modes that were not known."""
        self.levels[:, [0, self.modes, self.modes + 1]] /= 100

    def reset(self, modes: Array, ambient: Array, ring_down: float) -> None:
        """Change to these modes. Each level starts high, from where it is learnt fastest."""
        self.modes = len(modes)
        drive = np.outer(ambient, 4 * np.pi * modes[:, 0] * 0.05 * self.step / len(modes))
        steady = self.levels[:, -_STEADY - _FADES : -_FADES]
        steady = np.maximum(steady, np.outer(ambient, [1e-3, 1e-4, 1e-3, 1e-3]))
        fading = np.outer(np.full(len(ambient), ring_down), [1e-4, 1e-4, 1e-4])
        self.levels = np.hstack([drive, steady, fading])

    @property
    def noise(self) -> Array:
        return np.asarray(np.einsum("pl,lks->pks", self.levels, _loading(self.modes), order="C"))

    @property
    def steady_levels(self) -> Array:
        return np.asarray(self.levels * _loading(self.modes)[:, 0].any(axis=1))

    def begin(self, stretch: Stretch, first: Array | None = None) -> tuple[Array, Array]:
        """Return states and covariances that know nothing of the amplitudes.

        From these, the filter gives the no-prior gain (HᵀR⁻¹H)⁻¹HᵀR⁻¹ one sample at a time. Given
        a guess at the `first` states, about which to linearise, there is room for derivatives.
        """
        size = 2 * self.modes + 4
        states = np.zeros((len(stretch.power), size, 1 if first is None else size - 2))
        states[:, -4, 0] = stretch.means
        if first is not None:
            states[:, :, 0] = states[:, :, -1] = first
        variances = np.outer(stretch.power, [30.0] * (size - 4) + [1000.0, 1.0, 0, 0])
        variances[:, -2:] = self.levels[:, self.modes + 2, None]
        return states, variances[:, :, None] * np.eye(size)

    def innovations(
        self, stretch: Stretch, poles: Array, first: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Return the prediction errors, their variances, the predictions' derivatives and P Hᵀ."""
        start = self.begin(stretch, first)
        predictions, variances, reaches, _ = kalman.forward(
            stretch.samples,
            self.step,
            self.noise,
            stretch.fade,
            self._each(poles),
            *start,
            round(GUIDED / self.step),
            NO_DOUBT,
            NO_SUSPICION,
        )
        return stretch.samples - predictions[..., 0], variances, predictions, reaches

    def smooth(self, stretch: Stretch, poles: Array) -> tuple[Array, Array, list[Array]]:
        """Return the signals with their gaps filled, the first states, and the noises' energies."""
        errors, variances, predictions, reaches = self.innovations(stretch, poles)
        corrections, adjoints, *energies = kalman.backward(
            errors, variances, reaches, self.step, stretch.fade, self._each(poles)
        )
        states, covariances = self.begin(stretch)
        first = (states + covariances @ adjoints)[..., 0]
        return predictions[..., 0] + corrections, first, energies

    def learn(self, stretch: Stretch, poles: Array, inertia: float, ceiling: Array) -> Array:
        """Move the noise levels towards their most likely values. Return the first states.

        `inertia` is in degrees of freedom. No level rises far above the other PMUs' unless it is
        under `ceiling`, or an attack would be learnt as noise.
        """
        _, first, energies = self.smooth(stretch, poles)
        found, expected = (
            self.levels * np.tensordot(energy, _loading(self.modes), ((1, 2), (1, 2)))
            for energy in energies
        )
        levels = self.levels * np.clip((found + inertia) / (abs(expected) + inertia), 0.1, 10)
        most = np.repeat([_MOST_STEADY, _MOST_FADING], [self.modes + _STEADY, _FADES])
        self.levels = np.minimum(levels, np.maximum(most * lower_median(levels), ceiling))
        # The sensor noise keeps the filter well conditioned, and the others able to grow back.
        steady = self.levels[:, :-_FADES]
        np.maximum(steady, 1e-5 * steady.max(axis=1, keepdims=True), out=steady)
        np.maximum(steady[:, -1], LEAST_POWER + 1e-8 * stretch.power, out=steady[:, -1])
        return first

    def score(
        self, stretch: Stretch, poles: Array, first: Array, prior: Track, newest: int
    ) -> Track:
        """Take one Fisher-scoring step for each PMU, on the prior and the newest samples."""
        errors, variances, predictions, _ = self.innovations(stretch, poles, first)
        errors, slopes = errors[:, -newest:], predictions[:, -newest:, 1:-1]
        weighted = slopes * (np.isfinite(errors) / variances[:, -newest:])[..., None]
        known = np.linalg.inv(prior.covariance)
        covariance = np.linalg.inv(known + weighted.transpose(0, 2, 1) @ slopes)
        pull = np.einsum("pti,pt->pi", weighted, np.nan_to_num(errors))
        pull += (prior.mean - poles) @ known
        return Track(poles + np.einsum("pij,pj->pi", covariance, pull), covariance)

    def _each(self, poles: Array) -> Array:
        return np.array(np.broadcast_to(poles, (len(self.levels), 2 * self.modes)), order="C")


@cache
def _loading(modes: int) -> Array:
    """Return where each noise level acts, shaped (levels, steady or fading, states + 1)."""
    swings = np.arange(2 * modes)
    loading = np.zeros((modes + _STEADY + _FADES, 2, 2 * modes + 5))
    loading[swings // 2, 0, swings] = loading[-3, 1, swings] = 1
    loading[modes + np.arange(_STEADY), 0, [-5, -4, -3, -1]] = 1
    loading[[-2, -1], 1, [-4, -1]] = 1
    return loading


def bounded(poles: Array) -> Array:
    modes = poles.shape[-1] // 2
    return np.clip(poles, np.tile(kalman.LOWEST, modes), np.tile(kalman.HIGHEST, modes))
