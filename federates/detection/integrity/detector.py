"""The recommended detector for PMU data."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cosim import (
    Block,
    Detector,
    Field,
    Hertz,
    Input,
    Output,
    PerUnit,
    Seconds,
    SettingError,
    Stream,
)
from cosim.streams import TIME_TOLERANCE, Array
from cosim.units import Fraction
from federates.detection.acknowledgement import AlarmHandling, AlarmSettings
from federates.detection.branch_ends import unchecked
from federates.detection.integrity.blame import ALARM_SIGMAS, PHASOR_TESTS, Blame
from federates.detection.integrity.breakers import BreakerTest
from federates.detection.integrity.calibration import VOLTAGE_FLOOR
from federates.detection.integrity.circuit import Circuit
from federates.detection.integrity.clocks import (
    USUAL_WANDER,
    ClockReports,
    ReferenceJumps,
    Unrest,
    turned_back,
)
from federates.detection.integrity.frequency import FrequencyTest
from federates.detection.integrity.lags import LagTest
from federates.detection.integrity.scada import TapTest, VoltageTest
from federates.grid.streams import channels
from federates.measurement.data_sheet import Accuracy
from federates.measurement.instruments import WORST_CLASS
from federates.measurement.phasors import Phasors
from federates.measurement.positions import ReportedPositions
from federates.measurement.stuck import StuckMeters

if TYPE_CHECKING:
    from cosim.charts import Chart
    from cosim.results import Run

TESTS = (*PHASOR_TESTS, "frequency", "breaker")
SCADA_TESTS = ("scada", "tap")
_WINDOW = 0.5  # s
_HINT_SCANS = 3
_MOST_CHARTED = 3


class PmuIntegrity(Detector):
    """Names the PMU whose data break a physical law, with real instruments and wrong line data.

    It learns the steady errors as it goes, except under an alarm, and scores once a `window`.
    `tests` says what failed: a PMU's `time`, `voltage` or `current` against its neighbours', the
    `current_sum` at a bus with no injection, its `frequency` against its own angle, or a `breaker`
    against its current. The last two need no network. `time` also fails for a shift of whole
    cycles, if the PMU shows a fault early or late, or its servo logs a jump.

    With `scans` it follows the reported taps and shunts, and has two more tests: a PMU's voltage
    against the RTU's (`scada`), and a reported `tap` against the phasors, which names its bus.
    """

    class Settings(AlarmSettings):
        window: Seconds = Field(
            _WINDOW,
            ge=_WINDOW,
            le=60,
            description="Frames are tested together for this long; longer is cheaper, and slower",
        )
        voltage_tolerance: PerUnit = Field(
            ALARM_SIGMAS * VOLTAGE_FLOOR,
            ge=ALARM_SIGMAS * VOLTAGE_FLOOR,
            description="A change in a voltage's error that is under this never scores 1",
        )
        corroborate: bool = Field(
            False, description="Where two PMUs disagree, ask their servos and RTUs which is wrong"
        )
        holdover: bool = Field(
            False, description="Allow a clock that has lost its reference the error that it states"
        )
        skip_stuck: bool = Field(
            False, description="Leave out a meter whose readings all repeat, as if it were silent"
        )
        persistence: Seconds = Field(
            1.5,
            gt=0,
            le=600,
            description="How long a test must fail; glitches and faults are briefer",
        )
        frequency_tolerance: Hertz = Field(
            2e-3, gt=0, description="Steady gap between frequency and angle that scores 1"
        )
        clock_wander: Seconds = Field(
            USUAL_WANDER, ge=0, description="Standard deviation of an honest clock with no servo"
        )
        accuracy_class: float | None = Field(
            None, gt=0, le=WORST_CLASS, description="The PMUs' own if left out, or else 0.5"
        )
        model_error: Fraction | None = Field(
            None, ge=0, le=0.5, description="Of r, x and b; the grid's own if left out, or else 3%"
        )
        voltage_noise: PerUnit | None = Field(None, gt=0, description="The PMUs' own if left out")
        current_noise: PerUnit | None = Field(None, gt=0, description="The PMUs' own if left out")

    settings: Settings
    frames = Input("PMU frames; it runs the tests that their channels and network allow")
    servo = Input("The clocks' servo stream, which excuses their honest wander", optional=True)
    scans = Input("An rtu's scans, for taps, shunts and a second view of voltages", optional=True)
    tests = Output("Each PMU's score in each test; its score is the largest of them")

    def setup(self) -> None:
        settings, frames = self.settings, self.frames
        self._rate = min(frames.rate or np.inf, 1 / settings.window)
        # A filter smears a glitch or a fault over its window.
        lasting = settings.persistence + 2 * frames.meta.get("filter_delay", 0.0)
        windows = max(round(lasting * self._rate), round(settings.persistence / settings.window), 1)
        # However long the windows are, a glitch can straddle two of them.
        windows = max(windows, 3) if settings.window > _WINDOW else windows
        keys = ("accuracy_class", "model_error", "voltage_noise", "current_noise")
        given = {key: value for key in keys if (value := getattr(settings, key)) is not None}
        accuracy = replace(Accuracy.stated(frames), **given)
        self._phasors = phasors = Phasors(frames)
        if settings.holdover and not self.servo:
            raise SettingError("holdover", "this needs the clocks' logs, as `inputs.servo`.")
        self._clocks = ClockReports(
            self.servo,
            frames.targets,
            settings.clock_wander,
            holdover=settings.holdover,
            averaged=settings.window > _WINDOW,
        )
        self._frequency = FrequencyTest(
            frames, settings.frequency_tolerance, 1 / self._rate, windows
        )
        self._breakers = BreakerTest(frames, phasors, accuracy.current_noise, windows)
        self._circuit: Circuit | None = None
        self._reported: ReportedPositions | None = None
        self._taps: TapTest | None = None
        if "network" in frames.meta:
            self._set_up_circuit(accuracy, windows)
        self._voltages = VoltageTest(frames, phasors, self.scans, 1 / self._rate)
        if self.scans and not (len(self._voltages.pmu) or self._reported):
            message = "this has no voltage at a PMU's bus, and no tap. Read an rtu's scans."
            raise SettingError("inputs.scans", message)
        stations: list[str] = self._taps.stations if self._taps else []
        self._targets = list(dict.fromkeys([*frames.targets, *stations]))
        self._stations = np.array([self._targets.index(bus) for bus in stations], dtype=np.intp)
        self._names = TESTS + SCADA_TESTS * bool(self.scans)
        self._handling = AlarmHandling(self, self._targets, frames)
        # The shorter cycle does no harm where the frequency is not stated.
        self._cycle = 1 / frames.meta.get("nominal_hz", 60.0)
        self._jumps = ReferenceJumps(self.servo, frames.targets, self._cycle)
        self._unrest = Unrest(len(frames.targets), 1 / self._rate)
        self._note_what_is_untested()
        self.tests = Stream(
            channels(self._targets, [(t, "", 0.0) for t in self._names]), self._rate
        )
        self._stuck = StuckMeters(frames), StuckMeters(self.scans)
        self._waiting = frames.empty(), self.servo.empty()
        self._failed = np.zeros((len(self._targets), len(self._names)), dtype=bool)
        self.summary["failed_tests"] = []

    def _set_up_circuit(self, accuracy: Accuracy, windows: int) -> None:
        frames, phasors, window = self.frames, self._phasors, 1 / self._rate
        self._reported = reported = ReportedPositions(self.scans, phasors.network)
        floor = self.settings.voltage_tolerance / ALARM_SIGMAS
        per_window = (frames.rate or 1.0) / self._rate
        self._circuit = circuit = Circuit(phasors, accuracy, per_window, window, reported, floor)
        if circuit:
            patience = math.ceil(reported.lateness / window) if reported else 0
            self._blame = Blame(circuit, phasors.is_current, len(frames.targets), windows, patience)
            self._lags = LagTest(frames, phasors, accuracy, set(reported.branches))
            self._taps = TapTest(circuit, reported, windows + patience) if reported else None

    def targets(self) -> list[str]:
        return self._targets

    def score_rate(self) -> float:
        return self._rate

    def step(  # type: ignore[override]
        self, frames: Block, servo: Block, scans: Block | None = None
    ) -> dict[str, Block]:
        if self.settings.skip_stuck:
            frames = self._stuck[0].without(frames)
            scans = self._stuck[1].without(scans) if scans else scans
        frames, servo = map(Block.join, zip(self._waiting, (frames, servo), strict=True))
        times = self.window.times(self._rate)
        times = times[times > 0]
        tests = np.empty((len(times), *self._failed.shape))
        scores, scanned = np.empty(tests.shape[:2]), np.empty((len(times), 0))
        if self.scans and scans is not None:
            scanned = self._voltages.scanned(scans, times)
            positions = self._reported.at(scans, times) if self._reported else scanned
        frame = update = 0
        for row, time in enumerate(times + TIME_TOLERANCE):
            frames_due = slice(frame, frame := int(np.searchsorted(frames.delivered, time)))
            updates_due = slice(update, update := int(np.searchsorted(servo.delivered, time)))
            self._clocks.update(servo.rows(updates_due), time)
            self._jumps.update(servo.rows(updates_due))
            if self._circuit and self._reported:
                self._circuit.follow(positions[row])
            tests[row] = self._judge(frames.rows(frames_due), scanned[row])
            self._record(tests[row], now := float(times[row]))
            scores[row], due = self._handling.handle(np.fmax.reduce(tests[row], axis=1), now)
            if due.any():
                self._accept(due)
        self._waiting = frames.rows(slice(frame, None)), servo.rows(slice(update, None))
        table = tests.reshape(len(times), len(self.tests))
        return {
            "scores": self.scores.block(times, scores, missing=np.isnan(scores)),
            "alarms": self.alarms.block(times, scores > self.settings.threshold),
            "tests": self.tests.block(times, table, missing=np.isnan(table)),
        }

    def _judge(self, frames: Block, scanned: Array) -> Array:
        """Return a row for each target and a column for each test, from one window of frames."""
        phasors = self._phasors.read(frames)
        table = np.full(self._failed.shape, np.nan)
        tests = table[: len(self.frames.targets)]
        if self.scans:
            scores = self._voltages.scores(phasors, scanned)
            tests[self._voltages.pmu, self._names.index("scada")] = scores
        tests[:, TESTS.index("frequency")] = self._frequency.scores(frames)
        tests[:, TESTS.index("breaker")] = self._breakers.scores(frames, phasors)
        slips = np.abs(self._jumps.shift)
        if self._circuit:
            closed = self._breakers.closed(frames, phasors)
            slips = np.maximum(slips, np.abs(self._lags.lags(np.where(closed, phasors, np.nan))))
            turn = 2 * np.pi * self._phasors.network.nominal_hz
            found = self._circuit.test(
                turned_back(phasors, self._phasors.pmu, turn * self._clocks.error),
                closed,
                turn**2 * self._clocks.variance,
            )
            if self.settings.corroborate:
                self._unrest.update(self._clocks.error)
                self._blame.hints[0] = self._unrest.chi_square
                self._blame.hints[1, self._voltages.pmu] = self._voltages.shift.hint(_HINT_SCANS)
            if self._taps:
                found, scores = self._taps.explain(found)
                np.fmax.at(table[:, self._names.index("tap")], self._stations, scores)
            tests[:, : len(PHASOR_TESTS)] = self._blame.scores(found)
            self._circuit.learn(self._blame.suspects)
        cells = slips > 0, TESTS.index("time")
        tests[cells] = np.fmax(tests[cells], 2 * slips[cells[0]] / self._cycle)
        return table

    def _accept(self, targets: Array) -> None:
        """Take what these targets show now for their normal state."""
        self._voltages.shift.accept(targets[self._voltages.pmu])
        if not self._circuit:
            return
        pmus = targets[: len(self.frames.targets)]
        done = np.zeros(len(self._circuit), dtype=bool)
        if self._taps:
            done = self._taps.accept(targets[self._stations])
        for pmu in np.flatnonzero(pmus).tolist():
            own = self._circuit.involving(np.arange(len(pmus)) == pmu)
            self._circuit.accept(own & ~done, pmu)
            done |= own
        self._blame.excuse(done, pmus)

    def _record(self, tests: Array, time: float) -> None:
        """List each test in the run's summary, when a PMU first fails it."""
        fresh = (tests > self.settings.threshold) & ~self._failed
        self._failed |= fresh
        for pmu, test in np.argwhere(fresh).tolist():
            target, name = self._targets[pmu], self._names[test]
            self.summary["failed_tests"].append({"target": target, "test": name, "at": time})
            self.log.info("%s fails the %s test at %g s", target, name, time)

    def _note_what_is_untested(self) -> None:
        if not (self._circuit or len(self._frequency.pmu) or len(self._breakers.pmu)):
            message = (
                "there is nothing to test. It needs a voltage angle with a frequency, a current "
                "with its breaker, or phasors on a network."
            )
            raise SettingError("inputs.frames", message)
        if self._circuit is None:
            self.notes.append("the stream has no network, so no PMU is tested against another.")
        elif alone := unchecked(self._phasors, self.frames.targets):
            self.notes.append(f"no other PMU checks the phasors of {', '.join(alone)}.")

    @classmethod
    def charts(cls, run: "Run", name: str) -> list["Chart"]:
        from cosim.charts import Chart

        if f"{name}.tests" not in run.streams:
            return []
        blamed = dict.fromkeys(a.target for a in run.alarm_intervals if a.federate == name)
        charts, described = [], run.describe(f"{name}.tests")
        for target in list(blamed)[:_MOST_CHARTED]:
            names = [test for test in TESTS + SCADA_TESTS if f"{target}.{test}" in described]
            tests = run.block(f"{name}.tests", [f"{target}.{test}" for test in names])
            chart = Chart(f"Which test {target} fails in {name}", "score")
            for test, scores in zip(names, tests.values.T, strict=True):
                if not np.isnan(scores).all():
                    chart.line(tests.time, scores, test.replace("_", " "))
            chart.level(run.federates[name]["threshold"] or 0.0, "threshold")
            charts.append(chart.shade(a for a in run.attack_intervals if a.target == target))
        return charts
