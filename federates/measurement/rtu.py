"""Remote terminal units, as a SCADA master sees them."""

from typing import Literal

import numpy as np

from cosim import (
    Block,
    Channel,
    Federate,
    Field,
    Hertz,
    Input,
    Output,
    PerUnit,
    Quality,
    Seconds,
    SettingError,
    Stream,
)
from cosim.meta import Meta, selected
from cosim.settings import Model, OneOrMore
from cosim.streams import TIME_TOLERANCE, Array
from cosim.units import Fraction
from federates.logbook import Logbook
from federates.measurement.drift import ChangingErrors, DriftSettings
from federates.measurement.instruments import WORST_CLASS, ErrorLimits
from federates.measurement.outages import Outage, Stuck, stated_outage
from federates.names import Name, find_bus, network_of

# What `errors: field` means for each setting that is left out. With `ideal`, each is zero.
_FIELD = {"accuracy_class": 0.5, "voltage_band": 1e-3, "power_band": 5e-3, "failed_scans": 0.005}
_UNREPORTED = "a tap or a shunt has moved. To report it, set `positions: true`."


class RtuEvent(Model):
    """Something that happens to an RTU."""

    at: Seconds = Field(ge=0, description="When it happens")
    stuck: Outage = Field(description="It repeats its last readings for a while")


