"""The linear multi-area grid."""

import numpy as np

from cosim import (
    Block,
    Channel,
    Federate,
    Field,
    Hertz,
    Inputs,
    Output,
    PerUnit,
    Seconds,
    SettingError,
    Stream,
)
from cosim.errors import suggest
from cosim.meta import Meta
from cosim.settings import Model, OneOrMore
from cosim.streams import TIME_TOLERANCE, Array
from cosim.units import Amount
from federates.grid.area_systems import AreaName, SystemOrName
from federates.grid.events import load_in_words
from grids.linear.areas import Plant

_COLLAPSE = 0.1  # pu of frequency; no turbine stays connected this far out
_REMEMBERED = 1000  # samples by which a report may lag


class AreaLoad(Model):
    """A step or a ramp in an area's demand."""

    area: AreaName | None = Field(None, description="Shared equally among all if left out")
    change: Amount = Field(description="In MW or pu")
    over: Seconds = Field(0.0, ge=0, description="Length of the ramp; 0 is a step")


class AreaEvent(Model):
    """A time, and the change in load that begins then."""

    at: Seconds = Field(ge=0, description="When it happens")
    load: AreaLoad

    def in_words(self, base_mva: float) -> str:
        area = self.load.area
        place = f"area{area}" if str(area).isdecimal() else area
        return load_in_words(place, self.load.change, self.load.over, base_mva)


