"""A test for bad data that has learnt the steady errors of instruments and lines."""

from collections import deque
from typing import NamedTuple

import numpy as np

from cosim import Block, Detector, Field, Input, Seconds, SettingError
from cosim.streams import Array
from federates.detection.periods import Periods, moments
from federates.detection.tap_check import TapCheck
from federates.measurement.breakers import ReportedBreakers
from federates.measurement.data_sheet import SteadyErrors
from federates.measurement.meters import Meters
from federates.measurement.positions import ReportedPositions
from federates.names import network_of
from grids.network.quantities import Quantities
from grids.network.topology import breaker_names

_SIGMAS = 5.0  # that make a score of 1
_MOTION = 0.8  # of a reading's scatter in a period, by which meters of different ages may differ
_NOISE = 0.5  # of one sample's noise, which is left in a period's mean
_FLOOR = 1e-3  # of a reading, for a clock's wander and for drift
_REMEMBERED = 5  # periods whose mean is the reference


class _Snapshot(NamedTuple):
    readings: Array
    residuals: Array
    variances: Array


class ResidualShift(Detector):
    """Scores each substation by how far its readings' residuals have moved within `memory`.

    A state estimator must allow for each meter's whole accuracy class and for wrong line data.
    Those errors stay as they are, so this subtracts the residuals of a little while ago. It then
    allows only for noise, for readings that are in motion, and for the errors of what has changed.
    It cannot see a lie that is there from the start, or that grows over far longer than `memory`.
    An alarm ends once the lie is as old as that, unless it stands out from the steady errors too.

    Stuck meters, and PMUs whose clocks have lost their reference, are left out. Reported taps are
    checked as by `scada-estimator`.
    """

    class Settings(Detector.Settings):
        period: Seconds = Field(
            10.0, ge=1, le=600, description="Readings are averaged for this long"
        )
        memory: Seconds = Field(
            70.0, gt=0, le=86400, description="The age of the residuals that are subtracted"
        )
        confirm: int = Field(3, ge=1, le=100, description="Periods in a row that must fail")

    settings: Settings
    scans = Input("An rtu's scans")
    frames = Input("PMU frames", optional=True)

    def setup(self) -> None:
        network, settings = network_of(self.scans, "inputs.scans"), self.settings
        streams = {"scans": self.scans} | ({"frames": self.frames} if self.frames else {})
        self._quantities = model = Quantities(network)
        self._meters = [Meters(one, model, f"inputs.{key}") for key, one in streams.items()]
        if self._meters[0].is_voltage.all() or self._meters[0].is_phasor.any():
            raise SettingError("inputs.scans", "this has no powers. Read an rtu's scans.")
        self._periods = [Periods(stream) for stream in streams.values()]
        stations = [bus for meters in self._meters for bus in meters.stations]
        self._targets = list(dict.fromkeys(stations))
        self._stations = np.array(list(map(self._targets.index, stations)))
        self._breakers = ReportedBreakers(self.scans, breaker_names(network))
        self._reported = ReportedPositions(self.scans, network)
        self._taps = np.zeros(len(self._reported.lines))
        self._check = TapCheck(self.scans)
        self._tapped = np.array(list(map(self._targets.index, self._check.stations)), dtype=np.intp)
        errors = SteadyErrors.stated(self.scans)
        self._share = float(np.hypot(errors.power, errors.branch))
        self._noise = np.concatenate([meters.noise() for meters in self._meters])
        self._lag = max(round(settings.memory / settings.period), 1)
        self._past: deque[_Snapshot] = deque(maxlen=self._lag + _REMEMBERED - 1)
        blank = np.zeros(len(stations))
        self._failed = deque([blank] * settings.confirm, settings.confirm)
        self._scatter, self._voltages = blank, np.empty(0)
        if (first := (self._lag + settings.confirm) * settings.period) > self.context.duration:
            self.notes.append(f"it has learnt the steady errors only after {first:g} s.")

    def targets(self) -> list[str]:
        return self._targets

    def score_rate(self) -> float:
        return 1 / self.settings.period

    def start(self) -> None:
        from grids.network.least_squares import StateEstimator

        readings = [reading for meters in self._meters for reading in meters.readings]
        self._estimator = StateEstimator(self._quantities, readings)
        self._selection = self._quantities.selection(readings)

    def score(self, scans: Block, frames: Block) -> Block:
        times = self.window.times(self.score_rate())
        times = times[times > 0]
        taps = np.nan_to_num(self._reported.at(scans, times)[:, : len(self._taps)])
        parts = [one.cut(b, times) for one, b in zip(self._periods, (scans, frames), strict=False)]
        self._check.take(scans, self.window)
        scores = np.zeros((len(times), len(self._targets)))
        for row, blocks in enumerate(zip(*parts, strict=True)):
            for reported in self._breakers.closed(blocks[0]):
                self._estimator.switch(reported)
            if (taps[row] != self._taps).any():
                self._taps = taps[row]
                self._quantities.use(self._reported.network(self._taps).admittances)
            self._failed.append(self._normalised(blocks))
            lasting = np.min(self._failed, axis=0) / _SIGMAS
            np.maximum.at(scores[row], self._stations, lasting)
            # A false reading raises its neighbours' residuals too, but less.
            scores[row] *= scores[row] == scores[row].max()
            np.fmax.at(scores[row], self._tapped, self._check.scores(times[row]))
        return self.scores.block(times, scores)

    def _normalised(self, blocks: tuple[Block, ...]) -> Array:
        """Return each reading's normalised residual in one period, and remember the period."""
        tables = [self._meters[0].read(blocks[0])]
        tables += [self._held_still(self._meters[1], block) for block in blocks[1:]]
        means, scatters = zip(*map(moments, tables), strict=True)
        readings, scatter = np.concatenate(means), np.nan_to_num(np.concatenate(scatters))
        moving = (_MOTION * np.maximum(scatter, self._scatter)) ** 2 + (_NOISE * self._noise) ** 2
        self._scatter = scatter
        if not np.isfinite(readings).any():
            return np.zeros(len(readings))
        steady = np.concatenate(
            [m.deviations(z, 0.0) for m, z in zip(self._meters, means, strict=True)]
        )
        old = list(self._past)[: max(len(self._past) - self._lag + 1, 0)]
        tables = list(np.reshape(old, (-1, 3, len(readings))).swapaxes(0, 1))
        before = _Snapshot(*(moments(part)[0] for part in tables))
        changed = self._share * self._sizes(readings - before.readings)
        learnt = before.variances + changed**2 + (_FLOOR * self._sizes(readings)) ** 2
        variance = moving + np.where(np.isfinite(before.residuals), learnt, steady**2)
        found = self._estimator.estimate(readings - np.nan_to_num(before.residuals), variance**0.5)
        closed = self._estimator.topology.branches
        residuals = readings - self._selection @ self._quantities.values(found.state, closed)
        normalised = np.nan_to_num(found.normalised)
        # A period that fails teaches nothing, or its misfit would come back as a false alarm.
        residuals[
            self._estimator.left_out | (not found.converged or normalised.max() > _SIGMAS)
        ] = np.nan
        self._past.append(
            _Snapshot(*np.where(np.isnan(residuals), np.nan, [readings, residuals, moving]))
        )
        return np.asarray(normalised)

    def _sizes(self, readings: Array) -> Array:
        parts = np.split(readings, np.cumsum(list(map(len, self._meters)))[:-1])
        return np.concatenate([m.sizes(part) for m, part in zip(self._meters, parts, strict=True)])

    def _held_still(self, meters: Meters, frames: Block) -> Array:
        """Return the readings of some frames without the turning that all phasors share."""
        table = meters.read(frames)
        real, imaginary = np.split(np.flatnonzero(meters.is_phasor), 2)
        phasors = table[:, real] + 1j * table[:, imaginary]
        voltages = np.nan_to_num(phasors[:, meters.is_voltage[real]])
        if not self._voltages.any() and len(voltages):
            self._voltages = voltages[np.count_nonzero(voltages, axis=1).argmax()]
        if len(voltages):
            phasors *= np.exp(-1j * np.angle(voltages @ self._voltages.conj()))[:, None]
            latest = moments(phasors[:, meters.is_voltage[real]])[0]
            self._voltages = np.where(np.isfinite(latest), latest, self._voltages)
        table[:, real], table[:, imaginary] = phasors.real, phasors.imag
        return table
