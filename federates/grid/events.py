"""Grid events as a scenario writes them."""

from collections.abc import Collection, Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from cosim import Federate, Field, Hertz, PerUnit, Seconds, SettingError
from cosim.settings import Model
from cosim.units import Amount, Quantity, amount, readable
from federates.names import Name, find_branch, find_bus, find_generator, find_sections
from grids.network import Branch, Network, bus_name
from grids.network.errors import listed
from grids.network.events import (
    Event,
    Fault,
    LoadChange,
    LoadOscillation,
    ShuntStep,
    Switch,
    TapStep,
)


def _with_its_id(given: Any) -> Any:
    if isinstance(given, list) and given[2:] == [None]:
        raise ValueError('the circuit is empty. YAML needs quotes round an id such as "&1".')
    return given


LineName = Annotated[
    Annotated[list[Name], Field(min_length=2, max_length=3)] | str, BeforeValidator(_with_its_id)
]


class Reclose(Model):
    """A line or transformer to put back in service."""

    line: LineName = Field(description="[from, to], [from, to, circuit] or a name")


class Trip(Model):
    """A line, transformer or generator to take out of service."""

    line: LineName | None = Field(None, description="[from, to], [from, to, circuit] or a name")
    generator: Name | None = Field(None, description="Its bus, or a name such as gen30_1")

    @model_validator(mode="after")
    def _one_part(self) -> Self:
        if (self.line is None) == (self.generator is None):
            raise ValueError("give either `line` or `generator`.")
        return self


class BusFault(Model):
    """A three-phase fault to ground."""

    bus: Name = Field(description="Where it is")
    duration: Seconds = Field(0.1, gt=0, description="Time until it is cleared")
    reactance: PerUnit = Field(0.01, ge=1e-6, description="Of the fault")
    resistance: PerUnit = Field(0.0, ge=0, description="Of the fault")


class Load(Model):
    """A step or a ramp in demand."""

    bus: Name | None = Field(None, description="All loads, in proportion, if left out")
    change: Amount = Field(description="In MW or pu of active power, or in % of both P and Q")
    reactive: Amount | None = Field(None, description="A change in Q as well, in Mvar or pu")
    over: Seconds = Field(0.0, ge=0, description="Length of the ramp; 0 is a step")


class ForcedOscillation(Model):
    """A load that swings at one frequency, as a cyclic process or a faulty controller makes it."""

    bus: Name = Field(description="Where its source is")
    frequency: Hertz = Field(gt=0, le=5, description="Of the swing")
    amplitude: Amount = Field(description="Its peak, in MW or pu, or in % of the bus's P and Q")
    duration: Seconds = Field(gt=0, description="From its start to its end")
    rise: Seconds = Field(0.0, ge=0, description="How long it grows at the start")
    fall: Seconds = Field(0.0, ge=0, description="How long it fades before the end")

    @model_validator(mode="after")
    def _edges_fit(self) -> Self:
        if self.rise + self.fall > self.duration * (1 + 1e-9):
            raise ValueError("`rise` and `fall` are part of `duration`, and together exceed it.")
        return self


class Tap(Model):
    """A transformer's tap changer moves, as far as its range allows."""

    line: LineName = Field(description="[from, to], [from, to, circuit] or a name")
    steps: int = Field(1, ge=-200, le=200, description="Up is more turns on the tapped winding")


class Shunt(Model):
    """A capacitor or a reactor is switched."""

    bus: Name = Field(description="Where it is")
    change: Amount = Field(
        description="In Mvar or pu at nominal voltage; positive raises the voltage"
    )


class GridEvent(Model):
    """A time, and one thing that happens then."""

    at: Seconds = Field(ge=0, description="When it happens")
    trip: Trip | None = None
    reclose: Reclose | None = None
    fault: BusFault | None = None
    load: Load | None = None
    oscillation: ForcedOscillation | None = None
    tap: Tap | None = None
    shunt: Shunt | None = None

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        actions = (self.trip, self.reclose, self.fault, self.load, self.oscillation)
        if sum(action is not None for action in (*actions, self.tap, self.shunt)) != 1:
            raise ValueError(
                "give exactly one of `trip`, `reclose`, `fault`, `load`, `oscillation`, `tap` "
                "and `shunt`."
            )
        return self

    def in_words(self, base_mva: float) -> str:
        if self.trip and self.trip.generator is not None:
            unit = self.trip.generator
            return f"The generator {f'at {bus_name(unit)}' if unit.isdecimal() else unit} trips"
        if switch := self.trip or self.reclose:
            line = _line(switch.line).replace("the line", "The line")
            return f"{line} {'trips' if self.trip else 'is reclosed'}"
        if fault := self.fault:
            return f"A fault at {_bus(fault.bus)} lasts {readable(fault.duration, 's')}"
        if load := self.load:
            return load_in_words(load.bus and _bus(load.bus), load.change, load.over, base_mva)
        if swing := self.oscillation:
            size = f"{_power(swing.amplitude, base_mva)} at {readable(swing.frequency, 'Hz')}"
            return f"The load at {_bus(swing.bus)} swings by {size} for {swing.duration:g} s"
        if self.tap:
            return f"The tap of {_line(self.tap.line)} is moved by {self.tap.steps:+}"
        assert self.shunt
        change = _power(self.shunt.change, base_mva, "Mvar")
        return f"The shunt at {_bus(self.shunt.bus)} is switched by {change}"


def load_in_words(place: str | None, change: Amount, over: float, base_mva: float) -> str:
    size = _power(Quantity(abs(change.value), change.unit), base_mva)
    text = f"The load at {place}" if place else "The whole load"
    text += f" {'falls' if change.value < 0 else 'rises'} by {size}"
    return f"{text} over {over:g} s" if over else text


