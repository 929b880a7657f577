"""False data that fits the network: a = h(x') - h(x), for a true state x and a false one x'."""

import heapq
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim import Block, SettingError, Stream
from cosim.streams import TIME_TOLERANCE, Array
from federates.measurement.breakers import ReportedBreakers
from federates.measurement.meters import Meters
from federates.measurement.positions import ReportedPositions
from grids.network import Network
from grids.network.least_squares import StateEstimator, WeightedLeastSquares
from grids.network.quantities import Quantities
from grids.network.topology import Topology, breaker_names

Reading = tuple[str, str]  # a place and a quantity
_REFRESH = 1.0  # s; PMU frames in between get the last false data, turned with the grid
# pu. The false state is a weighted fit: with these deviations for a condition and for a preference.
_EXACTLY, _LOOSELY = 1e-4, 10.0
_MET, _ROUNDING = 1e-6, 1e-9
_NO_INJECTION = 1e-3  # pu
_MOST_TRIALS, _MOST_REFITS = 2000, 8
_SHOWN = 1e-2  # a goal that moves no reading by this share of its own size is not measured


@dataclass(frozen=True)
class Goal:
    """Readings that the false state must have, as a function of those of the true one.

    `wanted` also gets the share of the attack that is built up by now. `trial` stands in for a
    goal that may ask for nothing in the case's own power flow, when meters are tried.
    """

    readings: Sequence[Reading]
    wanted: Callable[[Array, float], Array]
    trial: "Goal | None" = None


