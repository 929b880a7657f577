"""The compiled Kalman filter and smoother on a state made of 2×2 blocks, for many PMUs at once.

The blocks are one per mode (a complex amplitude), then the drift's level and slope, then this and
the last sample of a noise that is observed differenced, as that of an angle is. `poles` holds each
mode's frequency in Hz and its damping ratio in turn. A noise array is shaped (PMUs, 2, states + 1):
a steady variance and one that is multiplied by `fade`, for each state and lastly for the sensor.
"""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

from cosim.streams import Array

Function = TypeVar("Function", bound=Callable[..., object])

LOWEST, HIGHEST = (0.1, -0.05), (2.5, 0.5)  # the bounds on a frequency and a damping ratio
# BAF's two hypotheses: the chances that an attack begins and goes on, and its wider variance.
_ONSET, _PERSISTENCE, _WIDER = 0.001, 0.9, 100.0
_SLACK = 2.0  # the noise levels are only estimates


def _compiled(function: Function) -> Function:
    fast = {"contract", "reassoc", "arcp"}  # not all of fastmath, since NaN marks a gap
    return cast(Function, numba.njit(cache=True, fastmath=fast, error_model="numpy")(function))


@_compiled
def _transition(poles: Array, step: float, blocks: Array) -> None:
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
def _sandwich(blocks: Array, matrix: Array) -> None:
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
def _attack_probability(before: float, surprise: float) -> float:
    prior = _ONSET * (1 - before) + _PERSISTENCE * before
    odds = (1 - prior) / prior * math.sqrt(_WIDER) * math.exp(-surprise * (1 - 1 / _WIDER) / 2)
    return 1 / (1 + odds)


@_compiled
def forward(
    samples: Array,
    step: float,
    noise: Array,
    fade: Array,
    poles: Array,
    states: Array,
    covariances: Array,
    guided: int,
    doubt: Array,
    suspicion: Array,
) -> tuple[Array, Array, Array, Array]:
    """Filter `samples`, shaped (PMUs, time), and leave the arguments predicted for the next one.

    Column 0 of a PMU's `states` is the state. Further columns, if any, are its derivatives by the
    poles, and lastly a free response about which the first `guided` samples are linearised: until
    close modes have drawn apart, the filter's own amplitudes are too wild for that.

    With `doubt`, the poles' covariances, this is an extended Kalman filter in Friedland's two-stage
    form. With `suspicion`, each PMU's attack probability, it skips the suspect samples. Pass either
    empty to do without.

    Return, per PMU and sample: the prediction and its derivatives, its variance, P Hᵀ, and the
    attack probability.
    """
    count, length = samples.shape
    size, columns = states.shape[1:]
    predictions, variances = np.empty((count, length, columns)), np.empty((count, length))
    reaches, attacked = np.empty((count, length, size)), np.zeros((count, length))
    blocks, pull = np.zeros((size // 2, 2, 2)), np.zeros(poles.shape[1])
    for pmu in range(count):
        state, covariance, pole = states[pmu], covariances[pmu], poles[pmu]
        _transition(pole, step, blocks)
        for t in range(length):
            seen, reach = predictions[pmu, t], reaches[pmu, t]
            _observe(state, seen)
            _observe(covariance, reach)
            variance = -reach[size - 1]
            for i in range(0, size - 1, 2):
                variance += reach[i]
            variance = max(variance, 0.0) + noise[pmu, 0, size] + fade[t] * noise[pmu, 1, size]
            total, error = variance, samples[pmu, t] - seen[0]
            if len(doubt):
                for i in range(len(pull)):
                    pull[i] = 0.0
                    for j in range(len(pull)):
                        pull[i] += doubt[pmu, i, j] * seen[1 + j]
                    total += pull[i] * seen[1 + i]
            variances[pmu, t] = total
            if len(suspicion) and not math.isnan(error):
                suspicion[pmu] = _attack_probability(suspicion[pmu], error**2 / total / _SLACK)
                attacked[pmu, t] = suspicion[pmu]
            if not math.isnan(error) and attacked[pmu, t] <= 0.5:
                for i in range(size):
                    gain = reach[i] / variance
                    state[i, 0] += gain * error
                    for j in range(1, columns - 1):
                        state[i, j] -= gain * seen[j]
                    for j in range(size):
                        covariance[i, j] -= gain * reach[j]
                if len(doubt):
                    for i in range(len(pull)):
                        moved = pole[i] + pull[i] * error / total
                        moved = min(max(moved, LOWEST[i % 2]), HIGHEST[i % 2])
                        for j in range(size):
                            state[j, 0] += state[j, 1 + i] * (moved - pole[i])
                        for j in range(len(pull)):
                            doubt[pmu, i, j] -= pull[i] * pull[j] / total
                        pole[i] = moved
                    _transition(pole, step, blocks)
            _multiply(blocks, state)
            if columns > 1:
                _differentiate(pole, step, state, columns - 1 if t < guided else 0)
            _sandwich(blocks, covariance)
            for i in range(size):
                covariance[i, i] += noise[pmu, 0, i] + fade[t] * noise[pmu, 1, i]
    return predictions, variances, reaches, attacked


@_compiled
def backward(
    errors: Array, variances: Array, reaches: Array, step: float, fade: Array, poles: Array
) -> tuple[Array, Array, Array, Array]:
    """Smooth what `forward` gave. This is Rauch-Tung-Striebel without the matrix inverses.

    Return what smoothing adds to each prediction; what it adds to the first state, once multiplied
    by that state's covariance; and, shaped like the noise, the energy that is found in each
    disturbance and the energy that was expected. The likelihood peaks where the two are equal.
    """
    count, length, size = reaches.shape
    corrections, adjoints = np.zeros((count, length)), np.zeros((count, size, 1))
    found, expected = np.zeros((count, 2, size + 1)), np.zeros((count, 2, size + 1))
    blocks, spread = np.zeros((size // 2, 2, 2)), np.empty(size)
    row = np.zeros(size)
    row[::2], row[-1] = 1.0, -1.0
    for pmu in range(count):
        blocks[:] = 0
        _transition(poles[pmu], step, blocks)
        blocks = blocks.transpose(0, 2, 1).copy()
        adjoint, information = adjoints[pmu], np.zeros((size, size))
        for t in range(length - 1, -1, -1):
            for i in range(size):
                for part, weight in enumerate((1.0, fade[t])):
                    found[pmu, part, i] += weight * adjoint[i, 0] ** 2
                    expected[pmu, part, i] += weight * information[i, i]
            _multiply(blocks, adjoint)
            _sandwich(blocks, information)
            reach, variance = reaches[pmu, t], variances[pmu, t]
            if not math.isnan(errors[pmu, t]):
                residual, precision = errors[pmu, t] / variance, 1 / variance
                for i in range(size):
                    spread[i] = 0.0
                    for j in range(size):
                        spread[i] += information[i, j] * reach[j] / variance
                    residual -= reach[i] * adjoint[i, 0] / variance
                    precision += reach[i] * spread[i] / variance
                for i in range(size):
                    adjoint[i, 0] += row[i] * residual
                    for j in range(size):
                        information[i, j] += (
                            row[i] * (precision * row[j] - spread[j]) - spread[i] * row[j]
                        )
                for part, weight in enumerate((1.0, fade[t])):
                    found[pmu, part, size] += weight * residual**2
                    expected[pmu, part, size] += weight * precision
            for i in range(size):
                corrections[pmu, t] += reach[i] * adjoint[i, 0]
    return corrections, adjoints, found, expected
