"""The observer for a dynamic grid, on arrays."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.streams import Array
from federates.estimation.estimates import Change, Estimate, Status
from federates.estimation.network.expectations import Expectations
from federates.estimation.network.flows import CONTRADICTED, Expected, Fit, Flows, Sensors
from federates.estimation.network.modes import Modes, SwingFilter
from federates.estimation.network.reports import LONGEST_GAP, Belief
from federates.estimation.network.surrogates import Surrogates
from federates.estimation.observer import Cut
from grids.linear.swing import SwingModel
from grids.network import Network
from grids.network.topology import Topology

_REWEIGH = 10.0  # s after which the equations' weights are worked out again
_RETEST = 1.0  # s between two trials of the doubted breakers
_MOST_TRIED = 3
_CONSISTENT = 5.0  # the squared normalised residual of a branch's equation that fits
_LEFT_OVER = 0.02  # or this share of it, since a switched line upsets what buses are expected to do
_MOTION_MEMORY = 0.5  # s


class Sample(NamedTuple):
    """All that is known at one time. A value that is missing or untrusted is NaN."""

    time: float
    outputs: Array  # as measured
    noise: Array  # their standard deviations
    phasors: Array
    untrusted: Array  # a mask of the outputs, and then of the phasors
    closed: Array  # the trusted reports
    doubted: Array
    positions: Array
    planned: Array  # changes of each bus's demand, and then of each plant's set-point


class NetworkObserver:
    """Follows the outputs of a `SwingModel`, with none of its dense matrices.

    A `SwingFilter` finds the frequencies. From those the swing equation says what each generator
    should be sending, and `Flows` weighs that and the expected loads against the phasors. With a
    `cut`, surrogates take the place of the model for hidden frequencies and generators.

    `adjusted` gives the network and the buses' added susceptances at some positions.
    """

    def __init__(
        self,
        model: SwingModel,
        step: float,
        sensors: Sensors,
        direct: Array,
        adjusted: Callable[[Array], tuple[Network, Array]],
        *,
        load_spread: float = 0.1,
        cut: Cut | None = None,
        suspend: float = 5.0,
    ) -> None:
        self._case, self._step, self._sensors = model, step, sensors
        self._direct, self._adjusted, self._suspend = direct, adjusted, suspend
        network = model.topology.network
        self._buses, self._hertz = len(network.buses), network.nominal_hz
        self._belief = Belief(model.topology.closed)
        self.model, self._swings = model, SwingFilter(Modes(model), step)
        self._expected = expected = Expectations(model, step, load_spread)
        self._surrogates = cut and Surrogates(model, self._swings.modes, expected.load_spread, cut)
        size = len(model.names) + len(sensors.noise)
        self._age, self._untrusted = np.full(size, np.inf), np.zeros(size, dtype=bool)
        self._outputs = np.full(len(model.names), np.nan)
        self._phasors = np.full(len(sensors.noise), np.nan, complex)
        self._motion, self._last_motion = np.zeros((2, len(sensors.noise)))
        self._frequency = np.zeros(self._buses)
        self._built_for, self._arranged_for = b"", b""
        self._built = self._due = self._tested = self._switched = -np.inf

    def run(self, samples: list[Sample]) -> Estimate:
        found = Estimate(*np.empty((3, len(samples), len(self._case.names))))
        for row, sample in enumerate(samples):
            *parts, labels = self._estimate(sample)
            found.values[row], found.uncertainty[row], found.status[row] = parts
            if labels is not None:
                found.changes.append(Change(row, self.model.topology, labels))
        return found

    def _estimate(self, sample: Sample) -> tuple[Array, Array, Array, Array | None]:
        buses, present = self._buses, np.isfinite(sample.outputs)
        if (sample.untrusted & ~self._untrusted).any():
            # The alarm may be late, and what the attack has taught must go.
            self._swings.restart()
            self._expected.restart()
        self._untrusted = sample.untrusted
        stale = self._bridge(sample)
        self._belief.follow(sample.closed, sample.doubted, sample.time)
        self._follow(sample)
        model = self.model
        freq, power, rest = slice(buses), slice(buses, 2 * buses), slice(2 * buses, None)
        live = model.topology.energised[model.output_buses]
        labels = self._arrange(np.isfinite(self._outputs) & live)

        measured = np.where(live, sample.outputs, np.nan)[freq] - self._hertz
        self._frequency, spread, rate = self._swings.update(measured, sample.noise[freq] ** 2)
        planned = self._expected.planned(sample.planned).power.real
        changes = np.zeros(len(present))
        changes[freq], changes[power] = (
            self._frequency,
            self._expected.response(self._frequency, rate),
        )
        voltage, rough = self._flows.rough(self._phasors)
        substituted = np.zeros(len(present), dtype=bool)
        if self._surrogates and sample.time >= self._switched + self._suspend:
            known = changes.copy()
            read = np.where(self._flows.seen, rough, self._outputs[power]) - planned
            known[power] = np.where(np.isfinite(self._outputs[power]), read, changes[power])
            substituted[self._surrogates.outputs] = True
            changes[substituted] = self._surrogates.fill(known)[substituted]
        fit = self._flows.fit(self._phasors, voltage, planned + changes[power])
        self._test_breakers(sample, fit, planned + changes[power])
        if self._flows.outdated(self._phasors, fit):
            self._due = min(self._due, self._built + _RETEST)

        values, variance = np.empty((2, len(present)))
        values[freq] = self._hertz + changes[freq]
        variance[freq] = spread + (changes[freq] - self._frequency) ** 2
        values[power], variance[power] = self._metered(fit, planned + changes[power], sample)
        variance[power] += stale
        values[rest], variance[rest] = self._expected.turbines(
            values[power], variance[power], sample.planned
        )
        values[rest] = np.where(present[rest], sample.outputs[rest], values[rest])
        variance[rest] = np.where(present[rest], sample.noise[rest] ** 2, variance[rest])
        sending = self._sensors.places[0, np.isfinite(sample.phasors)]
        heard = np.append(model.output_buses[present], sending)
        unknown = ~model.topology.observable(heard)[model.output_buses]
        status = np.full(len(present), Status.INFERRED.value)
        status[substituted], status[present] = Status.SUBSTITUTED, Status.MEASURED
        status[unknown] = Status.UNKNOWN
        values[unknown] = variance[unknown] = np.nan
        return values, np.sqrt(variance), status, labels

    def _bridge(self, sample: Sample) -> Array:
        """Keep the last values through a gap, and return the variance that it adds to each bus."""
        count, (bus, branch, _) = len(self._outputs), self._sensors.places
        fresh = np.append(np.isfinite(sample.outputs), np.isfinite(sample.phasors))
        before = self._age[count:] + 1
        self._age = np.where(fresh, 0, np.where(sample.untrusted, np.inf, self._age + 1))
        kept = np.where(self._age * self._step <= LONGEST_GAP, 1, np.nan)
        self._outputs = np.where(fresh[:count], sample.outputs, self._outputs * kept[:count])
        turned = self._phasors * np.exp(2j * np.pi * self._step * self._frequency)[bus]
        self._phasors = np.where(fresh[count:], sample.phasors, turned * kept[count:])
        # How far each phasor moves in a sample. The lesser of two is taken, to leave out a jump.
        moved = np.nan_to_num(np.abs(self._phasors - turned) / before) ** 2
        fading = np.where(fresh[count:], math.exp(-self._step / _MOTION_MEMORY), 1)
        self._motion = np.maximum(fading * self._motion, np.minimum(moved, self._last_motion))
        self._last_motion = moved
        held = np.flatnonzero(~fresh[count:] & np.isfinite(self._phasors) & (branch >= 0))
        added = self._motion[held] * self._age[count + held] ** 2
        ends = self._case.topology.network.ends[:, branch[held]]
        return np.bincount(ends.ravel(), np.tile(added, 2), self._buses)

    def _follow(self, sample: Sample) -> None:
        """Bring the models up to date with the breakers, the positions and the phasors in use."""
        closed = self._belief.closed
        if (closed != self.model.topology.closed).any():
            self.model = self._model_for(closed)
            self._swings.switch(Modes(self.model))
            self._expected.switch(self.model)
            self._switched = sample.time if self._built_for else -np.inf
        key = b"".join(a.tobytes() for a in (closed, sample.positions, np.isfinite(self._phasors)))
        if key != self._built_for or sample.time >= self._due:
            self._flows = self._flows_for(self.model, sample)
            self._built_for, self._built, self._due = key, sample.time, sample.time + _REWEIGH

    def _model_for(self, closed: Array) -> SwingModel:
        return SwingModel(Topology(self._case.topology.network, closed), self._case.parameters)

    def _flows_for(self, model: SwingModel, sample: Sample) -> Flows:
        network, susceptance = self._adjusted(sample.positions)
        power, spread = self._expected.planned(sample.planned)
        expected = Expected(power + 1j * susceptance, spread)
        return Flows(network, model.topology, self._sensors, expected, self._phasors)

    def _arrange(self, trusted: Array) -> Array | None:
        """Return the clusters, if they or the topology may have changed."""
        topology = self.model.topology
        key = topology.closed.tobytes() + (trusted.tobytes() if self._surrogates else b"")
        if key == self._arranged_for:
            return None
        self._arranged_for = key
        if self._surrogates:
            return self._surrogates.arrange(trusted, topology.islands)
        return np.full(len(trusted), -1)

    def _test_breakers(self, sample: Sample, fit: Fit, expected: Array) -> None:
        """Move a doubted breaker if the trusted phasors contradict it, and fit its other state."""
        tests = fit.tests * self._belief.doubted[: len(fit.tests)]
        if tests.max(initial=0) < CONTRADICTED or sample.time < self._tested + _RETEST:
            return
        self._tested, least, best = sample.time, fit.misfit - CONTRADICTED, None
        for branch in np.argsort(-tests)[:_MOST_TRIED]:
            if tests[branch] >= CONTRADICTED:
                closed = self.model.topology.closed.copy()
                closed[branch] ^= True
                flows = self._flows_for(self._model_for(closed), sample)
                other = flows.fit(self._phasors, flows.rough(self._phasors)[0], expected)
                fits = other.tests[branch] < max(_CONSISTENT, _LEFT_OVER * tests[branch])
                if other.misfit < least and fits:
                    least, best = other.misfit, closed
        if best is not None:
            self._belief.closed = best

    def _metered(self, fit: Fit, expected: Array, sample: Sample) -> tuple[Array, Array]:
        """Add what meters of bus power say. An island with no phasor has only its balance."""
        seen, power = self._flows.seen, slice(self._buses, 2 * self._buses)
        if seen.all() and not self._direct[power].any():
            return fit.power, fit.variance
        value = np.where(seen, fit.power, expected)
        variance = np.where(seen, fit.variance, self._expected.spread**2)
        read = self._direct[power] & np.isfinite(self._outputs[power])
        noise = sample.noise[power] ** 2 * (1 + self._age[power]) ** 2
        value[read], variance[read] = self._outputs[power][read], noise[read]
        islands = self.model.topology.islands
        losses = self.model.offset[power]
        lack, total = (np.bincount(islands, part)[islands] for part in (losses - value, variance))
        share = ~seen * variance / total
        surprise = np.maximum(~read * lack**2 / total, 1)
        return value + share * lack, variance * (1 - share / 2) * surprise
