"""The swing model in discrete time with its disturbances, and the Kalman gains that suit it."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dtrtri

from cosim.streams import Array
from grids.linear.holds import zero_order_hold
from grids.linear.swing import SwingModel

_MOST_KEPT = 32


@dataclass(frozen=True)
class Disturbances:
    """What the filter expects to move the grid. Each array holds standard deviations in pu."""

    white: Array  # of each bus's load, drawn afresh every sample
    loads: Array  # of each bus's slow change in load; those above zero become states
    setpoints: Array  # the same for each governor's set-point
    mismatch: Array  # of what the model misses in each of its states every sample, in its unit
    memory: float = 100.0  # s, the correlation time of the slow changes


@dataclass(frozen=True, eq=False)
class Gain:
    """One measurement update. `whiten` makes its innovations independent and of unit variance."""

    gain: Array  # from those innovations to the state
    used: Array  # a mask of the outputs that it reads
    whiten: Array
    covariance: Array
    variance: Array  # of each output


def inverse_root(matrix: Array) -> Array:
    """Return L⁻¹, where L Lᵀ is Cholesky's factorisation of the matrix."""
    if not len(matrix):
        return matrix
    # On a small matrix, NumPy's wrappers take longer than LAPACK does.
    factor, failed = dpotrf(matrix.T)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return np.asarray(dtrtri(factor, overwrite_c=True)[0].T)


class Plant:
    """x ← F x + `drift` + w, with the model's states followed by those of the slow disturbances."""

    def __init__(
        self, model: SwingModel, step: float, disturbances: Disturbances, noise: Array
    ) -> None:
        self.model, self.step, self.noise = model, step, noise
        inputs = np.hstack([model.demand, model.setpoints])
        transition, inputs = zero_order_hold(model.stable_dynamics, inputs, step)
        spread = np.append(disturbances.loads, disturbances.setpoints)
        slow, size, buses = np.flatnonzero(spread), len(transition), model.demand.shape[1]
        decay = np.exp(-step / disturbances.memory)
        self.slow = size + np.arange(len(slow))
        self.slow_variance = spread[slow] ** 2
        self.transition = scipy.linalg.block_diag(transition, decay * np.eye(len(slow)))
        self.transition[:size, size:] = inputs[:, slow]
        self.drift = np.pad(inputs[:, :buses] @ model.imbalance, (0, len(slow)))
        # Where the state settles after switching, if no load moves.
        self.rest = np.linalg.solve(np.eye(len(self.drift)) - self.transition, self.drift)
        self.outputs = np.pad(model.outputs, ((0, 0), (0, len(slow))))
        self.sparse_outputs = sparse.csr_array(self.outputs)
        kicks = inputs[:, :buses] * disturbances.white
        self.process = scipy.linalg.block_diag(
            kicks @ kicks.T + np.diag(disturbances.mismatch**2),
            np.diag((1 - decay**2) * self.slow_variance),
        )
        self._steady: dict[bytes, Gain] = {}

    def predicted(self, covariance: Array) -> Array:
        """Return a covariance one sample later."""
        return np.asarray(self.transition @ covariance @ self.transition.T + self.process)

    def update(self, covariance: Array, used: Array) -> Gain:
        """Return the update of a predicted covariance by the outputs that are `used`."""
        cross = (self.sparse_outputs @ covariance)[used]
        innovations = (self.sparse_outputs @ cross.T)[used] + np.diag(self.noise[used] ** 2)
        whiten = inverse_root(innovations)
        half = whiten @ cross
        after = (covariance + covariance.T) / 2 - half.T @ half
        variance = np.maximum((self.sparse_outputs @ after * self.outputs).sum(axis=1), 0)
        return Gain(half.T, used.copy(), whiten, after, variance)

    def steady(self, used: Array) -> Gain:
        """Solve the Riccati equation by doubling, which needs no output to be observable."""
        if (key := used.tobytes()) not in self._steady:
            scaled = self.outputs[used] / self.noise[used, None]
            power, information, covariance = self.transition.T, scaled.T @ scaled, self.process
            identity = np.eye(len(power))
            for _ in range(30):
                damped = np.linalg.inv(identity + information @ covariance)
                ahead = damped @ power
                growth = power.T @ covariance @ ahead
                information = information + power @ damped @ information @ power.T
                covariance, power = covariance + (growth + growth.T) / 2, power @ ahead
                if (np.diag(growth) <= 1e-9 * np.diag(covariance)).all():
                    break
            if len(self._steady) >= _MOST_KEPT:
                del self._steady[next(iter(self._steady))]
            self._steady[key] = self.update(covariance, used)
        return self._steady[key]
