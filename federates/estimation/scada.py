"""The control room's state estimator, which is also its detector of bad data."""

import math
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cosim import (
    Block,
    Detector,
    Field,
    Hold,
    Input,
    Inputs,
    Output,
    Quality,
    Seconds,
    SettingError,
    Stream,
)
from cosim.meta import selected
from cosim.streams import TIME_TOLERANCE, Array, wrap_angle
from cosim.units import Fraction
from federates.detection.acknowledgement import AlarmHandling, AlarmSettings
from federates.detection.tap_check import TapCheck
from federates.grid.streams import channels, interleaved
from federates.measurement.breakers import ReportedBreakers
from federates.measurement.meters import Meters
from federates.measurement.positions import ReportedPositions
from federates.measurement.stuck import StuckMeters
from federates.names import network_of
from grids.network.errors import listed
from grids.network.quantities import Quantities
from grids.network.ratings import ratings
from grids.network.topology import breaker_names

if TYPE_CHECKING:
    from grids.network.least_squares import Solution

_OLDEST_FRAME = 1.0  # s
_OVERDUE_TABLES = 3  # once this many have not come, the last one is no longer used
_SURE_TIME = 2 << 6  # the flags of a time error under 1 µs
_FIELD_WANDER = 0.01
_STRAINED = 0.9  # of a rating; between equal explanations, the one that is furthest above it wins
_AT_BUS = [("vm", "pu", 1.0), ("va", "rad", 0.0), ("p", "pu", 0.0), ("q", "pu", 0.0)]
_AT_BRANCH = [("p", "pu", 0.0), ("q", "pu", 0.0), ("loading", "", 0.0)]
_STATISTICS = [(name, "", 0.0) for name in ("chi_square", "freedom", "largest_residual", "removed")]


