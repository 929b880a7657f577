"""The observers on arrays: trusted-only, with or without load states, and cluster-augmented."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from cosim.streams import Array
from federates.estimation.clusters import Clusters, output_gramian
from federates.estimation.estimates import Change, Estimate, Status
from federates.estimation.kalman import Disturbances, KalmanFilter, Plant
from grids.linear.swing import Parameters, SwingModel, bus_loads
from grids.network import Network
from grids.network.topology import Topology

# Labels the clusters, given the tree and the mask of its trusted outputs.
Cut = Callable[[Clusters, Array], Array]
_LEAST_SIZE = 0.2  # a smaller load is expected to move as much as this share of the mean load
# A real grid's buses have no inertia, and its rotors are behind transient reactances. A filter on
# the paper's model, which has it the other way round, misreads every transient. The damping is
# just more than a governor can take from any swing, so that every topology is stable.
_REAL_GRID = Parameters(damping=2.2, load_inertia=1e-3, reactance=0.3)
# What the model still misses of such a grid every sample: in Hz, and as a share of the mean load.
_FREQUENCY_MISMATCH, _POWER_MISMATCH = 0.01, 0.02


def expected_disturbances(model: SwingModel, spread: float, exact: bool) -> Disturbances:
    """Let each load move slowly by `spread` of its size, and each set-point by half that share."""
    network = model.topology.network
    loads = np.abs(bus_loads(network))
    loaded = np.isin(list(network.bus_index), [load.bus for load in network.loads])
    mean = (loads.sum() or 1) / max(loaded.sum(), 1)
    slow = spread * np.maximum(loads, _LEAST_SIZE * mean) * loaded
    mismatch = np.where(model.is_frequency, _FREQUENCY_MISMATCH, _POWER_MISMATCH * mean)
    # A turbine keeps an error for many samples, so a little each sample is as much.
    mismatch[len(mismatch) - 2 * len(model.capacity) :] /= 10
    if exact:
        return Disturbances(slow / 40, slow, 0 * model.capacity, mismatch / 1000)
    return Disturbances(slow / 2, slow, spread / 2 * model.capacity, mismatch)


def swing_model(network: Network, parameters: Parameters | None = None) -> SwingModel:
    """Return the model with these parameters, or with ones that suit a real grid."""
    return SwingModel(Topology(network), parameters or _REAL_GRID)


class Observer:
    """Follows the outputs of a `SwingModel` through switching, from the measurements it may use.

    `noise` is the standard deviation of each output's measurement, or NaN if it has none. `exact`
    says that the grid is this very model. With a `cut`, surrogates stand in for absent
    measurements, except for `suspend` seconds after switching. A measurement that has been absent
    for no more than `bridge` seconds is left out of its samples, and does not change the gain.

    The uncertainty always comes from the trusted-only filter with load states: its variance, scaled
    up while its innovations are larger than it expects, plus the squared distance to its estimate.
    A filter that mistakes surrogates for measurements would vouch for far too much.
    """

    def __init__(
        self,
        model: SwingModel,
        step: float,
        noise: Array,
        *,
        load_spread: float = 0.1,
        exact: bool = False,
        load_states: bool = True,
        cut: Cut | None = None,
        suspend: float = 5.0,
        bridge: float = 0.0,
    ) -> None:
        self.model = model
        self._step, self._cut, self._suspend = step, cut, round(suspend / step)
        self._measured, self._noise = np.isfinite(noise), np.nan_to_num(noise)
        slow = expected_disturbances(model, load_spread, exact)
        # Without load states, white noise has to stand for the slow changes as well.
        white = np.maximum(slow.white, slow.loads / 10)
        plain = replace(slow, white=white, loads=0 * slow.loads, setpoints=0 * slow.setpoints)
        self._disturbances = [slow] if load_states and not cut else [slow, plain]
        self._built = lru_cache(maxsize=4)(lambda key: self.rebuild(np.frombuffer(key, dtype=bool)))
        self._completion = lru_cache(maxsize=16)(self._complete)
        plants, self._tree, self._clustered = self._built(self.model.topology.closed.tobytes())
        self._filters = [KalmanFilter(plant, cautious=not exact) for plant in plants]
        self._distrusted = np.zeros(1, dtype=bool)
        self._latest, self._suspended = b"", 0
        self._bridge, self._absent_for = round(bridge / step), np.zeros(len(noise))

    def rebuild(self, closed: Array) -> tuple[list[Plant], Clusters | None, Array]:
        """Return a topology's plants and cluster tree, and the outputs that are in that tree."""
        model = SwingModel(Topology(self.model.topology.network, closed), self.model.parameters)
        plants = [Plant(model, self._step, kind, self._noise) for kind in self._disturbances]
        if self._cut is None:
            return plants, None, np.empty(0, dtype=np.intp)
        gramian = output_gramian(model, self._disturbances[0].loads)
        # An output that moves less than its noise resembles nothing, and would only force the
        # coverage rule to merge every cluster.
        chosen = np.flatnonzero(self._measured & (np.diag(gramian) > self._noise**2))
        covariance = (gramian + np.diag(self._noise**2))[np.ix_(chosen, chosen)]
        islands = model.topology.islands[model.output_buses[chosen]]
        return plants, Clusters(covariance, islands), chosen

    def run(self, values: Array, closed: Array, distrusted: Array) -> Estimate:
        """Take the next samples: the outputs, the breakers, and a mask of the untrusted sensors.

        A value that is missing or untrusted must be NaN. When a sensor loses trust, the filters
        start afresh.
        """
        estimate = Estimate(*np.empty((3, *values.shape)))
        usable = np.isfinite(values) & self._measured
        gaps = self._gaps(usable, distrusted) if self._bridge else None
        usable = usable if gaps is None else usable | gaps
        conditions = np.hstack([usable, closed, distrusted])
        changed = np.flatnonzero((conditions[1:] != conditions[:-1]).any(axis=1)) + 1
        for start, end in pairwise([0, *changed.tolist(), len(values)] if len(values) else []):
            self._follow(closed[start], distrusted[start])
            topology = self.model.topology
            trusted = usable[start] & topology.energised[self.model.output_buses]
            key = (topology.closed.tobytes(), trusted.tobytes())
            if b"".join(key) != self._latest:
                self._latest = b"".join(key)
                estimate.changes.append(Change(start, topology, self._completion(*key)[0]))
            resumed = min(start + self._suspended, end)
            self._suspended -= resumed - start
            for rows, substitute in ((slice(start, resumed), False), (slice(resumed, end), True)):
                if rows.stop > rows.start:
                    _, matrix, covered = self._completion(*key)
                    absent = None if gaps is None else gaps[rows] & trusted
                    parts = self._filter(
                        values[rows], trusted, matrix, covered & substitute, absent
                    )
                    estimate.values[rows], estimate.uncertainty[rows], estimate.status[rows] = parts
        return estimate

    def _gaps(self, usable: Array, distrusted: Array) -> Array:
        """Return the absent values that are bridged. A change of trust ends every bridge."""
        gaps, before = np.empty_like(usable), self._distrusted
        for row, (present, doubted) in enumerate(zip(usable, distrusted, strict=True)):
            waited = self._absent_for + (self._bridge + 1 if (doubted != before).any() else 1)
            self._absent_for, before = np.where(present, 0, waited), doubted
            gaps[row] = self._absent_for <= self._bridge
        return np.asarray(gaps & ~usable & self._measured)

    def _follow(self, closed: Array, distrusted: Array) -> None:
        if (closed != self.model.topology.closed).any():
            plants, self._tree, self._clustered = self._built(closed.astype(bool).tobytes())
            for kalman, plant in zip(self._filters, plants, strict=True):
                kalman.switch(plant)
            self.model, self._suspended = plants[0].model, self._suspend
        # An alarm may come late. What the filter learnt from the attack must not outlive it.
        if (distrusted & ~self._distrusted).any():
            for kalman in self._filters:
                kalman.restart()
        self._distrusted = distrusted

    def _complete(self, closed: bytes, mask: bytes) -> tuple[Array, Array, Array]:
        """Return the cluster labels, the surrogates' matrix, and the outputs that get one."""
        trusted, chosen = np.frombuffer(mask, dtype=bool), self._clustered
        labels, covered = np.full(len(trusted), -1), np.zeros(len(trusted), dtype=bool)
        matrix = np.eye(len(trusted))
        if self._cut and self._tree:
            found = self._cut(self._tree, trusted[chosen])
            labels[chosen] = np.unique(found, return_inverse=True)[1]
            block = np.ix_(chosen, chosen)
            matrix[block], covered[chosen] = self._tree.surrogates(found, trusted[chosen])
        return labels, matrix, covered & ~trusted

    def _filter(
        self,
        values: Array,
        trusted: Array,
        surrogates: Array,
        substituted: Array,
        gaps: Array | None,
    ) -> tuple[Array, Array, Array]:
        model = self.model
        present = trusted if gaps is None else trusted & ~gaps
        changes = np.where(present, values - model.offset, 0.0)
        best, variance = self._filters[0].run(changes, trusted, gaps)
        own = best
        if len(self._filters) > 1:
            # Members move together about where the topology lets them rest, not about the offset.
            rest = self._filters[1].plant.outputs @ self._filters[1].plant.rest
            members = changes if gaps is None else np.where(gaps, best, changes)
            completed = rest + (members - rest) @ surrogates.T
            changes[:, substituted] = completed[:, substituted]
            own = self._filters[1].run(changes, trusted | substituted, gaps)[0]
        uncertainty = np.sqrt(variance + (own - best) ** 2)
        watched = np.zeros(len(model.topology.islands), dtype=bool)
        watched[model.output_buses[trusted]] = True
        unknown = ~model.topology.observable(watched)[model.output_buses]
        status = np.select(
            [unknown, present, substituted],
            [Status.UNKNOWN, Status.MEASURED, Status.SUBSTITUTED],
            Status.INFERRED,
        )
        blank = np.where(unknown, np.nan, 0.0)
        return own + model.offset + blank, uncertainty + blank, status
