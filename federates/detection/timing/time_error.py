"""The detector that joins the network's view of each PMU's time with its clock's own."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cosim import (
    Block,
    Detector,
    Field,
    Hold,
    Input,
    Output,
    Quality,
    Seconds,
    SettingError,
    Stream,
)
from cosim.meta import Meta
from cosim.streams import TIME_TOLERANCE, Array, wrap_angle
from cosim.units import Fraction
from federates.detection.acknowledgement import AlarmHandling, AlarmSettings
from federates.detection.branch_ends import unchecked
from federates.detection.integrity.clocks import ClockReports, ReferenceJumps
from federates.detection.integrity.lags import LagTest
from federates.detection.timing.alignment import Alignment
from federates.detection.timing.base import clock_targets
from federates.detection.timing.calibrated_differences import CalibratedDifferences
from federates.detection.timing.kalman import ClockFilter, SignatureSearch
from federates.detection.timing.phase_differences import Differences, PhaseDifferences
from federates.detection.timing.signals import SignalReader
from federates.grid.streams import channels, interleaved
from federates.measurement.data_sheet import Accuracy, SteadyErrors
from federates.measurement.phasors import Phasors, stated_noise
from federates.measurement.positions import ReportedPositions

if TYPE_CHECKING:
    from cosim.charts import Chart
    from cosim.results import Run

_NETWORK_SIGMAS, _CLOCK_SIGMAS = 5.0, 6.0  # that make a score of 1
_ONSET = 8.0  # s; the signature of a shift that has just begun


class TimeError(Detector):
    """Estimates each PMU's time error from the network, names it and, intercepting, corrects it.

    Currents and neighbours' voltages give the error whatever the frequency does. Taking away what
    the servo reports leaves the shift of the clock's reference, which scores 1 at `tolerance`.
    A shift that all linked PMUs share is sought in their clocks together. That names them all, and
    cannot be corrected. It scores once a second, and needs two seconds to be sure.

    Where the frames state an accuracy class or a model error, it first learns the steady errors,
    and so finds only a shift that begins later. Whole cycles are counted if the PMU shows a fault
    early or late, or its servo logs a jump. They are named, and are not corrected.
    """

    class Settings(AlarmSettings):
        tolerance: Seconds = Field(
            10e-6, gt=0, description="Shift that scores 1; errors over half of it are corrected"
        )
        parameter_error: Fraction = Field(
            0.0, ge=0, le=0.1, description="Standard deviation of errors put into its r, x and b"
        )
        holdover: bool = Field(
            False, description="Allow a clock that has lost its reference the error that it states"
        )

    settings: Settings
    frames = Input("PMU frames with voltages and currents", intercept=True)
    servo = Input("The clocks' servo stream; without it their own wander counts", optional=True)
    scans = Input("An rtu's scans, for the taps and shunts", optional=True)
    estimate = Output("`offset` of each PMU's clock, and the `shift` of its reference")

    def setup(self) -> None:
        self._model = Phasors(self.frames, "intercept" if self.intercepting else "inputs.frames")
        targets = self.frames.targets
        self._rate = min(self.frames.rate or 1.0, 1.0)
        self._turn = 2 * np.pi * self._model.network.nominal_hz
        self._believed = self._believed_model()
        self._positions = ReportedPositions(self.scans, self._believed.network)
        self._taps = np.zeros(len(self._positions.lines))
        self._checks = self._links(self._believed)
        self._handling = AlarmHandling(self, targets, self.frames)
        # The shift (s) of each PMU that has been acknowledged, and no longer counts.
        self._accepted = np.zeros(len(targets))
        self._alignment = Alignment(self._checks.ends, len(targets))
        self._set_up_clocks()
        self._reports = ClockReports(self.servo, targets, holdover=self.settings.holdover)
        self._cycle = 1 / self._model.network.nominal_hz
        tapped = set(self._positions.branches)
        self._lags = LagTest(self.frames, self._model, Accuracy.stated(self.frames), tapped)
        self._jumps = ReferenceJumps(self.servo, targets, self._cycle)
        if not self._checks.ends.size and not self._search:
            message = "no PMU checks another. Measure currents at buses one or two branches apart."
            raise SettingError("", message)
        if alone := unchecked(self._model, targets):
            self.notes.append(f"no other PMU checks {', '.join(alone)}.")
        estimated = [("offset", "s", 0.0), ("shift", "s", 0.0)]
        self.estimate = Stream(channels(targets, estimated), self._rate)
        self._frames, self._servo = self.frames.empty(), self.servo.empty()
        self._named, self._wrong = np.zeros((2, len(targets)), dtype=bool)
        self._slope, self._last_slope, self._centre = (
            np.zeros(len(targets)),
            np.zeros(len(targets)),
            0.0,
        )

    def score_rate(self) -> float:
        return self._rate

    def step(  # type: ignore[override]
        self, frames: Block, servo: Block, scans: Block | None = None
    ) -> dict[str, Block]:
        # The estimates must rest on the frames as they came, not as they were corrected.
        waiting, held = Block.join([self._frames, frames]), len(self._frames)
        updates = Block.join([self._servo, servo])
        times = self.window.times(self._rate)
        times = times[times > 0]
        scores, offsets, shifts = np.empty((3, len(times), len(self._named)))
        positions = self._positions.at(self.scans.empty() if scans is None else scans, times)
        frame = update = 0
        for row, time in enumerate(times + TIME_TOLERANCE):
            frames_due = slice(frame, frame := int(np.searchsorted(waiting.delivered, time)))
            updates_due = slice(update, update := int(np.searchsorted(updates.delivered, time)))
            self._correct(frames.rows(slice(max(frames_due.start - held, 0), max(frame - held, 0))))
            due = waiting.rows(frames_due), updates.rows(updates_due)
            if self._positions:
                self._follow_positions(positions[row])
            scores[row] = self._judge(*due, time)
            offsets[row], shifts[row], slips = self._estimates(*due)
            scores[row] = np.maximum(scores[row], 2 * slips / self._cycle)
            scores[row], accepted = self._handling.handle(scores[row], float(times[row]))
            if (accepted := accepted & self._named).any():
                self._accepted += accepted * self._alignment.shift / self._turn
                self._alignment.shift[accepted] = self._alignment.sure_shift[accepted] = 0
        self._correct(frames.rows(slice(max(frame - held, 0), None)))
        self._frames, self._servo = (
            waiting.rows(slice(frame, None)),
            updates.rows(slice(update, None)),
        )
        estimates = interleaved([offsets, shifts])
        return {
            "scores": self.scores.block(times, scores),
            "alarms": self.alarms.block(times, scores > self.settings.threshold),
            "estimate": self.estimate.block(times, estimates, missing=np.isnan(estimates)),
        } | ({"frames": frames} if self.intercepting else {})

    def _follow_positions(self, positions: Array) -> None:
        if isinstance(self._checks, CalibratedDifferences):
            self._checks.follow(positions)
        elif ((taps := np.nan_to_num(positions[: len(self._taps)])) != self._taps).any():
            self._taps = taps
            self._checks = self._links(Phasors(self._positions.described(self.frames, taps)))

    def _links(self, model: Phasors) -> PhaseDifferences | CalibratedDifferences:
        frames = self.frames
        if any(SteadyErrors.stated(frames)):
            accuracy = Accuracy.stated(frames)
            # Errors that are normal with this deviation count as uniform ones of the same variance.
            model_error = np.hypot(accuracy.model_error, 3**0.5 * self.settings.parameter_error)
            accuracy = replace(accuracy, model_error=model_error)
            return CalibratedDifferences(frames, model, accuracy, self._rate, self._positions)
        current = stated_noise(frames, "current_noise", 5e-3)
        voltage = stated_noise(frames, "voltage_noise", 1e-3)
        return PhaseDifferences(model, np.where(model.is_current, current, voltage))

    def _differences(self, frames: Block, servo: Block, time: float, claimed: Array) -> Differences:
        self._reports.update(servo, time)
        if isinstance(self._checks, PhaseDifferences):
            return self._checks.compare(*self._model.equations(frames))
        lag = self._turn * claimed + self._named * self._alignment.shift
        wander = self._turn**2 * self._reports.variance
        return self._checks.compare(frames, lag, wander, self._named)

    def _believed_model(self) -> Phasors:
        if not self.settings.parameter_error:
            return self._model
        network = self._model.network
        draws = self.random("parameters").standard_normal((len(network.branches), 3))
        branches = [
            replace(branch, r=branch.r * r, x=branch.x * x, b=branch.b * b)
            for branch, (r, x, b) in zip(
                network.branches, 1 + self.settings.parameter_error * draws, strict=True
            )
        ]
        meta: Meta = {**self.frames.meta, "network": replace(network, branches=branches).to_json()}
        return Phasors(replace(self.frames, meta=meta))

    def _set_up_clocks(self) -> None:
        servo, targets = self.servo, self.frames.targets
        clocks = clock_targets(servo, self.frames) if servo else []
        self._clocked = np.array([targets.index(clock) for clock in clocks], dtype=np.intp)
        self._errors = servo.index(f"{clock}.error" for clock in clocks)
        self._hold, self._claimed = Hold(servo), np.full(len(targets), np.nan)
        self._jitter = servo.meta.get("jitter", 0.0)
        self._search: SignatureSearch | None = None
        if clocks and servo.meta.get("drift_noise"):
            self._reader = SignalReader(clocks, servo, Stream())
            interval = 1 / (servo.rate or 1)
            self._filter = ClockFilter(
                len(clocks), interval, servo.meta["drift_noise"], self._jitter
            )
            onset = self._filter.signature(self._filter.elapsed(_ONSET))
            self._search = SignatureSearch([onset, *self._filter.signatures()], len(targets))
        self._together = np.zeros(len(targets))

    def _judge(self, frames: Block, servo: Block, time: float) -> Array:
        """Take in one second of data, and return the scores."""
        alignment, before = self._alignment, self._alignment.error
        claimed, heard = self._claims(servo, time)
        claimed = claimed + self._accepted
        trusted = ~self._named & (heard | ~heard.any())
        links = self._differences(frames, servo, time, claimed)
        alignment.update(links, claimed * self._turn, trusted)

        deviation = np.hypot(alignment.deviation, self._turn * self._jitter)
        limit = np.hypot(self._turn * self.settings.tolerance, _NETWORK_SIGMAS * deviation)
        limit = np.hypot(limit, self._turn * self._reports.stated)
        scores = np.abs(alignment.sure_shift) / limit
        self._named = scores > 1
        # Correcting costs less than blaming, so it starts earlier.
        self._wrong = self._named | (alignment.checked & (np.abs(alignment.sure_error) > limit / 2))
        self._follow(wrap_angle(alignment.error - before) * self._rate)
        self._centre = frames.delivered.mean() if len(frames) else time
        return np.asarray(np.maximum(scores, self._search_clocks(servo, trusted & ~self._named)))

    def _estimates(self, frames: Block, servo: Block) -> tuple[Array, Array, Array]:
        """Return the offsets and shifts with their whole cycles, and the size of such slips."""
        self._jumps.update(servo)
        phasors, usable = self._model.equations(frames)
        lag, jump = self._lags.lags(np.where(usable, phasors, np.nan)), self._jumps.shift
        alignment, slips = self._alignment, np.maximum(np.abs(lag), np.abs(jump))
        known = np.where(alignment.checked | self._named, 1 / self._turn, np.nan)
        estimates = np.array([alignment.error, alignment.shift]) * known
        if slips.any():
            claimed = np.nan_to_num(self._claimed)
            rough = np.where(jump != 0, [jump + claimed, jump], [lag, lag - claimed])
            whole = estimates + np.rint((rough - estimates) / self._cycle) * self._cycle
            estimates = np.where(slips > 0, np.where(np.isnan(whole), rough, whole), estimates)
        return estimates[0], estimates[1], slips

    def _claims(self, servo: Block, time: float) -> tuple[Array, Array]:
        """Return each servo's mean error over the past second, and whether it reports one now.

        A clock in holdover is held to its last report, and one with no servo to no error at all.
        """
        reported = np.full(len(self._claimed), np.nan)
        if self.servo:
            latest = self._hold.at(servo, np.array([time]))
            if time - latest.delivered[0] < 3 / (self.servo.rate or 1):
                reported[self._clocked] = latest.values[0, self._errors]
        heard, earlier = np.isfinite(reported), self._claimed
        self._claimed = np.where(heard, reported, earlier)
        return np.nan_to_num(
            (np.where(np.isnan(earlier), reported, earlier) + self._claimed) / 2
        ), heard

    def _search_clocks(self, servo: Block, trusted: Array) -> Array:
        if self._search and len(servo):
            innovations = np.full((len(servo), len(trusted)), np.nan)
            signals = self._reader.read(servo, Stream().empty())
            innovations[:, self._clocked] = self._filter.innovations(signals)[:, 0]
            pooled = np.array([self._alignment.pool(row, trusted) for row in innovations])
            self._together = self._search.extend(pooled[:, None]).max(axis=0) / _CLOCK_SIGMAS
        return self._together

    def _follow(self, slope: Array) -> None:
        """Take the smaller of the last two slopes, so that a jump is not extrapolated."""
        last, self._last_slope = self._last_slope, slope
        self._slope = np.clip(slope, np.minimum(last, 0), np.maximum(last, 0))

    def _correct(self, frames: Block) -> None:
        """Turn the wrong PMUs' phasors back, in place."""
        if self.intercepting and self._wrong.any():
            chosen = self._wrong[self._model.pmu]
            columns, pmus = self._model.angle_columns[chosen], self._model.pmu[chosen]
            elapsed = frames.delivered[:, None] - self._centre
            error = self._alignment.error[pmus] + self._slope[pmus] * elapsed
            frames.values[:, columns] = wrap_angle(frames.values[:, columns] + error)
            frames.quality[:, columns] |= np.uint16(Quality.SUBSTITUTED)

    @classmethod
    def charts(cls, run: "Run", name: str) -> list["Chart"]:
        from cosim.charts import INK, Chart

        truths = [stream for facts in run.federates.values() for stream in facts["truth"]]
        clocks = [
            stream for stream in truths if stream.endswith(".offset") and stream in run.streams
        ]
        charts = []
        blamed = dict.fromkeys(
            alarm.target for alarm in run.alarm_intervals if alarm.federate == name
        )
        for target in list(blamed)[:2]:
            channel = f"{target}.offset"
            chart, estimate = (
                Chart(f"Time error of {target}", "µs"),
                run.block(f"{name}.estimate", [channel]),
            )
            chart.line(estimate.time, 1e6 * estimate[channel], "estimated")
            for clock in (clock for clock in clocks if channel in run.describe(clock)):
                true = run.block(clock, [channel])
                chart.line(true.time, 1e6 * true[channel], f"true ({clock})", INK, "dash")
            charts.append(chart.shade(a for a in run.attack_intervals if a.target == target))
        return charts