class Rtu(Federate):
    """An RTU at each chosen bus, scanned every few seconds and not in step with the others.

    Each reports `BUS.vm`, the power `BUS.p` and `BUS.q` that the bus sends into its branches,
    `BUS.LINE.p`, `.q` and `.closed` for every branch there, and `BUS.GENERATOR.closed`. A sample is
    the master's table: the latest value of each point, however old. After a scan that fails, the
    RTU's points keep their values and are flagged as invalid.

    With `positions`, `BUS.shunt` and `BUS.LINE.tap` follow the other points. A tap is reported at
    its transformer's `from` bus, or else at the other.
    """

    role = "measurement"

    class Settings(DriftSettings):
        buses: list[Name] | None = Field(
            None, min_length=1, description="Where the RTUs are; all if left out"
        )
        scan: OneOrMore[Seconds] = Field(
            [2.0, 4.0],
            min_length=1,
            max_length=2,
            description="Time between scans, or the range in which each RTU's is drawn",
        )
        rate: Hertz = Field(1.0, gt=0, description="Samples of the master's table per second")
        voltage_noise: PerUnit = Field(2e-3, ge=0, description="Standard deviation in each scan")
        power_noise: PerUnit = Field(1e-2, ge=0, description="The same for P and for Q")
        errors: Literal["ideal", "field"] = Field(
            "ideal", description="`field` turns on the four settings below; each can be set alone"
        )
        accuracy_class: float | None = Field(
            None,
            ge=0,
            le=WORST_CLASS,
            description="Of the instrument transformers; 0.5 in the field",
        )
        voltage_band: PerUnit | None = Field(
            None, ge=0, description="A smaller change is not reported; 0.001 in the field"
        )
        power_band: PerUnit | None = Field(
            None, ge=0, description="The same for P and for Q; 0.005 in the field"
        )
        failed_scans: Fraction | None = Field(
            None, ge=0, lt=1, description="Share of scans that get no answer; 0.5% in the field"
        )
        positions: bool | None = Field(
            None,
            description="Whether they report taps and shunts; if left out, where the grid's own "
            "voltage controls move any",
        )
        events: list[RtuEvent] = Field([], description="Mishaps at stated times")

    settings: Settings
    buses = Input("True bus voltages", group="grid")
    branches = Input("True branch flows", group="grid")
    breakers = Input("Breaker states", group="grid")
    positions = Input("True tap positions and shunt states", group="grid", optional=True)
    scans = Output("The latest value of every point")

    def setup(self) -> None:
        settings, network = self.settings, network_of(self.buses, "inputs.grid")
        if min(settings.scan) <= 0:
            raise SettingError("scan", "the time between scans must be above zero.")
        chosen = [] if settings.buses else list(network.bus_index)
        for position, bus in enumerate(settings.buses or []):
            with self.checking(f"buses[{position}]"):
                chosen.append(find_bus(network, bus, ""))
        self._stations = list(dict.fromkeys(chosen or network.bus_index))
        given = {key: getattr(settings, key) for key in _FIELD}
        self._errors = {
            key: usual * (settings.errors == "field") if given[key] is None else given[key]
            for key, usual in _FIELD.items()
        }
        self._describe()
        spans = []
        for position, event in enumerate(settings.events):
            with self.checking(f"events[{position}].stuck"):
                spans.append(stated_outage(self.scans, event.at, event.stuck, "RTU"))
        self._stuck = Stuck(spans, self.scans, "RTU")
        self._logbook = Logbook(self, self._changes.entries + self._stuck.entries)
        count, random = len(self._stations), self.random("scan times")
        self._periods = random.uniform(min(settings.scan), max(settings.scan), count)
        self._phases = self._periods * random.random(count)
        self._scanned = np.full(count, -np.inf)
        self._table = np.full(len(self.scans), np.nan)
        self._failed = np.zeros(count, dtype=bool)
        self._recent: list[Block] = []
        self._moves = self.positions.empty()

    def step(
        self, buses: Block, branches: Block, breakers: Block, positions: Block | None = None
    ) -> Block | None:
        self._logbook.write_until(self.window.end)
        if positions is not None and len(positions):
            self._take_moves(positions)
        if not len(buses) == len(branches) == len(breakers):
            raise SettingError("inputs", "the grid's three streams must arrive together.")
        fresh = [buses, branches, breakers]
        truth = [Block.join(pair) for pair in zip(self._recent, fresh, strict=False)] or fresh
        if not len(truth[0]):
            return None
        times = self.window.times(self.settings.rate)
        # A grid that has collapsed sends no more, and there is then nothing left to scan.
        overdue = truth[0].delivered[-1] + 1 / (self.buses.rate or TIME_TOLERANCE)
        times = times[times < overdue + TIME_TOLERANCE]
        noise = self.random("noise").standard_normal((len(times), len(self._noise))) * self._noise
        changes = self._changes.gains(times) if self._changes else None
        luck = self.random("failures").random((len(times), len(self._stations)))
        shape = len(times), len(self.scans)
        values, invalid = np.empty(shape), np.empty(shape, dtype=bool)
        for row, time in enumerate(times):
            if changes is not None:
                self._calibrate(self._gains * changes[row])
            self._scan(truth, time, noise[row], luck[row] < self._errors["failed_scans"])
            values[row], invalid[row] = self._table, self._failed[self.scans.owners]
        # The next sample's scans lie after this one's time.
        since = self.window.end - 1 / self.settings.rate
        first = max(int(np.searchsorted(truth[0].time, since)) - 1, 0)
        self._recent = [block.rows(slice(first, None)) for block in truth]
        last = max(int(np.searchsorted(self._moves.time, since - max(self.settings.scan))) - 1, 0)
        self._moves = self._moves.rows(slice(last, None))
        values, flags = self._stuck.hold(times, values), invalid * Quality.INVALID.value
        return self.scans.block(times, values, flags, missing=np.isnan(values))

    def _take_moves(self, positions: Block) -> None:
        if len(self._position_columns):
            self._moves = Block.join([self._moves, positions])
        elif self.settings.positions is None and positions.values.any():
            self.notes += [_UNREPORTED] * (_UNREPORTED not in self.notes)

    def _calibrate(self, gains: Array) -> None:
        """One voltage transformer serves a whole RTU, and each power has a current transformer."""
        voltage, current = gains[: len(self._stations)], gains[len(self._stations) :]
        self._voltage_gains = np.abs(voltage)
        self._power_gains = voltage[self._power_stations] * current.conj()

    def _scan(self, truth: list[Block], time: float, noise: Array, fails: Array) -> None:
        """Bring the table up to this time. Each RTU reads the grid as it was at its own scan."""
        turns = np.floor((time - self._phases) / self._periods + TIME_TOLERANCE)
        due, self._scanned = turns > self._scanned, turns
        instants = self._phases + turns * self._periods + TIME_TOLERANCE
        rows = np.maximum(np.searchsorted(truth[0].time, instants, side="right") - 1, 0)
        buses, branches, breakers = (block.values for block in truth)
        p, q = branches[rows[self._terminal_stations], self._flow_columns]
        injected = np.zeros(len(rows), complex)
        np.add.at(injected, self._terminal_stations, p + 1j * q)
        power = np.append(injected, p + 1j * q) * self._power_gains
        voltage = buses[rows, self._voltage_columns] * self._voltage_gains
        closed = breakers[rows[self._breaker_stations], self._breaker_columns]
        read = np.concatenate([voltage, power.real, power.imag, closed])[self._order] + noise
        if len(self._position_columns):
            # The first scan may lie before the run, when everything stood as at its start.
            moves = np.searchsorted(self._moves.time[1:], instants, side="right")
            stood = self._moves.values[moves[self._position_stations], self._position_columns]
            read = np.append(read, stood)
        self._failed = np.where(due, fails, self._failed)
        moved = ~(np.abs(read - self._table) < self._bands)
        self._table = np.where((due & ~fails)[self.scans.owners] & moved, read, self._table)

    def _describe(self) -> None:
        """Describe the points RTU by RTU, though `_scan` reads them quantity by quantity."""
        network, settings, errors = network_of(self.buses), self.settings, self._errors
        position = {bus: i for i, bus in enumerate(self._stations)}
        terminals = [
            (bus, branch.name, end)
            for branch in network.branches
            for bus, end in ((branch.from_bus, "from"), (branch.to_bus, "to"))
            if bus in position
        ]
        switched = [(bus, line) for bus, line, _ in terminals]
        switched += [(unit.bus, unit.name) for unit in network.generators if unit.bus in position]
        self._terminal_stations = np.array([position[t[0]] for t in terminals], dtype=np.intp)
        self._breaker_stations = np.array([position[bus] for bus, _ in switched], dtype=np.intp)
        self._voltage_columns = self.buses.index(f"{bus}.vm" for bus in self._stations)
        self._flow_columns = np.array(
            [self.branches.index(f"{line}.{q}_{end}" for _, line, end in terminals) for q in "pq"]
        )
        self._breaker_columns = self.breakers.index(f"{part}.closed" for _, part in switched)

        metered = [*self._stations, *(f"{bus}.{line}" for bus, line, _ in terminals)]
        points = [Channel(f"{bus}.vm", "pu", 1.0) for bus in self._stations]
        points += [Channel(f"{place}.{quantity}", "pu") for quantity in "pq" for place in metered]
        points += [Channel(f"{bus}.{part}.closed", "", 1.0) for bus, part in switched]
        keys = [(position[point.target], point.name.split(".")[1:-1]) for point in points]
        self._order = np.array(sorted(range(len(points)), key=keys.__getitem__))
        counts = [len(position), 2 * len(metered), len(switched)]
        self._noise, self._bands = (
            np.repeat([voltage, power, 0.0], counts)[self._order]
            for voltage, power in (
                (settings.voltage_noise, settings.power_noise),
                (errors["voltage_band"], errors["power_band"]),
            )
        )
        is_current = np.arange(len(position) + len(metered)) >= len(position)
        limits = ErrorLimits.of_class(errors["accuracy_class"], is_current)
        self._power_stations = np.append(np.arange(len(position)), self._terminal_stations)
        self._gains = limits.draw(self.random("transformers"))
        self._calibrate(self._gains)
        injections = [f"{bus}.the bus's own power" for bus in self._stations]
        self._changes = ChangingErrors(
            self, [*self._stations, *injections, *metered[len(position) :]], limits
        )
        reported = self._describe_positions(position)
        self._bands = np.append(self._bands, np.zeros(len(reported)))
        meta: Meta = {
            **self.buses.meta,
            "voltage_noise": settings.voltage_noise,
            "power_noise": settings.power_noise,
            "accuracy_class": errors["accuracy_class"],
            "voltage_band": errors["voltage_band"],
            "power_band": errors["power_band"],
            "longest_scan": max(settings.scan),
            **settings.drift_sheet(),
            **(selected(self.positions.meta, "tap_changers") if reported else {}),
        }
        self.scans = Stream([points[i] for i in self._order] + reported, settings.rate, meta)

    def _describe_positions(self, stations: dict[str, int]) -> list[Channel]:
        given, wanted = self.positions, self.settings.positions
        if wanted and not given:
            raise SettingError("positions", "this grid has no taps or shunts that can move.")
        if wanted is None:
            wanted = bool(given.meta.get("regulated"))
        ends = {b.name: (b.from_bus, b.to_bus) for b in network_of(self.buses).branches}
        points = {}
        for column, channel in enumerate(given.channels if wanted else ()):
            near = ends[channel.target] if channel.quantity == "tap" else (channel.target,)
            if bus := next((bus for bus in near if bus in stations), None):
                name = channel.name if bus == channel.target else f"{bus}.{channel.name}"
                points[column] = Channel(name, channel.unit)
        self._position_columns = np.array(list(points), dtype=np.intp)
        self._position_stations = np.array([stations[c.target] for c in points.values()], np.intp)
        return list(points.values())
