"""The observers on arrays: trusted-only, with or without load states, and cluster-augmented."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cosim.streams import Array
from federates.estimation.clusters import Clusters, output_gramian
from federates.estimation.estimates import Change, Estimate, Status
from federates.estimation.kalman import KalmanFilter
from federates.estimation.plant import Disturbances, Plant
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


def expected_loads(network: Network, spread: float) -> tuple[Array, float]:
    """Return how far each bus's load is expected to move, and the size of the mean load."""
    loads = np.abs(bus_loads(network))
    loaded = np.isin(list(network.bus_index), [load.bus for load in network.loads])
    mean = (loads.sum() or 1) / max(loaded.sum(), 1)
    return spread * np.maximum(loads, _LEAST_SIZE * mean) * loaded, mean


def expected_disturbances(model: SwingModel, spread: float, exact: bool) -> Disturbances:
    """Let each load move slowly by `spread` of its size, and each set-point by half that share."""
    slow, mean = expected_loads(model.topology.network, spread)
    mismatch = np.where(model.is_frequency, _FREQUENCY_MISMATCH, _POWER_MISMATCH * mean)
    # A turbine keeps an error for many samples, so a little each sample is as much.
    mismatch[len(mismatch) - 2 * len(model.capacity) :] /= 10
    if exact:
        return Disturbances(slow / 40, slow, 0 * model.capacity, mismatch / 1000)
    return Disturbances(slow / 2, slow, spread / 2 * model.capacity, mismatch)


def swing_model(network: Network, parameters: Parameters | None = None) -> SwingModel:
    """Return the model with these parameters, or with ones that suit a real grid."""
    return SwingModel(Topology(network), parameters or _REAL_GRID)


class _Completion(NamedTuple):
    """The clusters for one set of usable outputs, and the surrogates for the others."""

    labels: Array
    outputs: Array  # those that get a surrogate
    matrix: Array  # a row for each of them, and a column for each output in the tree


