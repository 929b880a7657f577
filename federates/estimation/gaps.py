"""What lost values add to a Kalman filter's covariance, as a correction of low rank.

A lost value is a measurement with an unknown error θ, of unlimited variance. A filter that takes it
for a true one is off by Bᵀθ in its state, and by Aᵀθ in its whitened innovations e, with a row of
A and of B for each lost value. The samples so far give the information Λ = Σ A Aᵀ on θ. So the
filter that does without those values has the covariance P + Bᵀ Λ⁻¹ B, and adds Bᵀ Λ⁻¹ A e to its
state. That is exact. Under a steady gain, A and B depend only on the output and on the age of its
gap, so they are looked up in a table.

To forget a gap is to take the present estimate of its θ for the truth.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim.streams import Array
from federates.estimation.plant import Gain, Plant, inverse_root


class Correction(NamedTuple):
    """What the gaps change in one sample's update."""

    innovations: Array  # A
    states: Array  # B
    root: Array  # R, with Rᵀ R = Λ⁻¹
    lost: int  # how many of the gaps are in this very sample

    def apply(self, innovation: Array) -> tuple[Array, float]:
        """Return what to add to the state, and how much of the squared innovation is explained."""
        explained = self.root @ (self.innovations @ innovation)
        return explained @ self.root @ self.states, float(explained @ explained)

    def variance(self, plant: Plant) -> Array:
        """Return what to add to the variance of each output."""
        half = plant.sparse_outputs @ (self.states.T @ self.root.T)
        return np.asarray(np.square(half, out=half) @ np.ones(len(self.root)))


class Gaps:
    """The lost values that a filter still allows for. The table covers ages below `depth`."""

    def __init__(self, states: int, depth: int) -> None:
        self._depth = depth
        # Each gap's output, the samples since it, and those since its output came back.
        self.outputs, self.ages, self._back_for = np.empty((3, 0), dtype=np.intp)
        # Gaps older than this have met another gain than the table's.
        self._tabled_for = 0
        self._tabled: Gain | None = None
        self._table: Array = np.empty(0)
        self._places: Array = np.empty(0)
        self._states, self._information = np.empty((0, states)), np.empty((0, 0))

    def __len__(self) -> int:
        return len(self.ages)

    def keep(self, kept: Any) -> None:
        """Forget all gaps but those that a mask or a slice picks."""
        self.outputs, self.ages = self.outputs[kept], self.ages[kept]
        self._back_for = self._back_for[kept]
        self._states, self._information = self._states[kept], self._information[kept][:, kept]

    def forget(self, absent_for: Array, memory: int) -> None:
        """Forget the gaps whose outputs have now been back for `memory` samples."""
        self._back_for += absent_for[self.outputs] <= self.ages + 1
        due = self._back_for >= memory
        if count := np.count_nonzero(due):
            self.keep(slice(count, None) if np.count_nonzero(due[:count]) == count else ~due)

    def carry(self, matrix: Array) -> None:
        """Take the gaps through a jump of the state."""
        self._states, self._tabled_for = self._states @ matrix.T, 0

    def covariance(self) -> Array:
        """Return what the gaps add to the covariance of the state."""
        half = inverse_root(self._information) @ self._states
        return np.asarray(half.T @ half)

    def advance(self, plant: Plant, update: Gain, lost: Array, steady: bool) -> Correction:
        """Go on to a sample in which the outputs listed in `lost` are absent."""
        if steady and update is not self._tabled:
            self._tabulate(plant, update)
        self._tabled_for = min(self._tabled_for + 1, self._depth) if steady else 0
        old, width = len(self.ages), len(update.whiten)
        self.outputs = np.concatenate([self.outputs, lost])
        zeros = np.zeros(len(lost), np.intp)
        self.ages = np.concatenate([self.ages + 1, zeros])
        self._back_for = np.concatenate([self._back_for, zeros])
        # The oldest come first, and those are the ones that the table may lack.
        beyond = int(np.count_nonzero(self.ages >= self._tabled_for))
        parts = []
        if min(beyond, old):
            parts.append(_carried_on(plant, update, self._states[:beyond]))
        if steady:
            parts.append(self._table[self.ages[beyond:], self._places[self.outputs[beyond:]]])
        else:
            parts.append(_begun(update, _places(update)[lost]))
        rows = parts[0] if len(parts) == 1 else np.vstack(parts)
        innovations, self._states = rows[:, :width], rows[:, width:]
        information = innovations @ innovations.T
        information[:old, :old] += self._information
        self._information = information
        return Correction(innovations, self._states, inverse_root(information), len(lost))

    def _tabulate(self, plant: Plant, update: Gain) -> None:
        width = len(update.whiten)
        self._table = table = np.empty((self._depth, width, width + len(update.gain)))
        table[0] = _begun(update, np.arange(width))
        for age in range(1, self._depth):
            table[age] = _carried_on(plant, update, table[age - 1, :, width:])
        self._tabled, self._places, self._tabled_for = update, _places(update), 0


def _places(update: Gain) -> Array:
    """Return each output's position among those that an update reads."""
    return np.asarray(np.cumsum(update.used) - 1)


def _begun(update: Gain, places: Array) -> Array:
    """Return the rows [A, B] of gaps in this very sample."""
    innovations = update.whiten.T[places]
    return np.hstack([innovations, -innovations @ update.gain.T])


def _carried_on(plant: Plant, update: Gain, states: Array) -> Array:
    """Return the rows [A, B] of gaps, given their B one sample before."""
    predicted = plant.transition @ states.T
    innovations = update.whiten @ (plant.sparse_outputs @ predicted)[update.used]
    return np.hstack([innovations.T, (predicted - update.gain @ innovations).T])
