"""What every kind of attack has: a place in a stream, a time span, and a way to alter blocks."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import ClassVar

import numpy as np

from cosim import Block, Field, Seconds, SettingError, Stream
from cosim.errors import suggest
from cosim.settings import Model, OneOrMore, in_words
from cosim.streams import TIME_TOLERANCE, Array
from cosim.units import Quantity
from federates.communication.interference import Interference
from federates.names import Name, find_target

STATUSES = ("closed", "tap", "shunt")
# Alters a block in place. It gets every block, also before and after the attack.
Alteration = Callable[[Block], None]


@dataclass(frozen=True)
class Site:
    """The columns of a stream that one attack is aimed at, and its own random numbers."""

    stream: Stream
    """The whole stream that is intercepted."""

    columns: Array
    """The columns that `target` and `channels` select."""

    random: np.random.Generator
    """This attack's own generator."""

    notes: list[str] = field(default_factory=list)
    """The attacker's remarks for `cosim check` and the report."""

    @property
    def channels(self) -> Stream:
        """The description of those columns."""
        return self.stream.take(self.columns)

    def amount(self, setting: str, given: Quantity, per: str = "") -> float:
        """Return a setting in the unit of the attacked channels, or in that unit `per` another."""
        units = sorted({channel.unit for channel in self.channels.channels})
        if len(units) > 1:
            quantities = dict.fromkeys(channel.quantity for channel in self.channels.channels)
            message = f"these have different units. Choose among {', '.join(quantities)}."
            raise SettingError("channels", message)
        try:
            return given.to(units[0] + (per and f"/{per}"), self.stream.meta.get("base_mva"))
        except ValueError as error:
            raise SettingError(setting, str(error)) from None


def sparing(targets: Collection[str], stream: Stream, alter: Alteration) -> Alteration:
    """Wrap an alteration so that it leaves the channels of these targets as they came."""
    spared = np.flatnonzero([channel.target in targets for channel in stream.channels])

    def alter_others(block: Block) -> None:
        values, quality = block.values[:, spared], block.quality[:, spared]
        alter(block)
        block.values[:, spared], block.quality[:, spared] = values, quality

    return alter_others


class Attack(Model):
    """A kind of attack. Declare its settings as fields, and write `prepare`."""

    # The quantities that are attacked if the scenario names no channels; None is all but statuses.
    default_quantities: ClassVar[tuple[str, ...] | None] = None

    target: OneOrMore[Name] = Field(description="Buses, lines or areas; * and ? match several")
    channels: OneOrMore[str] | None = Field(
        None, description="Quantities such as freq, or line16_17.im; all that fit if left out"
    )
    start: Seconds = Field(0.0, ge=0, description="When it begins")
    duration: Seconds | None = Field(None, gt=0, description="To the end of the run if left out")
    cut_off: Seconds | None = Field(
        None, ge=0, description="From this time on it does nothing, even if it would hold a shift"
    )
    via: OneOrMore[Name] | None = Field(
        None, min_length=1, description="Routers that it holds; only what passes them is altered"
    )

    def prepare(self, site: Site) -> Alteration:
        """Check the settings, and return a function that alters a block in place.

        That function gets every block, also before and after the attack.
        """
        raise SettingError("kind", f"{type(self).__name__} needs a method `prepare(self, site)`.")

    def interference(self, intercepting: bool) -> list[Interference] | None:
        """Return what it does to a communication network, or None if it is no attack on one."""
        return None

    def size_in_words(self) -> str:
        """Return what sets it apart from others of its kind, for reports."""
        return in_words(self, {"kind", *Attack.model_fields} - {"channels"})

    def replaces_noise(self) -> bool:
        """Say whether it overwrites or scales values, so that `conceal` must renew their noise."""
        return False

    def active(self, time: Array) -> Array:
        """Return the rows whose time lies in the attack."""
        elapsed = time - self.start + TIME_TOLERANCE
        return np.flatnonzero((elapsed >= 0) & (elapsed < (self.duration or np.inf)))

    def locate(self, stream: Stream) -> Array:
        """Return the columns that `target` and `channels` select."""
        targets = self._targets(stream)
        candidates = {
            column: channel
            for column, channel in enumerate(stream.channels)
            if channel.target in targets
        }
        parts = {column: channel.name.partition(".")[2] for column, channel in candidates.items()}
        chosen = set()
        for pattern in self.channels or []:
            found = {
                column
                for column, channel in candidates.items()
                if pattern == channel.quantity or fnmatchcase(parts[column], pattern)
            }
            if not found:
                hint = suggest(pattern, parts.values())
                raise SettingError("channels", f'the target has no channel "{pattern}".{hint}')
            chosen |= found
        if not self.channels:
            chosen = self._default_columns({i: c.quantity for i, c in candidates.items()})
        return np.array(sorted(chosen), dtype=np.intp)

    def _targets(self, stream: Stream) -> set[str]:
        targets = set()
        for written in self.target:
            pattern = re.search(r"[*?\[]", written)
            matches = [t for t in stream.targets if fnmatchcase(t, written)] if pattern else []
            targets.update(matches or [find_target(stream, written, "target")])
        return targets

    def _default_columns(self, quantities: Mapping[int, str]) -> set[int]:
        wanted = self.default_quantities
        if wanted is None:
            return {i for i, name in quantities.items() if name not in STATUSES} or set(quantities)
        if chosen := {i for i, name in quantities.items() if name in wanted}:
            return chosen
        raise SettingError("target", f"this attack needs a channel of {' or '.join(wanted)}.")


class Injection(Attack):
    """An attack that adds a signal while it lasts."""

    def signal(self, site: Site) -> Callable[[Array], Array | float]:
        """Return what is added, as a function of the elapsed time, which is given as a column."""
        raise SettingError("kind", f"{type(self).__name__} needs a method `signal(self, site)`.")

    def prepare(self, site: Site) -> Alteration:
        signal = self.signal(site)

        def alter(block: Block) -> None:
            if len(rows := self.active(block.time)):
                elapsed = np.maximum(block.time[rows, None] - self.start, 0)
                block.values[np.ix_(rows, site.columns)] += signal(elapsed)

        return alter


@dataclass(frozen=True)
class Orders:
    """The command channels of one attack, and what gives their value at the end of an exchange.

    `value` gets the block that the attacker reads, and whether the attack is on. NaN sends nothing.
    It returns one value for all the channels, or one for each.
    """

    channels: list[str]
    value: Callable[[Block, bool], Array | float]


class Commanding(Attack):
    """An attack that sends commands."""

    def orders(self, grid: Stream, seen: Stream) -> Orders:
        """Check the settings against the grid, and against the stream that the attacker reads."""
        raise NotImplementedError