def _runs(conditions: Array) -> list[tuple[int, int]]:
    """Return the start and the end of each run of equal rows."""
    changed = np.flatnonzero((conditions[1:] != conditions[:-1]).any(axis=1)) + 1
    return list(pairwise([0, *changed.tolist(), len(conditions)] if len(conditions) else []))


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
        self._numbered = lru_cache(maxsize=512)(self._number)
        plants, self._tree, self._clustered = self._built(self.model.topology.closed.tobytes())
        self._bridge, self._absent_for = round(bridge / step), np.zeros(len(noise))
        self._filters = [KalmanFilter(plant, not exact, self._bridge > 0) for plant in plants]
        self._was_usable = self._measured
        self._distrusted = np.zeros(1, dtype=bool)
        self._latest, self._suspended = b"", 0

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

    def run(
        self,
        values: Array,
        closed: Array,
        distrusted: Array,
        lost: Array | None = None,
        planned: Array | None = None,
    ) -> Estimate:
        """Take the next samples: the outputs, the breakers, and a mask of the untrusted sensors.

        A value that is missing or untrusted must be NaN. Those that `lost` marks are expected back,
        so the filters keep their gains. When a sensor loses trust, the filters start afresh.
        `planned` has the known changes of demand and set-points, which are slow: the filters follow
        the rest, about where those alone would settle the grid.
        """
        estimate = Estimate(*np.empty((3, *values.shape)))
        usable = np.isfinite(values) & self._measured
        gaps = self._bridged(usable, distrusted) if self._bridge else self._awaited(usable, lost)
        usable |= gaps
        for start, end in _runs(np.hstack([usable, closed, distrusted])):
            self._follow(closed[start], distrusted[start])
            trusted = usable[start] & self.model.topology.energised[self.model.output_buses]
            resumed = min(start + self._suspended, end)
            self._suspended -= resumed - start
            for rows, substitute in ((slice(start, resumed), False), (slice(resumed, end), True)):
                if rows.stop > rows.start:
                    known = 0.0 if planned is None else planned[rows] @ self.model.static_gain.T
                    rest = values[rows] - known
                    part = self._filter(rest, trusted, gaps[rows] & trusted, substitute)
                    estimate.values[rows], estimate.status[rows] = part.values + known, part.status
                    estimate.uncertainty[rows] = part.uncertainty
                    estimate.changes += [
                        Change(rows.start + c.row, c.topology, c.clusters) for c in part.changes
                    ]
        return estimate

    def _awaited(self, usable: Array, lost: Array | None) -> Array:
        """Return the lost values of outputs that were usable when they last came."""
        known = np.vstack([self._was_usable, usable])
        if lost is not None:
            for row, absent in enumerate(lost):
                np.copyto(known[row + 1], known[row], where=absent)
        self._was_usable = known[-1]
        return np.asarray(known[1:] & ~usable)

    def _bridged(self, usable: Array, distrusted: Array) -> Array:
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

    def _complete(self, closed: bytes, mask: bytes) -> _Completion:
        trusted, chosen = np.frombuffer(mask, dtype=bool), self._clustered
        if not (self._cut and self._tree):
            return _Completion(np.full(len(trusted), -1), chosen[:0], np.empty((0, len(chosen))))
        trusted = trusted[chosen]
        found, absent = self._cut(self._tree, trusted), (~trusted).nonzero()[0]
        labels = self._numbered(closed, found.astype(np.intp, copy=False).tobytes())
        matrix, covered = self._tree.surrogates(found, trusted, absent)
        return _Completion(labels, chosen[absent[covered]], matrix[covered])

    def _number(self, closed: bytes, found: bytes) -> Array:
        """Return the number of each output's cluster, or -1, given the labels of the tree."""
        labels = np.full(len(self._noise), -1)
        labels[self._clustered] = np.unique(np.frombuffer(found, np.intp), return_inverse=True)[1]
        return labels

    def _filter(self, values: Array, trusted: Array, gaps: Array, substitute: bool) -> Estimate:
        """Estimate samples that have one topology, and the same outputs but for their gaps."""
        model, topology = self.model, self.model.topology
        present, closed = trusted & ~gaps, topology.closed.tobytes()
        changes = np.where(present, values - model.offset, 0.0)
        best, variance = self._filters[0].run(changes, trusted, gaps)
        # A bridged gap changes no cluster and gets no surrogate.
        counted = np.broadcast_to(trusted, gaps.shape) if self._bridge else present
        members = np.where(gaps, best, changes) if self._bridge else changes
        # Members move together about where the topology lets them rest, not about the offset.
        rest = self._filters[-1].plant.sparse_outputs @ self._filters[-1].plant.rest
        members = (members - rest)[:, self._clustered]
        substituted, found = np.zeros(gaps.shape, dtype=bool), []
        for start, end in _runs(counted) if self._cut else [(0, len(gaps))]:
            mask = (counted[start] if self._cut else trusted).tobytes()
            labels, outputs, matrix = self._completion(closed, mask)
            if closed + mask != self._latest:
                self._latest = closed + mask
                found.append(Change(start, topology, labels))
            if substitute and len(outputs):
                changes[start:end, outputs] = rest[outputs] + members[start:end] @ matrix.T
                substituted[start:end, outputs] = True
        own = best
        if len(self._filters) > 1:
            used = trusted.copy()
            used[self._completion(closed, trusted.tobytes()).outputs] = substitute
            substituted &= used
            absent = used & ~present & ~substituted
            own = self._filters[1].run(changes, used, absent, variance=False)[0]
        uncertainty = np.sqrt(variance + (own - best) ** 2)
        unknown = self._unknown(counted)
        status = np.select(
            [unknown, present, substituted],
            [Status.UNKNOWN, Status.MEASURED, Status.SUBSTITUTED],
            Status.INFERRED,
        )
        blank = np.where(unknown, np.nan, 0.0)
        return Estimate(own + model.offset + blank, uncertainty + blank, status, found)

    def _unknown(self, present: Array) -> Array:
        """Return a mask of the outputs in islands where no output is present."""
        islands = self.model.topology.islands[self.model.output_buses]
        numbers, places = np.unique(islands, return_inverse=True)
        return np.asarray(present @ (islands[:, None] == numbers).astype(float) == 0)[:, places]
