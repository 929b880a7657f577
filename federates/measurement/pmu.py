"""Phasor measurement units."""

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
    PerUnit,
    Quality,
    SettingError,
    Stream,
)
from cosim.streams import Array
from federates.names import Name, find_target, network_of


class Pmu(Federate):
    """A PMU at each chosen bus, with noise, and turned by the error of its clock.

    Each reports `BUS.vm`, `BUS.va`, `BUS.freq` and `BUS.rocof`, and for every branch at its bus
    `BUS.LINE.im`, `BUS.LINE.ia` (the current from the bus into the branch) and `BUS.LINE.closed`.
    Angles are wrapped. A clock that is ahead by t turns them by -2π f t.
    """

    role = "measurement"

    class Settings(Federate.Settings):
        buses: list[Name] | None = Field(None, description="Where the PMUs are; all if left out")
        rate: Hertz | None = Field(
            None, gt=0, description="Frames a second; the grid's if left out"
        )
        currents: bool = Field(True, description="Whether they measure branch currents")
        voltage_noise: PerUnit = Field(1e-3, ge=0, description="Of a phasor's two parts, each")
        current_noise: PerUnit = Field(5e-3, ge=0, description="Of a phasor's two parts, each")
        frequency_noise: Hertz = Field(1e-3, ge=0, description="Standard deviation")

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
        self._nominal_hz = float(self.buses.meta.get("nominal_hz", 60.0))
        self._bus_columns = [self._columns(self.buses, q) for q in ("vm", "va", "freq")]
        self._describe(self._terminals())
        self._hold = Hold(self.offset)
        self._last_freq: Array | None = None
        if self.offset:
            self._offset_columns = self._columns(self.offset, "offset")
            self._has_skew = len(self.offset.find("skew")) > 0
            self._skew_columns = self._columns(self.offset, "skew" if self._has_skew else "offset")

    def step(self, buses: Block, branches: Block, breakers: Block, offset: Block) -> Block:
        if self.branches and not len(buses) == len(branches) == len(breakers):
            raise SettingError("inputs", "the grid's three streams must arrive together.")
        ticks = buses.time * self._rate
        due = np.flatnonzero(np.abs(ticks - np.round(ticks)) < 1e-6)
        time, settings = buses.time[due], self.settings
        error, skew, flags = self._clock(offset, time)
        turn = 2 * np.pi * self._nominal_hz * error
        vm, va, freq = (buses.values[np.ix_(due, columns)] for columns in self._bus_columns)
        voltage = vm * np.exp(1j * (va - turn)) + self._noise("voltage", vm, settings.voltage_noise)
        freq = freq * (1 - skew)
        freq += settings.frequency_noise * self.random("frequency").standard_normal(freq.shape)
        tables = [np.abs(voltage), np.angle(voltage), freq, self._rocof(freq)]
        if len(self._terminal_pmus):
            im, ia = (branches.values[np.ix_(due, columns)] for columns in self._current_columns)
            current = im * np.exp(1j * (ia - turn[:, self._terminal_pmus]))
            current += self._noise("current", im, settings.current_noise)
            closed = breakers.values[np.ix_(due, self._breaker_columns)]
            tables += [np.abs(current), np.angle(current), closed]
        values = np.hstack(tables)[:, self._order]
        quality = flags[:, self._channel_pmus]
        delivered = buses.delivered[due]
        return self.frames.block(
            time, values, quality, delivered=delivered, missing=np.isnan(values)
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
        noise = {
            key: getattr(self.settings, key)
            for key in ("voltage_noise", "current_noise", "frequency_noise")
        }
        meta = {**self.buses.meta, **noise, "wrapped": True}
        self.frames = Stream([computed[i][1] for i in self._order], self._rate, meta)

    def _clock(self, offset: Block, time: Array) -> tuple[Array, Array, Array]:
        """Return each PMU's time error, its rate of change, and its flags at these times."""
        if not self.offset:
            zeros = np.zeros((len(time), len(self._targets)))
            return zeros, zeros, zeros.astype(np.uint16)
        held = self._hold.at(offset, time)
        values, columns = np.nan_to_num(held.values), self._offset_columns
        skew = values[:, self._skew_columns] * self._has_skew
        age = np.where(np.isfinite(held.time), time - held.time, 0.0)
        flags = held.quality[:, columns]
        flags = np.where(held.missing[:, columns], np.uint16(Quality.UNSYNCHRONISED), flags)
        return values[:, columns] + skew * age[:, None], skew, flags

    def _noise(self, purpose: str, like: Array, deviation: float) -> Array:
        parts = self.random(purpose).standard_normal((*like.shape, 2))
        return np.asarray(deviation * parts.view(complex)[..., 0])

    def _rocof(self, freq: Array) -> Array:
        if not len(freq):
            return freq
        previous = freq[:1] if self._last_freq is None else self._last_freq
        self._last_freq = freq[-1:]
        return np.diff(freq, axis=0, prepend=previous) * self._rate