def _bus(written: str) -> str:
    return bus_name(written) if written.isdecimal() else written


def _line(written: Sequence[str] | None) -> str:
    return written if isinstance(written, str) else f"the line {'-'.join(written or ())}"


def _power(given: Amount, base_mva: float, unit: str = "MW") -> str:
    if given.unit in ("", "pu"):
        return amount(given.value * base_mva, unit)
    return amount(given.value, given.unit).replace(" %", "%")


def buses_needed(events: Sequence[GridEvent]) -> tuple[list[str], list[str], list[str]]:
    """Return where the events need a fault, where a load, and where a shunt."""
    faults = [event.fault.bus for event in events if event.fault]
    loads = [event.load.bus for event in events if event.load and event.load.bus]
    loads += [event.oscillation.bus for event in events if event.oscillation]
    shunts = [event.shunt.bus for event in events if event.shunt]
    faults, loads, shunts = ([*buses, *map(bus_name, buses)] for buses in (faults, loads, shunts))
    return faults, loads, shunts


def resolve(
    federate: Federate,
    events: Sequence[GridEvent],
    network: Network,
    transformers: Collection[str] = (),
) -> list[Event]:
    """Find the parts that a grid federate's `events` name, reporting each that is not there."""
    resolved: list[Event] = []
    federate.summary["events"] = [
        {"time": event.at, "text": event.in_words(network.base_mva)} for event in events
    ]
    for position, event in enumerate(events):
        with federate.checking(f"events[{position}]"):
            resolved += resolve_event(event, network, transformers)
    return resolved


def events_without_faults(grid: Federate, network: Network) -> list[Event]:
    """Resolve the `events` of a grid that has no means to show a fault, a tap or a shunt."""
    for position, event in enumerate(grid.settings.events):
        with grid.checking(f"events[{position}]"):
            if event.fault:
                raise SettingError("fault", "this grid cannot simulate a fault. Use `andes`.")
            for key in (key for key in ("tap", "shunt") if getattr(event, key)):
                raise SettingError(key, f"this grid cannot switch a {key}. Use `andes`.")
    return [e for e in resolve(grid, grid.settings.events, network) if not isinstance(e, Fault)]


def find_transformer(
    network: Network, transformers: Collection[str], written: str | Sequence[str], setting: str
) -> Branch:
    branch = find_branch(network, written, setting)
    if branch.name not in transformers:
        others = f"These are: {listed(transformers, 8)}." if transformers else "This case has none."
        raise SettingError(setting, f"{branch.name} is no transformer. {others}")
    return branch


def reactive_power(given: Amount, network: Network, setting: str) -> float:
    """Return a shunt's size in pu."""
    if given.unit not in ("", "pu", "Mvar", "MVA"):
        raise SettingError(setting, f"give this in Mvar or pu, not in {given.unit}.")
    return given.to("pu", network.base_mva)


def resolve_event(event: GridEvent, network: Network, transformers: Collection[str]) -> list[Event]:
    if event.tap:
        branch = find_transformer(network, transformers, event.tap.line, "tap.line")
        return [TapStep(event.at, branch.name, event.tap.steps)]
    if event.shunt:
        change = reactive_power(event.shunt.change, network, "shunt.change")
        return [ShuntStep(event.at, find_bus(network, event.shunt.bus, "shunt.bus"), change)]
    if event.fault:
        bus = find_bus(network, event.fault.bus, "fault.bus")
        impedance = complex(event.fault.resistance, event.fault.reactance)
        return [Fault(event.at, bus, impedance), Fault(event.at + event.fault.duration, bus, None)]
    if event.load:
        return [LoadChange(event.at, _load_change(event.load, network), event.load.over)]
    if swing := event.oscillation:
        peak = Load.model_construct(bus=swing.bus, change=swing.amplitude)
        amplitude = _load_change(peak, network, "oscillation")
        timing = (swing.frequency, swing.duration, swing.rise, swing.fall)
        return [LoadOscillation(event.at, amplitude, *timing)]
    if event.reclose:
        sections = find_sections(network, event.reclose.line, "reclose.line")
        return [Switch(event.at, section.name, True) for section in sections]
    assert event.trip
    if event.trip.line is not None:
        sections = find_sections(network, event.trip.line, "trip.line")
        return [Switch(event.at, section.name, False) for section in sections]
    generator = find_generator(network, event.trip.generator or "", "trip.generator")
    return [Switch(event.at, generator.name, False)]


def _load_change(load: Load, network: Network, key: str = "load") -> dict[int, complex]:
    bus = load.bus and find_bus(network, load.bus, f"{key}.bus")
    chosen = {i: part for i, part in enumerate(network.loads) if bus in (None, part.bus)}
    if bus and any(part.p > 0 for part in chosen.values()):
        # What is generated behind the bus's load is a negative load, and is not what is meant.
        chosen = {i: part for i, part in chosen.items() if part.p >= 0}
    total = sum(abs(part.p) for part in chosen.values())
    relative = load.change.unit == "%"
    if not chosen or (relative and not total):
        raise SettingError(key, "there is no load here to change by a share. Give it in MW.")
    try:
        active = load.change.to("pu", network.base_mva)
        reactive = load.reactive.to("pu", network.base_mva) if load.reactive else 0.0
    except ValueError as error:
        raise SettingError(key, str(error)) from None
    # Where nothing is drawn yet, the change goes to the last load, which is one in service.
    shares = {i: abs(part.p) / total for i, part in chosen.items()} if total else {max(chosen): 1.0}
    return {
        i: active * (complex(chosen[i].p, chosen[i].q) if relative else share)
        + 1j * reactive * share
        for i, share in shares.items()
    }