class LinearAreas(Federate):
    """A linear grid of control areas and tie-lines, with wandering loads and no network.

    `commands` takes `AREA.power`, a change of set-point in pu. With `continuous_agc` the grid runs
    an analogue AGC itself. Wire `reported` to its own `areas` or `setpoints`, and whatever an
    attacker adds to them enters that loop, held until the next exchange.
    """

    role = "grid"

    class Settings(Federate.Settings):
        case: SystemOrName = Field(description="two-area, three-area, or `areas` and `ties`")
        rate: Hertz = Field(5.0, ge=0.01, le=10_000, description="Samples per second")
        load_deviation: OneOrMore[PerUnit] = Field(
            [0.0], description="Standard deviation of an area's load: one for all, or one each"
        )
        load_memory: Seconds = Field(200.0, gt=0, description="Correlation time of that noise")
        continuous_agc: bool = Field(False, description="Whether the grid runs its own AGC")
        events: list[AreaEvent] = Field([], description="What happens, and when")

    settings: Settings
    commands = Inputs("Set-points", optional=True, feedback=True)
    reported = Inputs("What the continuous AGC is told and sends", optional=True, feedback=True)
    areas = Output("`freq` of each area, and `p` of each tie between two", truth=True)
    setpoints = Output("`power` that the continuous AGC asks of each area, if there is one")

    def setup(self) -> None:
        settings, system = self.settings, self.settings.case
        names, ties = list(system.areas), system.tie_ends()
        if len(settings.load_deviation) not in (1, len(names)) or min(settings.load_deviation) < 0:
            message = f"give one value that is not negative, or {len(names)}: one for each area."
            raise SettingError("load_deviation", message)
        self._model = system.model(settings.load_deviation, settings.load_memory)
        channels = [Channel(f"{name}.freq", "Hz", system.frequency) for name in names]
        channels += [Channel(f"{name}.power", "pu") for name in names]
        channels += [Channel(f"{name}.p", "pu") for name in ties]
        meta: Meta = {"nominal_hz": system.frequency, "base_mva": system.base_mva, "ties": ties}
        facts = meta | {"model": self._model.to_json(), "exact_model": True}
        self._measured = Stream(channels, settings.rate, facts)
        self._nominal = np.array([channel.nominal for channel in channels])
        self._scale = np.where(self._nominal, self._nominal, 1.0)
        self.areas = self._measured.take(self._measured.find("freq", "p"))
        self._powers = self._measured.take(self._measured.find("power"))
        if settings.continuous_agc:
            self.setpoints = Stream(self._powers.channels, settings.rate, meta)
        self.summary["events"] = [
            {"time": event.at, "text": event.in_words(meta["base_mva"])}
            for event in settings.events
        ]
        self._changes: list[tuple[AreaEvent, Array]] = []
        for position, event in enumerate(settings.events):
            with self.checking(f"events[{position}].load"):
                self._changes.append((event, self._change(event.load, names)))

    def connect(self) -> None:
        for key, known in (("commands", self._powers), ("reported", self._measured)):
            for name in (n for stream in self.inputs[key] for n in stream.names if n not in known):
                message = f'the grid takes no "{name}" here.{suggest(name, known.names)}'
                raise SettingError(f"inputs.{key}", message)
        if self.reported and not self.settings.continuous_agc:
            raise SettingError("inputs.reported", "this is read only with `continuous_agc: true`.")
        if self.reported and self.context.exchange * self.settings.rate > 1 + 1e-6:
            self.notes.append("False data is held for a whole exchange, which is over a sample.")

    def start(self) -> None:
        model = self._model if self.settings.continuous_agc else self._model.opened()
        self._plant = Plant(model, 1 / self.settings.rate, self.random())
        if self.settings.continuous_agc:
            self._plant.settle()
        self._added = np.zeros((len(self.commands) + len(self.reported), model.measured))
        self._recent = self._measured.empty()

    def step(self, commands: list[Block], reported: list[Block]) -> dict[str, Block]:
        self._take(commands, reported)
        time, step = self.window.times(self.settings.rate), 1 / self.settings.rate
        ends = time[time > 0]
        added = np.tile(self._added.sum(axis=0), (len(ends), 1))
        initial = [self._plant.state] if len(ends) < len(time) else []
        early, late = self._loads(ends - step, after=True), self._loads(ends, after=False)
        with np.errstate(over="ignore", invalid="ignore"):
            states = self._plant.advance(np.hstack([added, early]), np.hstack([added, late]))
        states = np.vstack([*initial, states])[:, : self._model.measured]
        for row, area in np.argwhere(np.abs(states[:, : self._model.areas]) > _COLLAPSE)[:1]:
            name = self.areas.targets[area]
            self.collapse(time[row], f"the frequency of {name} is over {_COLLAPSE:.0%} off nominal")
            time, states = time[:row], states[:row]
        block = self._measured.block(time, self._nominal + self._scale * states)
        if self.reported:
            self._recent = Block.join([self._recent.rows(slice(-_REMEMBERED, None)), block])
        return {
            name: stream.block(time, block.values[:, self._measured.index(stream.names)])
            for name, stream in self.outputs.items()
        }

    def _change(self, load: AreaLoad, names: list[str]) -> Array:
        if load.area not in (None, *names):
            hint = suggest(str(load.area), names)
            raise SettingError("area", f'there is no area "{load.area}".{hint}')
        if load.change.unit not in ("", "pu", "MW"):
            raise SettingError("change", "give this in MW or pu.")
        chosen = np.array([load.area in (None, name) for name in names])
        return np.asarray(load.change.to("pu", self.settings.case.base_mva) * chosen / chosen.sum())

    def _loads(self, times: Array, *, after: bool) -> Array:
        """Return the scheduled change in each area's load, just before or after each time."""
        loads = np.zeros((len(times), self._model.areas))
        for event, change in self._changes:
            elapsed, over = times - event.at, event.load.over
            stepped = elapsed > (-TIME_TOLERANCE if after else TIME_TOLERANCE)
            loads += np.outer(np.clip(elapsed / over, 0, 1) if over else stepped, change)
        return loads

    def _take(self, commands: list[Block], reported: list[Block]) -> None:
        """Keep each channel's latest command, or by how much its latest report was false."""
        for source, block in enumerate([*commands, *reported]):
            columns, values = self._measured.index(block.stream.names), block.values
            if source >= len(commands) and len(block):
                rows = np.searchsorted(self._recent.time, block.time - TIME_TOLERANCE)
                values = values - self._recent.values.take(rows, axis=0, mode="clip")[:, columns]
            for row in values / self._scale[columns]:
                known = np.isfinite(row)
                self._added[source, columns[known]] = row[known]
