"""Clusters of the outputs that the reduced model has moving together, and their surrogates."""

import numpy as np

from cosim.streams import Array
from federates.estimation.clusters import Clusters
from federates.estimation.network.modes import Modes
from federates.estimation.observer import Cut
from grids.linear.swing import SwingModel

_SWING_SHARE = 0.3  # the swings' deviation, relative to that of an island's common frequency
_COMMON = 0.1  # Hz; the change of frequency against which a bus's own load is weighed
_LOADS_TOGETHER = 3.0  # how far all loads move together, relative to each one's own spread
_LEAST_ALIKE = 0.5  # share of an output's variance that it must have in common with others


class Surrogates:
    """Stands in for hidden outputs, whether they have a sensor or not.

    Frequencies, generators and loads are clustered apart, since a redispatch would otherwise read
    as a change of frequency. Loads are expected to rise and fall together. The tree is the case's:
    switching hardly changes it, and only splits its clusters by island.
    """

    def __init__(self, model: SwingModel, modes: Modes, load_spread: Array, cut: Cut) -> None:
        buses, hertz = len(modes.shapes), model.topology.network.nominal_hz
        sizes = _COMMON * np.where(np.arange(len(modes.speeds)) < modes.common, 1, _SWING_SHARE)
        frequency = modes.shapes * sizes
        # Governors answer the frequency, and inertia its rate of change, which is uncorrelated.
        governing, inertia = np.zeros((2, buses, 1))
        governing[model.plant_buses, 0] = model.capacity / model.parameters.droop / hertz
        inertia[model.machine_buses, 0] = model.inertia / hertz
        governed = governing * frequency * (modes.speeds == 0)
        loads = _LOADS_TOGETHER * load_spread[:, None] * (inertia == 0)
        factors = np.block(
            [
                [frequency, 0 * frequency, 0 * loads],
                [governed, inertia * frequency * modes.speeds, loads],
            ]
        )
        own = np.append(modes.local * (_COMMON * _SWING_SHARE) ** 2, load_spread**2)
        shared = (factors**2).sum(axis=1)
        self._chosen = chosen = np.flatnonzero(shared > _LEAST_ALIKE * (shared + own))
        covariance = factors[chosen] @ factors[chosen].T + np.diag(own[chosen])
        self._buses, self._cut, self._outputs = model.output_buses[chosen], cut, len(model.names)
        kinds = np.append(np.zeros(buses, int), 1 + (inertia[:, 0] > 0))[chosen]
        self._tree = Clusters(covariance, 3 * model.topology.islands[self._buses] + kinds)

    def arrange(self, trusted: Array, islands: Array) -> Array:
        """Prepare for these trusted outputs, and return each output's cluster or -1."""
        members = trusted[self._chosen]
        pairs = self._cut(self._tree, members) * (islands.max() + 1) + islands[self._buses]
        _, first, numbers = np.unique(pairs, return_index=True, return_inverse=True)
        absent = np.flatnonzero(~members)
        matrix, covered = self._tree.surrogates(first[numbers], members, absent)
        self.outputs, self._matrix = self._chosen[absent[covered]], matrix[covered][:, members]
        self._members = self._chosen[members]
        labels = np.full(self._outputs, -1)
        labels[self._chosen] = np.unique(first[numbers], return_inverse=True)[1]
        return labels

    def fill(self, changes: Array) -> Array:
        """Return the outputs' changes with the surrogates in place."""
        filled = changes.copy()
        filled[self.outputs] = self._matrix @ changes[self._members]
        return filled
