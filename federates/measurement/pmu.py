"""Phasor measurement units."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from cosim import (
    Block,
    Channel,
    Federate,
    Field,
    Hertz,
    Hold,
    Input,
    Output,
    Quality,
    SettingError,
    Stream,
)
from cosim.federate import state_of
from cosim.meta import Meta
from cosim.streams import Array, wrap_angle
from federates.measurement.filters import M_CLASS, ReferenceFilter
from federates.measurement.pmu_errors import ErrorSettings, PmuErrors
from federates.measurement.pmu_events import EventSettings, PmuEvents
from federates.measurement.sampling import LONGEST_WAIT, GridSamples, StampAligner
from federates.names import Name, find_target, network_of, nominal_hz


class _Samples(NamedTuple):
    """The grid as the PMUs' clocks show it, with a row per sample."""

    time: Array
    delivered: Array
    voltage: Array
    current: Array
    freq: Array
    closed: Array
    flags: Array

    def rows(self, rows: slice | Array) -> "_Samples":
        return _Samples(*(table[rows] for table in self))


class Pmu(Federate):
    """A PMU at each chosen bus, with instrument errors, that samples by its own clock.

    Each reports `BUS.vm`, `BUS.va`, `BUS.freq` and `BUS.rocof`, and for every branch at its bus
    `BUS.LINE.im`, `BUS.LINE.ia` (the current from the bus into the branch) and `BUS.LINE.closed`.
    Angles are wrapped. A clock that is ahead by t samples that much early, and turns them by
    -2π f t. Frames are lined up by their stamps, so a slow clock holds up its row: for as long as a
    `link` will `wait`, or else 10 s. A frame that is later still, or 10 s early, is missing.

    A `filter` is centred on the frame's time, so the frame is delivered half a window later,
    rounded up to the grid's next sample.
    """

    role = "measurement"

    class Settings(EventSettings, ErrorSettings):
        buses: list[Name] | None = Field(None, description="Where the PMUs are; all if left out")
        rate: Hertz | None = Field(
            None, gt=0, description="Frames a second; the grid's if left out"
        )
        currents: bool = Field(True, description="Whether they measure branch currents")
        filter: Literal["none", "P", "M"] = Field(
            "none", description="C37.118.1's reference filter, for protection or for measurement"
        )

    settings: Settings
    buses = Input("True bus voltages", group="grid")
    branches = Input("True branch currents", group="grid", optional=True)
    breakers = Input("Breaker states", group="grid", optional=True)
    offset = Input("Each PMU's clock error; perfect clocks if not wired", optional=True)
    frames = Output("The measurements, with the clocks' quality flags")

    def setup(self) -> None:
        settings = self.settings
        self._targets = [] if settings.buses else self.buses.targets
        for position, bus in enumerate(settings.buses or []):
            with self.checking(f"buses[{position}]"):
                self._targets.append(find_target(self.buses, bus, "", "bus"))
        self._targets = list(dict.fromkeys(self._targets)) or self.buses.targets
        self._rate = self._frame_rate()
        self._nominal_hz = nominal_hz(self.buses, self.notes)
        self._bus_columns = [self._columns(self.buses, q) for q in ("vm", "va", "freq")]
        self._set_up_filter()
        self._describe(self._terminals())
        if not len(self._terminal_pmus):
            state_of(self).ignored = ("branches", "breakers")
        self._hold = Hold(self.offset)
        self._last_freq: Array | None = None
        self._recent: _Samples | None = None
        self._aligner: StampAligner | None = None
        if self.offset:
            self._offset_columns = self._columns(self.offset, "offset")
            self._has_skew = len(self.offset.find("skew")) > 0
            self._skew_columns = self._columns(self.offset, "skew" if self._has_skew else "offset")

    def step(self, buses: Block, branches: Block, breakers: Block, offset: Block) -> Block:
        if len(self._terminal_pmus) and not len(buses) == len(branches) == len(breakers):
            raise SettingError("inputs", "the grid's three streams must arrive together.")
        self._events.logbook.write_until(self.window.end)
        if not len(buses):
            self._clock(offset, buses.time)
            return self.frames.empty()
        truth = self._truth(buses, branches, breakers, offset)
        if self.offset and not len((truth := self._aligned(truth)).time):
            return self.frames.empty()
        if self._filter or self._from_angle:
            frames, rocof = self._estimate(self._turned(truth))
        else:
            due = self._due(truth.time)
            frames = self._turned(truth if len(due) == len(truth.time) else truth.rows(due))
            rocof = None
        voltage, current, freq = self._errors.spoil(frames.voltage, frames.current, frames.freq)
        # A filter's ROCOF gets the slope of the frequency's errors on top.
        rocof = self._rocof(freq) if rocof is None else rocof + self._rocof(freq - frames.freq)
        tables = [np.abs(voltage), np.angle(voltage), freq, rocof]
        tables += [np.abs(current), np.angle(current), frames.closed]
        values = np.concatenate(tables, axis=1).take(self._order, axis=1)
        values = self._events.stuck.hold(frames.time, values)
        flagged, missing = np.count_nonzero(frames.flags), np.isnan(values)
        quality = frames.flags.take(self._channel_pmus, axis=1) if flagged else 0
        omitted = self._errors.omitted(len(values)) | self._events.restarts.mask(frames.time)
        if self.offset:
            omitted |= np.isnan(voltage)
        if np.count_nonzero(omitted):
            missing |= omitted.take(self._channel_pmus, axis=1)
        absent = missing if np.count_nonzero(missing) else None
        return self.frames.block(
            frames.time, values, quality, delivered=frames.delivered, missing=absent
        )

    def _due(self, time: Array) -> Array:
        ticks = time * self._rate
        return (np.abs(ticks - np.rint(ticks)) < 1e-6).nonzero()[0]

    def _truth(self, buses: Block, branches: Block, breakers: Block, offset: Block) -> GridSamples:
        at_buses = (buses.values.take(columns, axis=1) for columns in self._bus_columns)
        im = ia = closed = np.empty((len(buses), 0))
        if len(self._terminal_pmus):
            im, ia = (branches.values.take(columns, axis=1) for columns in self._current_columns)
            closed = breakers.values.take(self._breaker_columns, axis=1)
        vm, va, freq = at_buses
        clocks = self._clock(offset, buses.time)
        return GridSamples(buses.time, buses.delivered, vm, va, freq, im, ia, closed, *clocks)

    def _aligned(self, truth: GridSamples) -> GridSamples:
        if self._aligner is None:
            wait = self.context.waits.get(f"{self.name}.frames")
            wait = LONGEST_WAIT if wait is None else wait - self.frames.meta["filter_delay"]
            self._aligner = StampAligner(self._sample_rate, self._terminal_pmus, wait)
        noted = self._aligner.first_discarded
        aligned = self._aligner.align(truth)
        if not noted and self._aligner.first_discarded:
            time, pmu, error = self._aligner.first_discarded
            self.notes.append(
                f"at {time:.6g} s the clock of {self._targets[pmu]} is {abs(error):.3g} s "
                f"{'ahead' if error > 0 else 'behind'}. The frames of such a clock come too "
                f"{'early' if error > 0 else 'late'} for their stamps, and are missing."
            )
        return aligned

    def _turned(self, truth: GridSamples) -> _Samples:
        turn = 2 * np.pi * self._nominal_hz * truth.error
        voltage = truth.vm * np.exp(1j * (truth.va - turn))
        current = truth.im * np.exp(1j * (truth.ia - turn.take(self._terminal_pmus, axis=1)))
        if self._events.errors:
            gains = np.hsplit(self._events.errors.gains(truth.time), [len(self._targets)])
            voltage, current = voltage * gains[0], current * gains[1]
        freq = truth.freq * (1 - truth.skew)
        return _Samples(
            truth.time, truth.delivered, voltage, current, freq, truth.closed, truth.flags
        )

    def _estimate(self, fresh: _Samples) -> tuple[_Samples, Array | None]:
        """Return the frames whose window these samples complete, and a filter's ROCOF."""
        ahead = self._filter.reach if self._filter else 0
        behind = max(ahead, 1)
        if self._recent is None:
            self._recent = self._sensed(self._before(fresh, behind), earlier=True)
        both = zip(self._recent, self._sensed(fresh), strict=True)
        samples = _Samples(*map(np.concatenate, both))
        self._recent = samples.rows(slice(-behind - ahead, None))
        centres = behind + self._due(samples.time[behind : max(len(samples.time) - ahead, 0)])
        frames = samples.rows(centres)._replace(delivered=samples.delivered[centres + ahead])
        if self._filter:
            voltage, deviation, rocof = self._filter.estimate(samples.voltage, centres)
            gain = self._filter.gain(deviation)
            current = self._filter.phasors(samples.current, centres) / gain[:, self._terminal_pmus]
            frames = frames._replace(voltage=voltage / gain, current=current)
        else:
            angles, rocof = np.angle(samples.voltage), None
            turned = wrap_angle(angles[centres] - angles[centres - 1])
            deviation = turned * self._sample_rate / (2 * np.pi)
        if not self._from_angle:
            return frames, None
        # A dead bus has no frequency, whatever its angle does.
        freq = np.where(np.isnan(frames.freq), np.nan, self._nominal_hz + deviation)
        return frames._replace(freq=freq), rocof

    def _sensed(self, samples: _Samples, earlier: bool = False) -> _Samples:
        """Add the errors that lie ahead of a filter, if there is one."""
        if not self._filter:
            return samples
        voltage, current = self._errors.sense(samples.voltage, samples.current, earlier)
        return samples._replace(voltage=voltage, current=current)

    def _before(self, first: _Samples, count: int) -> _Samples:
        """Return samples for the time before the run, when the grid held its first frequency."""
        steady = first.rows(np.zeros(count, dtype=np.intp))
        elapsed = np.arange(-count, 0)[:, None] / self._sample_rate
        turn = np.exp(2j * np.pi * np.nan_to_num(steady.freq - self._nominal_hz) * elapsed)
        current = steady.current * turn[:, self._terminal_pmus]
        return steady._replace(voltage=steady.voltage * turn, current=current)

    def _set_up_filter(self) -> None:
        settings, self._sample_rate = self.settings, self.buses.rate or self._rate
        self._levels = settings.levels()
        self._filter: ReferenceFilter | None = None
        if settings.filter != "none":
            self._filter = ReferenceFilter(
                settings.filter, self._nominal_hz, self._rate, self._sample_rate
            )
            self._levels = replace(self._levels, frequency_from=settings.frequency_from or "angle")
        self._from_angle: bool = self._levels.frequency_from == "angle"
        if settings.filter == "M" and (self._nominal_hz, self._rate) not in M_CLASS:
            self.notes.append(
                f"C37.118.1 has no M filter for {self._rate:g} frames/s at {self._nominal_hz:g} "
                "Hz, so the nearest one is stretched to fit."
            )

    def _frame_rate(self) -> float:
        source = self.buses.rate
        rate = self.settings.rate or source
        if (
            not source
            or not rate
            or rate > source
            or abs(source / rate - round(source / rate)) > 1e-9
        ):
            raise SettingError("rate", f"the grid's rate, {source}, must be a multiple of this.")
        return rate

    def _columns(self, stream: Stream, quantity: str) -> Array:
        names = [f"{target}.{quantity}" for target in self._targets]
        if absent := [name for name in names if name not in stream]:
            key = "offset" if stream is self.offset else "grid"
            raise SettingError(f"inputs.{key}", f"a PMU needs {absent[0]}, which is not there.")
        return stream.index(names)

    def _terminals(self) -> list[tuple[str, str, str]]:
        """Return the bus, branch and end of every current that is measured."""
        if not (self.branches and self.breakers and self.settings.currents):
            return []
        watched = set(self._targets)
        return [
            (bus, branch.name, end)
            for branch in network_of(self.buses, "inputs.grid").branches
            for bus, end in ((branch.from_bus, "from"), (branch.to_bus, "to"))
            if bus in watched
        ]

    def _describe(self, terminals: list[tuple[str, str, str]]) -> None:
        """Describe the frames PMU by PMU, though `step` computes them quantity by quantity."""
        position = {target: i for i, target in enumerate(self._targets)}
        self._terminal_pmus = np.array([position[bus] for bus, _, _ in terminals], dtype=np.intp)
        self._current_columns = [
            self.branches.index(f"{line}.{quantity}_{end}" for _, line, end in terminals)
            for quantity in ("im", "ia")
        ]
        self._breaker_columns = self.breakers.index(f"{line}.closed" for _, line, _ in terminals)
        at_bus = [
            ("vm", "pu", 1),
            ("va", "rad", 0),
            ("freq", "Hz", self._nominal_hz),
            ("rocof", "Hz/s", 0),
        ]
        computed = [
            ((position[bus], -1), Channel(f"{bus}.{quantity}", unit, nominal))
            for quantity, unit, nominal in at_bus
            for bus in self._targets
        ] + [
            ((position[bus], terminal), Channel(f"{bus}.{line}.{quantity}", unit, nominal))
            for quantity, unit, nominal in (("im", "pu", 0), ("ia", "rad", 0), ("closed", "", 1))
            for terminal, (bus, line, _) in enumerate(terminals)
        ]
        self._order = np.array(sorted(range(len(computed)), key=lambda i: computed[i][0]))
        self._channel_pmus = np.array([computed[i][0][0] for i in self._order])
        self._errors = PmuErrors(
            self._levels,
            self._rate,
            len(self._targets),
            self._terminal_pmus,
            self.random,
            self._filter,
        )
        delay = self._filter.reach / self._sample_rate if self._filter else 0.0
        meta: Meta = {**self.buses.meta, **self._errors.data_sheet()}
        meta |= {"filter_delay": delay, "wrapped": True, **self.settings.drift_sheet()}
        self.frames = Stream([computed[i][1] for i in self._order], self._rate, meta)
        phasors = [*self._targets, *(f"{bus}.{line}" for bus, line, _ in terminals)]
        self._events = PmuEvents(self, self.frames, phasors, self._levels.accuracy_class)

    def _clock(self, offset: Block, time: Array) -> tuple[Array, Array, Array]:
        """Return each PMU's time error, its rate of change, and its flags at these times."""
        if not self.offset:
            zeros = np.zeros((len(time), len(self._targets)))
            return zeros, zeros, zeros.astype(np.uint16)
        held = self._hold.at(offset, time)
        values, columns, age = held.values, self._offset_columns, time - held.time
        flags = held.quality.take(columns, axis=1)
        if np.count_nonzero(held.quality):
            values, age = np.nan_to_num(values), np.where(np.isfinite(age), age, 0.0)
            flags = np.where(held.missing[:, columns], np.uint16(Quality.UNSYNCHRONISED), flags)
        skew = values.take(self._skew_columns, axis=1) * self._has_skew
        return values.take(columns, axis=1) + skew * age[:, None], skew, flags

    def _rocof(self, freq: Array) -> Array:
        if not len(freq):
            return freq
        previous = freq[:1] if self._last_freq is None else self._last_freq
        self._last_freq = freq[-1:]
        return np.asarray((freq - np.concatenate([previous, freq[:-1]])) * self._rate)