class ScadaEstimator(Detector):
    """AC weighted least squares on the reported topology, with its tests for bad data.

    The score is the larger of two ratios: the chi-square statistic to its limit, and the squared
    largest normalised residual to its limit. It goes to the bus with that residual. While a test
    fails, the worst measurement is removed and the state is estimated again. If one still fails
    after `most_removed`, the estimate is flagged as invalid.

    With `robust`, it removes the fewest whole meters or PMU clocks, up to three, that let the rest
    pass. So no one meter moves an estimate further than two could do unseen, alarm or no alarm.
    Where as few others would do, and they are two or more, the higher loading is believed. A
    breaker on which two RTUs differ is taken as it fits best.

    It follows the taps that the RTUs report, and scores a bus whose report does not fit the
    transformer's voltages. The readings that fail when an alarm is acknowledged are from then on
    corrected by what they were off.
    """

    class Settings(AlarmSettings):
        period: Seconds = Field(4.0, ge=1e-3, description="Time between two snapshots")
        false_alarms: float = Field(
            1e-4, gt=0, lt=1, description="Chance per snapshot that noise alone fails a test"
        )
        confirm: int | None = Field(
            None,
            ge=1,
            description="Snapshots in a row that must fail; if left out, one more than the number "
            "whose scans can straddle a real event",
        )
        most_removed: int = Field(10, ge=0, description="Bad measurements removed from a snapshot")
        robust: bool = Field(
            False, description="Remove whole meters or clocks, so that no one meter can mislead it"
        )
        trust_frames: bool = Field(
            False, description="The PMUs are protected: an RTU that contradicts one is removed"
        )
        holdover: bool = Field(
            False, description="Leave out a PMU whose flags say that its clock may be 1 µs off"
        )
        skip_stuck: bool = Field(
            False, description="Leave out a meter whose readings all repeat, as if it were silent"
        )
        wander: Fraction | None = Field(
            None,
            ge=0,
            description="By how much a flow may move between scans; 1% with field errors, else 0",
        )

    settings: Settings
    scans = Input("An rtu's scans")
    frames = Input("PMU frames, of which the latest joins each snapshot", optional=True)
    distrust = Inputs(
        "Other detectors' alarms; the PMUs that they blame are left out", "alarm", optional=True
    )
    estimate = Output(
        "`vm`, `va`, `p` and `q` of each bus, `p`, `q` and `loading` of each branch, and `closed`"
    )
    statistics = Output("`chi_square`, `freedom` and `largest_residual` at first, and `removed`")

    def setup(self) -> None:
        self._network = network = network_of(self.scans, "inputs.scans")
        self._quantities = model = Quantities(network)
        self._meters = [Meters(self.scans, model, "inputs.scans")]
        self._meters += [Meters(self.frames, model, "inputs.frames")] if self.frames else []
        if self._meters[0].is_voltage.all():
            raise SettingError("inputs.scans", "this has no flows. Read an rtu, or a pmu.")
        if self.frames and not self._meters[1].is_phasor.any():
            raise SettingError("inputs.frames", "this holds no phasors. Read a pmu's frames.")
        if self.settings.robust and self.settings.trust_frames:
            raise SettingError("trust_frames", "a `robust` estimator trusts no meter. Choose one.")
        stations = [bus for meters in self._meters for bus in meters.stations]
        self._targets = list(dict.fromkeys(stations))
        position = {bus: i for i, bus in enumerate(self._targets)}
        self._blamed = np.array([position[bus] for bus in stations], dtype=np.intp)
        self._suspect = np.arange(len(stations)) < len(self._meters[0])
        self._suspect |= not self.settings.trust_frames
        # An RTU and a PMU at one bus are two meters.
        is_pmu = np.arange(len(stations)) >= len(self._meters[0])
        self.meter_numbers = self._blamed + len(self._targets) * is_pmu
        self._distrust = [
            (Hold(alarms), np.equal.outer(alarms.targets, stations) & is_pmu)
            for alarms in self.distrust
            if alarms
        ]
        streams = [self.scans, self.frames][: len(self._meters)]
        self._breakers = [ReportedBreakers(stream, breaker_names(network)) for stream in streams]
        self._stuck = StuckMeters(self.scans), StuckMeters(self.frames)
        self._holds = [Hold(self.scans), Hold(self.frames)]
        self._reported, self._check = ReportedPositions(self.scans, network), TapCheck(self.scans)
        self._tapped = np.array([position[bus] for bus in self._check.stations], dtype=np.intp)
        self._taps = np.zeros(len(self._reported.lines))
        if self._check.unchecked:
            lines = listed(self._check.unchecked)
            self.notes.append(f"with an RTU at one end only, the tap of {lines} is not checked.")
        self._handling = AlarmHandling(self, self._targets, self.scans)
        self._corrections, self._misfits = np.zeros((2, len(stations)))
        period = self.settings.period
        straddling = math.ceil(self.scans.meta.get("longest_scan", 0) / period - TIME_TOLERANCE)
        confirm = self.settings.confirm or max(straddling, 1) + 1
        self._peaks: deque[float] = deque([0.0] * confirm, confirm)
        self._oldest_table = max(period, _OVERDUE_TABLES / (self.scans.rate or TIME_TOLERANCE))
        self._ratings = ratings(network)
        described = channels(network.bus_index, _AT_BUS)
        described += channels((branch.name for branch in network.branches), _AT_BRANCH)
        described += channels(breaker_names(network), [("closed", "", 1.0)])
        meta = selected(self.scans.meta, "network", "base_mva", "nominal_hz", "governed")
        self.estimate = Stream(described, self.score_rate(), meta)
        self.statistics = Stream(channels(["system"], _STATISTICS), self.score_rate())

    def targets(self) -> list[str]:
        return self._targets

    def score_rate(self) -> float:
        return 1 / self.settings.period

    @property
    def meters(self) -> list[Meters]:
        """The readings of the scans, and then of the frames. An assessment works on these too."""
        return self._meters

    def deviations(self, readings: list[Array]) -> Array:
        """Return the standard deviation of every reading, given those of each of `meters`."""
        wander = self.settings.wander
        if wander is None:
            wander = _FIELD_WANDER * bool(self.scans.meta.get("accuracy_class"))
        pairs = zip(self._meters, readings, strict=True)
        return np.concatenate([meters.deviations(part, wander) for meters, part in pairs])

    def limits(self, freedom: int, readings: int) -> tuple[float, float]:
        """Return the limits of the chi-square statistic and of a squared normalised residual."""
        from scipy.special import chdtri

        chance = self.settings.false_alarms / 2
        limit = chdtri(freedom, chance) if freedom > 0 else np.inf
        return limit, chdtri(1, chance / max(readings, 1))

    def start(self) -> None:
        from grids.network.least_squares import StateEstimator
        from grids.network.robust import RobustEstimator

        readings = [reading for meters in self._meters for reading in meters.readings]
        self._estimator = StateEstimator(self._quantities, readings)
        given = self._estimator, self._quantities, readings, self.meter_numbers
        self._robust = RobustEstimator(*given, self._ratio)

    def step(  # type: ignore[override]
        self, scans: Block, frames: Block, distrust: Sequence[Block] = ()
    ) -> dict[str, Block]:
        if self.settings.skip_stuck:
            scans, frames = self._stuck[0].without(scans), self._stuck[1].without(frames)
        times = self.window.times(self.score_rate())
        held = [hold.at(b, times) for hold, b in zip(self._holds, (scans, frames), strict=True)]
        taps = np.nan_to_num(self._reported.at(scans, times)[:, : len(self._taps)])
        self._check.take(scans, self.window)
        if self.settings.holdover and self.frames:
            held[1].values[(held[1].quality & np.uint16(Quality.TIME_ERROR)) > _SURE_TIME] = np.nan
        parts = [meters.read(block) for meters, block in zip(self._meters, held, strict=False)]
        parts[0][times - held[0].delivered > self._oldest_table - TIME_TOLERANCE] = np.nan
        closed = self._breakers[0].closed(held[0])
        if self.frames:
            parts[1][times - held[1].delivered > _OLDEST_FRAME] = np.nan
            unscanned = self._breakers[0].unreported
            closed[:, unscanned] = self._breakers[1].closed(held[1])[:, unscanned]
        readings = np.hstack(parts)
        for (hold, rows), alarms in zip(self._distrust, distrust, strict=False):
            readings[(hold.at(alarms, times).values > 0) @ rows] = np.nan
        scores = np.zeros((len(times), len(self._targets)))
        estimates = np.full((len(times), len(self.estimate)), np.nan)
        statistics = np.full((len(times), len(self.statistics)), np.nan)
        flags = np.zeros((len(times), 1), dtype=int)
        for row, reported in enumerate(closed):
            self._estimator.switch(reported)
            if (taps[row] != self._taps).any():
                self._taps = taps[row]
                self._quantities.use(self._reported.network(self._taps).admittances)
            deviation = self.deviations([part[row] for part in parts])
            measured = readings[row] - self._corrections
            self._misfits[:] = 0
            self._count = int(np.isfinite(measured).sum())
            if self._count:
                if self.settings.robust:
                    versions = self._breakers[0].versions(held[0], row, reported)
                    found = self._explained(measured, deviation, scores[row], versions)
                else:
                    found = self._snapshot(measured, deviation, scores[row])
                solution, statistics[row], passed = found
                estimates[row] = self._described(solution)
                flags[row] = 0 if passed else Quality.INVALID
            self._peaks.append(peak := scores[row].max())
            scores[row] *= min(self._peaks) / (peak or 1.0)
            np.fmax.at(scores[row], self._tapped, self._check.scores(times[row]))
            scores[row], due = self._handling.handle(scores[row], float(times[row]))
            self._check.shift.accept(due[self._tapped])
            self._corrections += self._misfits * due[self._blamed]
        return {
            "scores": self.scores.block(times, scores),
            "alarms": self.alarms.block(times, scores > self.settings.threshold),
            "estimate": self.estimate.block(times, estimates, flags, missing=np.isnan(estimates)),
            "statistics": self.statistics.block(times, statistics, missing=np.isnan(statistics)),
        }

    def _snapshot(
        self, measured: Array, deviation: Array, scores: Array
    ) -> tuple["Solution", list[float], bool]:
        """Estimate, test and remove in turn. Fill in the scores, and say if the tests pass."""
        first, given = None, measured.copy()
        for removed in range(self.settings.most_removed + 1):  # noqa: B007
            found = self._estimator.estimate(measured, deviation)
            normalised = np.nan_to_num(found.normalised)
            first = first or [found.chi_square, found.freedom, normalised.max()]
            ratio = self._ratio(found)
            worst = self._worst(normalised, measured)
            scores[self._blamed[worst]] = max(scores[self._blamed[worst[0]]], ratio)
            if ratio <= 1:
                break
            measured[worst] = np.nan
        assert first
        if removed:
            self._keep_misfits(given, measured, found)
        return found, [*first, removed], found.converged and ratio <= 1

    def _explained(
        self, measured: Array, deviation: Array, scores: Array, versions: list[Array]
    ) -> tuple["Solution", list[float], bool]:
        """The same under `robust`, for each version of the breakers' states."""
        options, tests, most = [], [], self.settings.most_removed
        for closed in versions:
            self._estimator.switch(closed)
            tests.append(first := self._estimator.estimate(measured, deviation))
            if found := self._robust.explanations(measured, deviation, first, most):
                options += [(one, closed, first) for one in found]
                most = len(found[0].faults)
        options = [option for option in options if len(option[0].faults) == most]
        options.sort(key=lambda option: option[0].solution.chi_square)
        if most > 1:
            options.sort(key=lambda option: -self._strain(option[0].solution))
        best, closed, first = options[0] if options else (None, versions[0], tests[0])
        self._estimator.switch(closed)
        normalised = np.nan_to_num(first.normalised)
        numbers = [first.chi_square, first.freedom, normalised.max()]
        faults = [fault.meter % len(self._targets) for fault in best.faults] if best else []
        scores[faults or self._blamed[normalised.argmax()]] = self._ratio(first)
        if not best:
            return first, [*numbers, 0], False
        self._robust.accept(best.solution)
        self._keep_misfits(measured, best.measured, best.solution)
        return best.solution, [*numbers, self._count - np.isfinite(best.measured).sum()], True

    def _ratio(self, found: "Solution") -> float:
        """Return the larger of the two tests' statistics, each over its limit."""
        limit, residual_limit = self.limits(found.freedom, self._count)
        largest = np.nan_to_num(found.normalised).max()
        return float(max(found.chi_square / limit, largest**2 / residual_limit))

    def _keep_misfits(self, given: Array, used: Array, found: "Solution") -> None:
        fitted = np.concatenate([meters.selection @ found.values for meters in self._meters])
        self._misfits = np.nan_to_num(given - fitted) * np.isnan(used)

    def _loading(self, solution: "Solution") -> Array:
        model = self._quantities
        vm, p, q = (model.part(solution.values, quantity) for quantity in ("vm", "p", "q"))
        return np.asarray(
            (np.hypot(p, q) / vm[model.own]).reshape(2, -1).max(axis=0) / self._ratings
        )

    def _strain(self, solution: "Solution") -> float:
        return float(np.nansum((self._loading(solution) - _STRAINED).clip(min=0)))

    def _worst(self, normalised: Array, measured: Array) -> Array:
        """Return what to remove. If a trusted PMU fits worst, that is the RTU at its bus."""
        worst = normalised.argmax()
        beside = self._suspect & (self._blamed == self._blamed[worst]) & np.isfinite(measured)
        if self._suspect[worst] or not beside.any():
            return np.array([(normalised * self._suspect).argmax()])
        return np.flatnonzero(beside)

    def _described(self, solution: "Solution") -> Array:
        model, values = self._quantities, solution.values
        vm, p, q = (model.part(values, quantity) for quantity in ("vm", "p", "q"))
        known = np.isfinite(model.part(values, "v_real") + model.part(values, "v_imag"))
        va = np.where(known, wrap_angle(solution.state[: model.buses]), np.nan)
        at_bus = [vm, va, *(np.bincount(model.own, power, model.buses) for power in (p, q))]
        loading = self._loading(solution)
        at_branch = [p[: len(loading)], q[: len(loading)], loading]
        tables = [interleaved([part[None] for part in parts])[0] for parts in (at_bus, at_branch)]
        return np.concatenate([*tables, self._estimator.topology.closed])
