"""A Kalman filter on the swing model, which lives through changes of topology and of trust."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from cosim.streams import Array
from grids.linear.holds import zero_order_hold
from grids.linear.swing import SwingModel

# After a change the gain is worked out afresh for this many samples, and is then the steady one.
_SETTLING = 30
_MOST_KEPT = 32
_SURPRISE_MEMORY = 2.0  # s


@dataclass(frozen=True)
class Disturbances:
    """What the filter expects to move the grid. Each array holds standard deviations in pu."""

    white: Array  # of each bus's load, drawn afresh every sample
    loads: Array  # of each bus's slow change in load; those above zero become states
    setpoints: Array  # the same for each governor's set-point
    mismatch: Array  # of what the model misses in each of its states every sample, in its unit
    memory: float = 100.0  # s, the correlation time of the slow changes


@dataclass(frozen=True)
class Gap:
    """What one sample's absent values take from an update."""

    directions: Array  # orthonormal rows: the whitened innovations that they would have decided
    variance: Array  # that each output keeps for want of them


@dataclass(frozen=True)
class Gain:
    """One measurement update. `whiten` makes its innovations independent and of unit variance."""

    gain: Array  # from those innovations to the state
    outputs: Array
    whiten: Array
    covariance: Array
    variance: Array  # of each output
    all_outputs: Array

    def without(self, gaps: Array) -> dict[int, Gap]:
        """Return a gap for each row of this mask of the used outputs that has any.

        An absent value is taken to be what the others make most likely. That projects the whitened
        innovations off its column of `whiten`, which gives the Kalman update by the others alone.
        """
        found = {}
        for row in np.flatnonzero(gaps.any(axis=1)).tolist():
            columns, moves = (table[gaps[row]] for table in self._responses)
            inverse_root = np.linalg.inv(np.linalg.cholesky(columns @ columns.T))
            found[row] = Gap(inverse_root @ columns, ((inverse_root @ moves) ** 2).sum(axis=0))
        return found

    @cached_property
    def _responses(self) -> tuple[Array, Array]:
        """A row for each used output: how it moves the whitened innovations, and the estimate."""
        return self.whiten.T.copy(), self.whiten.T @ (self.all_outputs @ self.gain).T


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
        kicks = inputs[:, :buses] * disturbances.white
        self.process = scipy.linalg.block_diag(
            kicks @ kicks.T + np.diag(disturbances.mismatch**2),
            np.diag((1 - decay**2) * self.slow_variance),
        )
        self._steady: dict[bytes, Gain] = {}

    def update(self, covariance: Array, used: Array) -> Gain:
        """Return the update of a predicted covariance by the outputs that are `used`."""
        outputs = self.outputs[used]
        cross = outputs @ covariance
        factor = np.linalg.cholesky(cross @ outputs.T + np.diag(self.noise[used] ** 2))
        whiten = np.linalg.inv(factor)
        half = whiten @ cross
        after = (covariance + covariance.T) / 2 - half.T @ half
        variance = np.maximum((self.outputs @ after * self.outputs).sum(axis=1), 0)
        return Gain(half.T, outputs, whiten, after, variance, self.outputs)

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


class KalmanFilter:
    """Starts at the power flow, with the steady gain for the first outputs that it is given.

    Its surprise is the mean squared normalised innovation: at least 1, and slow to fade. A fault is
    far outside the model, and would be remembered for minutes as a wild pattern of loads. So a
    `cautious` filter divides what its slow states learn by its surprise.
    """

    def __init__(self, plant: Plant, cautious: bool = False) -> None:
        self.plant, self._cautious, self._surprise = plant, cautious, 1.0
        self.state = np.zeros(len(plant.transition))
        self._covariance: Array | None = None
        self._used = b""
        self._unsettled = 0

    def switch(self, plant: Plant) -> None:
        """Carry the estimate over to the plant of another topology."""
        carry = np.eye(len(self.state))
        size = len(plant.model.dynamics)
        carry[:size, :size] = plant.model.carried_from(self.plant.model)
        self.plant, self.state = plant, carry @ self.state
        if self._covariance is not None:
            self._covariance, self._unsettled = carry @ self._covariance @ carry.T, _SETTLING
            # Switching moves voltages, and with them loads and losses, of which the model is blind.
            self._covariance[plant.slow, plant.slow] += plant.slow_variance / 4

    def restart(self) -> None:
        """Drop every measurement so far, and know only what the model does."""
        plant = self.plant
        self.state, self._surprise = plant.rest, 1.0
        nothing = np.zeros(len(plant.outputs), dtype=bool)
        self._covariance, self._unsettled = plant.steady(nothing).covariance, _SETTLING

    def run(self, values: Array, used: Array, gaps: Array | None = None) -> tuple[Array, Array]:
        """Filter rows of outputs, as changes from the model's offset, reading only those `used`.

        Return the estimated outputs and their variances, which are scaled by the surprise.

        `gaps` marks values that are absent although their output is used. Such a sample gets the
        best update that its prior allows, but the later ones have the gain of a filter with no gap.
        """
        plant, values = self.plant, values[:, used]
        if used.tobytes() != self._used and self._covariance is not None:
            self._unsettled = _SETTLING
        self._used = used.tobytes()
        states = np.empty((len(values), len(self.state)))
        variances = np.empty((len(values), len(used)))
        surprises = np.empty(len(values))
        start = 0
        while start < len(values):
            if self._unsettled:
                predicted = plant.transition @ self._covariance @ plant.transition.T + plant.process
                update, rows = plant.update(predicted, used), slice(start, start + 1)
                self._unsettled -= 1
            else:
                update, rows = plant.steady(used), slice(start, len(values))
            self._covariance, variances[rows] = update.covariance, update.variance
            absent = {} if gaps is None else update.without(gaps[rows][:, used])
            states[rows], surprises[rows] = self._advance(update, values[rows], absent)
            for row, gap in absent.items():
                variances[start + row] += gap.variance
            start = rows.stop
        return states @ plant.outputs.T, variances * surprises[:, None]

    def _advance(self, update: Gain, values: Array, gaps: dict[int, Gap]) -> tuple[Array, Array]:
        plant, count = self.plant, len(update.outputs)
        seen, values = update.outputs @ plant.transition, values - update.outputs @ plant.drift
        # One product a sample gives the prediction and the normalised innovations.
        stacked = np.vstack([plant.transition, -update.whiten @ seen])
        rows = np.hstack([np.tile(plant.drift, (len(values), 1)), values @ update.whiten.T])
        fading, surprises = np.exp(-plant.step / _SURPRISE_MEMORY), []
        size, slow = len(self.state), len(self.state) - len(plant.slow)
        for number, row in enumerate(rows):
            row += stacked @ self.state
            self.state, innovation = row[:size], row[size:]
            known = count
            if gap := gaps.get(number):
                innovation -= gap.directions @ innovation @ gap.directions
                known -= len(gap.directions)
            self._surprise = max(innovation @ innovation / (known or 1), fading * self._surprise, 1)
            correction = update.gain @ innovation
            if self._cautious:
                correction[slow:] /= self._surprise
            self.state += correction
            surprises.append(self._surprise)
        return rows[:, :size], np.array(surprises)
