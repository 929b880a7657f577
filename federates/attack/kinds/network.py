"""Attacks that know the network, and so make false data that fits it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import model_validator

from cosim import Block, Field, PerUnit, Radians, Seconds, SettingError, Stream
from cosim.settings import OneOrMore
from cosim.streams import Array
from cosim.units import Amount, Fraction, Quantity
from federates.attack.base import Alteration, Attack, Site, sparing
from federates.measurement.phasors import Noise, stated_noise
from federates.names import Name, find_branch, find_bus, find_target, network_of
from grids.network import Branch, Network
from grids.network.errors import listed
from grids.network.model_error import with_model_error

if TYPE_CHECKING:
    from federates.attack.forgery import Forger, Goal


class _Informed(Attack):
    """It reads the whole stream, and alters the meters that it holds."""

    meters: OneOrMore[Name] | None = Field(
        None, description="The buses whose meters it holds; the fewest that will do if left out"
    )
    model_error: Fraction = Field(
        0.0, ge=0, lt=1, description="How wrong its copy of each r, x and b may be"
    )

    def locate(self, stream: Stream) -> Array:
        if self.channels:
            raise SettingError("channels", "this attack chooses its channels. Use `meters`.")
        return np.arange(len(stream))

    def _forger(self, site: Site) -> "Forger":
        from federates.attack.forgery import Forger

        network = network_of(site.stream, "kind")
        if self.model_error:
            network = with_model_error(network, self.model_error, site.random)
        return Forger(site.stream, network)

    def _held(self, stream: Stream) -> list[str]:
        return [find_target(stream, bus, "meters", "meter at") for bus in self.meters or []]

    def _line(self, network: Network) -> Branch:
        if len(self.target) > 3 or (self.target[0].isdecimal() and not self.target[1:]):
            raise SettingError("target", "this needs one line, by its name or as [from, to].")
        return find_branch(network, self.target if self.target[1:] else self.target[0], "target")


class _Consistent(_Informed):
    over: Seconds = Field(0.0, ge=0, description="How long it takes to build up")
    keep: OneOrMore[Literal["frequency", "zero-injections"]] = Field(
        [], description="What else must fit: a PMU's frequency, and buses that inject nothing"
    )

    def _forging(self, site: Site, forger: "Forger", goal: "Goal", held: list[str]) -> Alteration:
        from federates.attack.forgery import MatchingFrequency

        forged = forger.false_state(goal, held, self._kept(forger))
        frequency = MatchingFrequency(site.stream) if "frequency" in self.keep else None
        holds = np.isin(forger.meters.stations, held)

        def alter(block: Block) -> None:
            before, rows = block.values.copy(), self.active(block.time)
            if len(rows):
                elapsed = np.maximum(block.time[rows] - self.start, 0)
                shares = np.minimum(elapsed / self.over, 1) if self.over else np.ones(len(rows))
                forger.meters.add(block, holds * forger.changes(block, rows, shares, forged))
            if frequency:
                frequency.apply(block, before)

        return alter

    def _kept(self, forger: "Forger") -> list[str]:
        return forger.zero_injections if "zero-injections" in self.keep else []


def _power(given: Quantity, setting: str, network: Network) -> float:
    try:
        return given.to("pu", network.base_mva)
    except ValueError as error:
        raise SettingError(setting, str(error)) from None


class Stealth(_Consistent):
    """False data that fits the AC network, a = h(x') - h(x), on PMU frames or RTU scans.

    Give one goal. `target` is a bus for `angle` or `voltage`, and a line, by its name or as
    [from, to], for `flow` or `flow_limit`. Meters that cannot hide the goal are refused.
    """

    kind: Literal["stealth"]
    angle: Radians | None = Field(None, description="What is added to the bus's angle")
    voltage: PerUnit | None = Field(None, description="What is added to its voltage")
    flow: Amount | None = Field(None, description="What is added to the power into the line")
    flow_limit: Amount | None = Field(None, description="The most that the line seems to carry")

    @model_validator(mode="after")
    def _one_goal(self) -> Self:
        if [self.angle, self.voltage, self.flow, self.flow_limit].count(None) != 3:
            raise ValueError("give exactly one of `angle`, `voltage`, `flow` and `flow_limit`.")
        return self

    def prepare(self, site: Site) -> Alteration:
        forger, held = self._forger(site), self._held(site.stream)
        goal, seeds = self._goal(forger.network)
        kept = self._kept(forger)
        if not (held and forger.can_hide(goal, held, kept)):
            if not forger.can_hide(goal, set(forger.meters.stations), kept):
                raise SettingError("target", "no state of the network meets this goal.")
            fewest = forger.fewest(goal, seeds, kept)
            if fewest is None:
                raise SettingError("target", "no set of meters near it can hide this goal.")
            if held:
                message = f"these cannot hide the goal. The fewest that can: {listed(fewest, 40)}."
                raise SettingError("meters", message)
            held = fewest
        if not forger.shows(goal, held, kept):
            message = (
                "no meter measures this, so there is nothing to falsify. It is too far from the "
                "meters, or it is the angle that RTU scans take as their reference."
            )
            raise SettingError("target", message)
        return self._forging(site, forger, goal, held)

    def _goal(self, network: Network) -> tuple["Goal", list[list[str]]]:
        from federates.attack.forgery import Goal

        if self.flow is None and self.flow_limit is None:
            buses = [find_bus(network, bus, "target") for bus in self.target]
            readings = [(bus, half) for bus in buses for half in ("v_real", "v_imag")]
            return Goal(readings, self._moved_voltages), [buses]
        line = self._line(network)
        if not line.closed:
            raise SettingError("target", f"{line.name} is open in this case, and has no flow.")
        ends = [[line.from_bus], [line.to_bus]]
        first = find_bus(network, self.target[0], "target") if self.target[1:] else line.from_bus
        readings = [(f"{first}.{line.name}", "p")]
        if self.flow is not None:
            change = _power(self.flow, "flow", network)
            return Goal(readings, lambda p, share: p + share * change), ends
        assert self.flow_limit is not None
        most = abs(_power(self.flow_limit, "flow_limit", network))
        # The flow may be within the limit at first, which any meters could hide.
        trial = Goal(readings, lambda p, share: p + 0.1)
        return Goal(readings, lambda p, share: p + share * (p.clip(-most, most) - p), trial), ends

    def _moved_voltages(self, parts: Array, share: float) -> Array:
        voltage = parts.copy().view(complex)
        voltage *= 1 + share * (self.voltage or 0.0) / np.abs(voltage)
        return np.asarray((voltage * np.exp(1j * share * (self.angle or 0.0))).view(float))


class LoadRedistribution(_Consistent):
    """Makes load seem to have moved to the `target` buses, while every generator reads true.

    All other injections stay as they are, so flows change all over the grid. With `meters`, what
    those do not cover is left as it is, and may give the attack away.
    """

    kind: Literal["load-redistribution"]
    away_from: OneOrMore[Name] = Field(description="The buses that seem to draw less")
    size: Amount = Field(description="How much seems to move; each side shares it by its loads")

    def prepare(self, site: Site) -> Alteration:
        from federates.attack.forgery import Goal
        from grids.linear.swing import bus_loads

        forger = self._forger(site)
        network, size = forger.network, _power(self.size, "size", forger.network)
        loads, change = bus_loads(network), np.zeros(len(network.buses))
        for key, buses, sign in (("target", self.target, -1), ("away_from", self.away_from, 1)):
            rows = [network.bus_index[find_bus(network, bus, key)] for bus in buses]
            rows = list(dict.fromkeys(rows))
            for row in rows:
                if loads[row] <= 0 or change[row]:
                    cause = "is under `target` too" if change[row] else "has no load"
                    raise SettingError(key, f"{network.buses[row].name} {cause}.")
            change[rows] += sign * size * loads[rows] / loads[rows].sum()

        def taken_up_at(slack: int) -> Goal:
            """One of those buses takes up the change in the losses, and keeps its voltage."""
            name = network.buses[slack].name
            others = [bus for bus in network.bus_index if bus != name]
            readings = [(bus, quantity) for quantity in "pq" for bus in others] + [(name, "vm")]
            moved = np.pad(np.delete(change, slack), (0, len(others) + 1))
            return Goal(readings, lambda values, share: values + share * moved)

        everyone = list(dict.fromkeys(forger.meters.stations))
        # With every reactive power fixed, some choices of that bus leave the power flow singular.
        goals = map(taken_up_at, dict.fromkeys([rows[0], *np.flatnonzero(change)[:4].tolist()]))
        if (
            goal := next((one for one in goals if forger.can_hide(one, everyone, [])), None)
        ) is None:
            raise SettingError("size", "the network has no power flow with that much load moved.")
        alter = self._forging(site, forger, goal, everyone)
        return _only_at(self._held(site.stream), site.stream, alter)


def _only_at(held: list[str], stream: Stream, alter: Alteration) -> Alteration:
    """Undo whatever an alteration does outside the held meters, if any are named."""
    return sparing(set(stream.targets).difference(held), stream, alter) if held else alter


class FalseStatus(_Informed):
    """Reports a line as open while it is closed, or the reverse, on PMU frames or RTU scans.

    `target` is the line, by its name or as [from, to]. Both ends lie, unless `meters` names one.
    """

    kind: Literal["false-status"]
    closed: bool = Field(False, description="What is reported")
    match_flows: bool = Field(False, description="Whether the flows are made to fit that report")

    def prepare(self, site: Site) -> Alteration:
        stream, network = site.stream, network_of(site.stream, "kind")
        line = self._line(network)
        ends = self._held(stream) or [line.from_bus, line.to_bus]
        places = [f"{bus}.{line.name}" for bus in ends if f"{bus}.{line.name}.closed" in stream]
        if not places:
            key, who = ("meters", "none of these") if self.meters else ("target", "no meter")
            raise SettingError(key, f"{who} reports the breaker of {line.name}.")
        statuses = stream.index(f"{place}.closed" for place in places)
        match = self._matching(site, line, places) if self.match_flows else lambda block, rows: None

        def alter(block: Block) -> None:
            if len(rows := self.active(block.time)):
                match(block, rows)
                cells = np.ix_(rows, statuses)
                block.values[cells] = np.where(block.missing[cells], np.nan, self.closed)

        return _only_at([place.partition(".")[0] for place in places], stream, alter)

    def _matching(
        self, site: Site, line: Branch, places: list[str]
    ) -> Callable[[Block, Array], None]:
        forger = self._forger(site)
        meters, number = forger.meters, [b.name for b in forger.network.branches].index(line.name)

        def reclosed(state: Array, closed: Array, references: Array, share: float) -> Array:
            return forger.model.values(state, closed | (np.arange(len(closed)) == number))

        def as_if_closed(block: Block, rows: Array) -> None:
            meters.add(block, forger.changes(block, rows, np.ones(len(rows)), reclosed))

        # An open line reads its meters' noise, and an RTU's injection loses what the line carried.
        own = np.flatnonzero([place in places for place, _ in meters.readings])
        sums = [(place.partition(".")[0], q) for place, q in (meters.readings[i] for i in own)]
        effect = np.array([[r == total for r in meters.readings] for total in sums], dtype=float)
        effect[np.arange(len(own)), own] = 1
        key: Noise = "current_noise" if meters.is_phasor.any() else "power_noise"
        noise = stated_noise(site.stream, key, 5e-3)

        def as_if_open(block: Block, rows: Array) -> None:
            changes = np.zeros((len(block), len(meters)))
            read = noise * site.random.standard_normal((len(rows), len(own)))
            changes[rows] = np.nan_to_num(read - meters.read(block)[np.ix_(rows, own)]) @ effect
            meters.add(block, changes)

        return as_if_closed if self.closed else as_if_open
