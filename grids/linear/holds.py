"""The exact discrete-time form of dx/dt = A x + B u, for two shapes of input within a step."""

import numpy as np

from grids.network import Array


def zero_order_hold(dynamics: Array, inputs: Array, step: float) -> tuple[Array, Array]:
    """Return F and G in x' = F x + G u, for an input that is held."""
    from scipy.linalg import expm

    size, count = inputs.shape
    whole = expm(step * np.block([[dynamics, inputs], [np.zeros((count, size + count))]]))
    return whole[:size, :size], whole[:size, size:]


def first_order_hold(dynamics: Array, inputs: Array, step: float) -> tuple[Array, Array, Array]:
    """Return F, G0 and G1 in x' = F x + G0 u + G1 u', for an input that moves linearly.

    Such an input is a further state, whose slope is held.
    """
    size, count = inputs.shape
    joint = np.block([[dynamics, inputs], [np.zeros((count, size + count))]])
    whole, rising = zero_order_hold(joint, np.eye(size + count, count, -size) / step, step)
    return whole[:size, :size], whole[:size, size:] - rising[:size], rising[:size]
