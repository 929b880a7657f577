"""The compiled Kalman filter and smoother on a state made of 2×2 blocks, for many PMUs at once.

The blocks are one per mode (a complex amplitude), then the drift's level and slope, then this and
the last sample of a noise that is observed differenced, as that of an angle is. `poles` holds each
mode's frequency in Hz and its damping ratio in turn. A noise array is shaped (PMUs, 2, states + 1):
a steady variance and one that `transient` multiplies, for each state and lastly for the sensor.
"""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

from cosim.streams import Array

Function = TypeVar("Function", bound=Callable[..., object])

LOWEST, HIGHEST = (0.1, -0.05), (2.5, 0.5)  # the bounds on a frequency and a damping ratio
STEADY, TRANSIENT = 0, 1  # the two parts of a noise array
ESTIMATE, SENSITIVITIES, REFERENCE = 0, slice(1, -1), -1  # the columns of a PMU's states
# BAF's two hypotheses: the chances that an attack begins and goes on, and its variance over S.
_ONSET, _PERSISTENCE, _ATTACK_VARIANCE = 0.001, 0.9, 100.0
_VARIANCE_MARGIN = 2.0  # the noise levels are only estimates
SUSPECT = 0.5  # the attack probability above which a sample is skipped


def _compiled(function: Function) -> Function:
    fast = {"contract", "reassoc", "arcp"}  # not all of fastmath, since NaN marks a gap
    return cast(Function, numba.njit(cache=True, fastmath=fast, error_model="numpy")(function))


@_compiled
def _transition(poles: Array, step: float, blocks: Array) -> None:
    """Put F into `blocks`: a rotation by 2πfT for each mode, shrunk by its damping."""
    modes = len(poles) // 2
    for mode in range(modes):
        turn, damping = 2 * math.pi * poles[2 * mode] * step, poles[2 * mode + 1]
        decay = math.exp(-turn * damping / math.sqrt(1 - damping**2))
        blocks[mode, 0, 0] = blocks[mode, 1, 1] = decay * math.cos(turn)
        blocks[mode, 1, 0] = decay * math.sin(turn)
        blocks[mode, 0, 1] = -blocks[mode, 1, 0]
    blocks[modes, 0, 0] = blocks[modes, 0, 1] = blocks[modes, 1, 1] = 1.0
    blocks[modes + 1, 1, 0] = 1.0


@_compiled
def _multiply(blocks: Array, matrix: Array) -> None:
    """Replace X by F X."""
    for i in range(len(blocks)):
        a, b, c, d = blocks[i, 0, 0], blocks[i, 0, 1], blocks[i, 1, 0], blocks[i, 1, 1]
        for j in range(matrix.shape[1]):
            upper, lower = matrix[2 * i, j], matrix[2 * i + 1, j]
            matrix[2 * i, j], matrix[2 * i + 1, j] = a * upper + b * lower, c * upper + d * lower


@_compiled
def _propagate(blocks: Array, matrix: Array) -> None:
    """Replace a symmetric X by F X Fᵀ."""
    for i in range(len(blocks)):
        a, b, c, d = blocks[i, 0, 0], blocks[i, 0, 1], blocks[i, 1, 0], blocks[i, 1, 1]
        for j in range(i + 1):
            p, q = matrix[2 * i, 2 * j], matrix[2 * i, 2 * j + 1]
            r, s = matrix[2 * i + 1, 2 * j], matrix[2 * i + 1, 2 * j + 1]
            p, q, r, s = a * p + b * r, a * q + b * s, c * p + d * r, c * q + d * s
            for k in range(2):
                left, right = blocks[j, k, 0], blocks[j, k, 1]
                matrix[2 * i, 2 * j + k] = matrix[2 * j + k, 2 * i] = p * left + q * right
                matrix[2 * i + 1, 2 * j + k] = matrix[2 * j + k, 2 * i + 1] = r * left + s * right


@_compiled
def _observe(matrix: Array, row: Array) -> None:
    """Put H X into `row`."""
    last = len(matrix) - 1
    for j in range(len(row)):
        total = -matrix[last, j]
        for i in range(0, last, 2):
            total += matrix[i, j]
        row[j] = total