class Forger:
    """An attacker's own copy of the network, and its own estimate from the stream that it reads."""

    def __init__(self, stream: Stream, network: Network) -> None:
        self.network, self.model = network, Quantities(network)
        self.meters = meters = Meters(stream, self.model, "intercept")
        if not len(meters):
            raise SettingError("kind", "this needs a pmu's frames or an rtu's scans.")
        self._stream = stream
        self._breakers = ReportedBreakers(stream, breaker_names(network))
        self._estimator = StateEstimator(self.model, meters.readings)
        self._reported = ReportedPositions(stream, network)
        self._taps = np.zeros(len(self._reported.lines))
        self._tick, self._change, self._seen = -1, np.zeros(len(meters)), np.zeros(len(meters))
        self._voltages = meters.is_voltage[meters.is_phasor][: meters.is_phasor.sum() // 2]

    @cached_property
    def zero_injections(self) -> list[str]:
        """The buses with no load, generator or shunt, at which the currents add up to nothing."""
        network, model = self.network, self.model
        used = {g.bus for g in network.generators} | {d.bus for d in network.loads if d.p or d.q}
        idle = [bus for bus in network.bus_index if bus not in used]
        sums = model.selection((bus, half) for bus in idle for half in ("i_real", "i_imag"))
        drawn = sums @ model.values(model.power_flow(), Topology(network).branches)
        sizes = np.hypot(drawn[::2], drawn[1::2])
        return [bus for bus, size in zip(idle, sizes, strict=True) if size < _NO_INJECTION]

    def false_state(
        self, goal: Goal, held: Collection[str], kept: Sequence[str]
    ) -> Callable[[Array, Array, Array, float], Array]:
        """Return what finds the quantities of a state that meets the goal.

        That state shows at held meters alone, and changes their readings as little as it can. The
        buses in `kept` go on having the same sum of currents.
        """
        fit = _Fit(self, goal, held, kept)

        def find(state: Array, closed: Array, references: Array, share: float) -> Array:
            wanted = fit.wanted(self.model.values(state, closed), share)
            return fit.values(wanted, state, closed, references)

        return find

    def can_hide(self, goal: Goal, held: Collection[str], kept: Sequence[str]) -> bool:
        """Return whether these meters are enough, in the case's own power flow.

        Across a short line the held meters pull the fit a little off its conditions. Aiming beyond
        them by that much soon removes such a miss, and leaves one that no state can avoid.
        """
        fit = _Fit(self, goal.trial or goal, held, kept)
        wanted = fit.wanted(self.model.values(*self._at_rest[:2]), 1.0)
        aim, before = wanted.copy(), np.inf
        for _ in range(_MOST_REFITS + 1):
            miss = (wanted - fit.selection @ fit.values(aim, *self._at_rest))[fit.conditions]
            if not _MET <= (worst := np.abs(miss).max()) < before / 2:
                break
            aim[fit.conditions] += miss
            before = worst
        return bool(worst < _MET)

    def shows(self, goal: Goal, held: Collection[str], kept: Sequence[str]) -> bool:
        """Return whether any reading has to change, unless the goal itself asks for no change."""
        fit, true = (
            _Fit(self, goal.trial or goal, held, kept),
            self.model.values(*self._at_rest[:2]),
        )
        wanted = fit.wanted(true, 1.0)
        change = self.meters.selection @ (fit.values(wanted, *self._at_rest) - true)
        asked = np.abs(wanted - fit.selection @ true).max()
        return bool(asked < _MET or np.abs(change).max() > _SHOWN * asked)

    @cached_property
    def _at_rest(self) -> tuple[Array, Array, Array]:
        """The state, closed branches and reference buses of the case's own power flow."""
        topology = Topology(self.network)
        firsts = self._estimator.reference_buses(topology.islands)
        references = firsts[:0] if self._voltages.any() else firsts
        return self.model.power_flow(), topology.branches, references

    def fewest(
        self, goal: Goal, seeds: Sequence[list[str]], kept: Sequence[str]
    ) -> list[str] | None:
        """Return the fewest meters that hide a change of the voltages at one of the seeds.

        A best-first search over the sets of buses whose voltages move. Every meter at or beside
        one must be held, and a kept bus that is beside one needs a second to cancel it.
        """
        near = {bus: {bus} for bus in self.network.bus_index}
        for branch in self.network.branches:
            for bus in (branch.from_bus, branch.to_bus) if branch.closed else ():
                near[bus] |= {branch.from_bus, branch.to_bus}
        metered = set(self.meters.stations)

        def entry(moved: Collection[str]) -> tuple[int, list[str], list[str]]:
            held = set().union(*(near[bus] for bus in moved)) & metered
            return len(held), sorted(moved), sorted(held)

        queue = sorted(entry(seed) for seed in seeds)
        tried: set[tuple[str, ...]] = set()
        while queue and len(tried) < _MOST_TRIALS:
            _, moved, held = heapq.heappop(queue)
            if tuple(moved) in tried:
                continue
            tried.add(tuple(moved))
            touched = [bus for bus in kept if near[bus].intersection(moved)]
            lone = [bus for bus in touched if len(near[bus].intersection(moved)) == 1]
            if not lone and self.can_hide(goal, held, kept):
                return held
            around = set().union(*(near[bus] for bus in lone[:1] or moved))
            for bus in around.difference(moved):
                heapq.heappush(queue, entry([*moved, bus]))
        return None

    def changes(
        self,
        block: Block,
        rows: Array,
        shares: Array,
        forged: Callable[[Array, Array, Array, float], Array],
    ) -> Array:
        """Return what to add to each reading of a block, which is nothing outside `rows`.

        `forged` takes the estimated state, the closed branches, the reference buses and the share
        of the attack, and returns the false vector of quantities.
        """
        meters, estimator = self.meters, self._estimator
        readings, reported = meters.read(block), self._breakers.closed(block)
        changes, linear = np.zeros(readings.shape), meters.is_phasor.all()
        taps = np.nan_to_num(self._reported.at(block, block.delivered)[:, : len(self._taps)])
        for row, share in zip(rows.tolist(), shares.tolist(), strict=True):
            if (taps[row] != self._taps).any():
                self._taps = taps[row]
                self.model.use(self._reported.network(self._taps).admittances)
            tick = int(block.time[row] / _REFRESH + TIME_TOLERANCE)
            moved = estimator.switch(reported[row])
            if (moved or tick != self._tick or not linear) and np.isfinite(readings[row]).any():
                self._tick, self._seen = tick, readings[row]
                state = estimator.estimate(self._seen, meters.deviations(self._seen, 0.0)).state
                closed = estimator.topology.branches
                false = forged(state, closed, estimator.references, 1.0 if linear else share)
                self._change = meters.selection @ (false - self.model.values(state, closed))
                self._change[np.abs(self._change) < _ROUNDING] = 0  # or it would be labelled
                self._change[estimator.left_out] = 0  # a dead bus that reads anything is a giveaway
            changes[row] = share * self._turned(readings[row]) if linear else self._change
        return changes

    def _turned(self, readings: Array) -> Array:
        """Turn the last false phasors as far as the grid's voltages have turned since."""
        now, then, change = (_complex(z) for z in (readings, self._seen, self._change))
        turn = np.nansum((now * then.conj())[self._voltages])
        change = change * np.exp(1j * np.angle(turn))
        return np.append(change.real, change.imag)


class _Fit:
    """A weighted fit of the held readings, loosely, and of every other and the goal, exactly."""

    def __init__(
        self, forger: Forger, goal: Goal, held: Collection[str], kept: Sequence[str]
    ) -> None:
        own = [r for r in forger.meters.readings if r[0].partition(".")[0] in held]
        others = [r for r in forger.meters.readings if r[0].partition(".")[0] not in held]
        others += [(bus, half) for bus in kept for half in ("i_real", "i_imag")]
        self._goal, self._model = goal, forger.model
        self.selection = self._model.selection([*own, *others, *goal.readings])
        self._solver = WeightedLeastSquares(self._model, self.selection)
        counts = [len(own), len(others) + len(goal.readings)]
        self._deviation = np.repeat([_LOOSELY, _EXACTLY], counts)
        self.conditions, self._aimed = slice(len(own), None), slice(len(own) + len(others), None)

    def wanted(self, true: Array, share: float) -> Array:
        wanted = self.selection @ true
        wanted[self._aimed] = self._goal.wanted(wanted[self._aimed], share)
        return np.asarray(wanted)

    def values(self, wanted: Array, state: Array, closed: Array, references: Array) -> Array:
        false = self._solver.fit(wanted, self._deviation, closed, state, references)
        return self._model.values(false, closed)


def _complex(readings: Array) -> Array:
    return np.asarray(readings[: len(readings) // 2] + 1j * readings[len(readings) // 2 :])


class MatchingFrequency:
    """Adds to each PMU's frequency the rate at which the attack turns its voltage."""

    def __init__(self, stream: Stream) -> None:
        parts = ("va", "freq", "rocof")
        pmus = [t for t in stream.targets if all(f"{t}.{part}" in stream for part in parts)]
        self._angles, *self._rates = (stream.index(f"{t}.{part}" for t in pmus) for part in parts)
        self._rate, self._last = stream.rate or 1.0, np.zeros((2, len(pmus)))

    def apply(self, block: Block, before: Array) -> None:
        """Take the block as it is now, and its values before the attack."""
        turn = block.values[:, self._angles] - before[:, self._angles]
        signal = np.angle(np.exp(1j * turn)) / (2 * np.pi)
        for last, columns in zip(self._last, self._rates, strict=True):
            rates = np.empty(signal.shape)
            for row, value in enumerate(signal):
                rates[row] = np.nan_to_num(value - last) * self._rate
                last[:] = np.where(np.isnan(value), last, value)
            block.values[:, columns] += (signal := rates)