@_compiled
def _differentiate(poles: Array, step: float, state: Array, about: int) -> None:
    """Add (∂F/∂poles) x to the sensitivities, given that column `about` is already F x."""
    for i in range(0, len(poles), 2):
        real, imaginary = state[i, about], state[i + 1, about]
        turn, root = 2 * math.pi * step, math.sqrt(1 - poles[i + 1] ** 2)
        by_frequency, by_damping = -turn * poles[i + 1] / root, -turn * poles[i] / root**3
        state[i, 1 + i] += by_frequency * real - turn * imaginary
        state[i + 1, 1 + i] += by_frequency * imaginary + turn * real
        state[i, 2 + i] += by_damping * real
        state[i + 1, 2 + i] += by_damping * imaginary


@_compiled
def _attack_probability(before: float, nis: float) -> float:
    """Weigh N(0, 100 S) against N(0, S) by Bayes' rule, given the innovation's ν² / S."""
    prior = _ONSET * (1 - before) + _PERSISTENCE * before
    exponent = -nis * (1 - 1 / _ATTACK_VARIANCE) / 2
    odds_against = (1 - prior) / prior * math.sqrt(_ATTACK_VARIANCE) * math.exp(exponent)
    return 1 / (1 + odds_against)


@_compiled
def forward(
    samples: Array,
    step: float,
    noise: Array,
    transient: Array,
    allowance: Array,
    poles: Array,
    states: Array,
    covariances: Array,
    reference_samples: int,
    pole_covariances: Array,
    attack_probability: Array,
) -> tuple[Array, Array, Array, Array]:
    """Filter `samples`, shaped (PMUs, time), and leave the arguments predicted for the next one.

        ν = y - H x,   S = H P Hᵀ + R,   K = P Hᵀ / S
        x ← F (x + K ν),   P ← F (P - K H P) Fᵀ + Q

    `allowance` is added to R, sample by sample. The first column of a PMU's `states` is x.
    Further columns, if any, are its sensitivities to the poles, and lastly a free response about
    which the first `reference_samples` are linearised: until close modes have drawn apart, the
    filter's own amplitudes are too wild for that.

    With `pole_covariances` C, this is an extended Kalman filter in Friedland's two-stage form,
    which moves the poles by C Jᵀ ν / (S + J C Jᵀ), where J is the prediction's sensitivity. With
    each PMU's `attack_probability`, it skips the suspect samples. Pass either empty to do without.

    Return, per PMU and sample: the prediction and its sensitivities, the innovation's variance,
    P Hᵀ, and the attack probability.
    """
    count, length = samples.shape
    size, columns = states.shape[1:]
    sensor, parameters = size, poles.shape[1]
    predictions, variances = np.empty((count, length, columns)), np.empty((count, length))
    cross_covariances, attacked = np.empty((count, length, size)), np.zeros((count, length))
    blocks, pole_cross = np.zeros((size // 2, 2, 2)), np.zeros(parameters)
    for pmu in range(count):
        state, covariance, pole = states[pmu], covariances[pmu], poles[pmu]
        steady, fading = noise[pmu, STEADY], noise[pmu, TRANSIENT]
        _transition(pole, step, blocks)
        for t in range(length):
            predicted, cross = predictions[pmu, t], cross_covariances[pmu, t]
            _observe(state, predicted)
            _observe(covariance, cross)
            variance = -cross[size - 1]
            for i in range(0, size - 1, 2):
                variance += cross[i]
            variance = max(variance, 0.0) + steady[sensor] + transient[t] * fading[sensor]
            variance += allowance[pmu, t]
            total_variance, innovation = variance, samples[pmu, t] - predicted[ESTIMATE]
            if len(pole_covariances):
                for i in range(parameters):
                    pole_cross[i] = 0.0
                    for j in range(parameters):
                        pole_cross[i] += pole_covariances[pmu, i, j] * predicted[1 + j]
                    total_variance += pole_cross[i] * predicted[1 + i]
            variances[pmu, t] = total_variance
            if len(attack_probability) and not math.isnan(innovation):
                nis = innovation**2 / total_variance / _VARIANCE_MARGIN
                attack_probability[pmu] = _attack_probability(attack_probability[pmu], nis)
                attacked[pmu, t] = attack_probability[pmu]
            if not math.isnan(innovation) and attacked[pmu, t] <= SUSPECT:
                for i in range(size):
                    gain = cross[i] / variance
                    state[i, ESTIMATE] += gain * innovation
                    for j in range(1, columns - 1):
                        state[i, j] -= gain * predicted[j]
                    for j in range(size):
                        covariance[i, j] -= gain * cross[j]
                if len(pole_covariances):
                    for i in range(parameters):
                        moved = pole[i] + pole_cross[i] * innovation / total_variance
                        moved = min(max(moved, LOWEST[i % 2]), HIGHEST[i % 2])
                        for j in range(size):
                            state[j, ESTIMATE] += state[j, 1 + i] * (moved - pole[i])
                        for j in range(parameters):
                            learnt = pole_cross[i] * pole_cross[j] / total_variance
                            pole_covariances[pmu, i, j] -= learnt
                        pole[i] = moved
                    _transition(pole, step, blocks)
            _multiply(blocks, state)
            if columns > 1:
                about = columns - 1 if t < reference_samples else ESTIMATE
                _differentiate(pole, step, state, about)
            _propagate(blocks, covariance)
            for i in range(size):
                covariance[i, i] += steady[i] + transient[t] * fading[i]
    return predictions, variances, cross_covariances, attacked


@_compiled
def backward(
    innovations: Array,
    variances: Array,
    cross_covariances: Array,
    step: float,
    transient: Array,
    poles: Array,
) -> tuple[Array, Array, Array, Array]:
    """Smooth what `forward` gave, in Bryson and Frazier's form, which inverts no matrix.

        r ← Hᵀ ν / S + (I - K H)ᵀ Fᵀ r,   N ← Hᵀ H / S + (I - K H)ᵀ Fᵀ N F (I - K H)

    r is the adjoint, N its information matrix, and x + P r the Rauch-Tung-Striebel estimate.

    Return what smoothing adds to each prediction; the first adjoint; and, shaped like the noise,
    the energy r² that is found in each disturbance and the energy N that was expected. The
    likelihood peaks where the two are equal.
    """
    count, length, size = cross_covariances.shape
    sensor = size
    corrections, adjoints = np.zeros((count, length)), np.zeros((count, size, 1))
    found, expected = np.zeros((count, 2, size + 1)), np.zeros((count, 2, size + 1))
    blocks, weighted_gain = np.zeros((size // 2, 2, 2)), np.empty(size)  # F, and N K
    h = np.zeros(size)
    h[::2], h[-1] = 1.0, -1.0
    for pmu in range(count):
        blocks[:] = 0
        _transition(poles[pmu], step, blocks)
        blocks = blocks.transpose(0, 2, 1).copy()
        adjoint, information = adjoints[pmu], np.zeros((size, size))
        for t in range(length - 1, -1, -1):
            for i in range(size):
                for part, weight in enumerate((1.0, transient[t])):
                    found[pmu, part, i] += weight * adjoint[i, 0] ** 2
                    expected[pmu, part, i] += weight * information[i, i]
            _multiply(blocks, adjoint)
            _propagate(blocks, information)
            cross, variance = cross_covariances[pmu, t], variances[pmu, t]
            if not math.isnan(innovations[pmu, t]):
                residual, precision = innovations[pmu, t] / variance, 1 / variance
                for i in range(size):
                    weighted_gain[i] = 0.0
                    for j in range(size):
                        weighted_gain[i] += information[i, j] * cross[j] / variance
                    residual -= cross[i] * adjoint[i, 0] / variance
                    precision += cross[i] * weighted_gain[i] / variance
                for i in range(size):
                    adjoint[i, 0] += h[i] * residual
                    for j in range(size):
                        information[i, j] += (
                            h[i] * (precision * h[j] - weighted_gain[j]) - weighted_gain[i] * h[j]
                        )
                for part, weight in enumerate((1.0, transient[t])):
                    found[pmu, part, sensor] += weight * residual**2
                    expected[pmu, part, sensor] += weight * precision
            for i in range(size):
                corrections[pmu, t] += cross[i] * adjoint[i, 0]
    return corrections, adjoints, found, expected
