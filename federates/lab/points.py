"""The point map that the Modbus, IEC 104 and DNP3 servers share: what is shown and written."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from fnmatch import fnmatchcase
from typing import Annotated

import numpy as np

from cosim import Block, Channel, Federate, Field, Inputs, Output, SettingError, Stream
from cosim.errors import suggest
from cosim.runtime.address import LOOPBACK
from cosim.settings import OneOrMore
from cosim.streams import Array

TIME = Channel("time", "s")
_TWO_STATES = ("closed", "alarm")
_VOLTAGE_LIMIT = 1.0  # pu
_POWER_LIMIT_MW = 10_000.0  # where the grid states no ratings
_OTHER_LIMIT = 1000.0


class Kind(Enum):
    ANALOG = "analog"
    STATE = "state"
    SETPOINT = "set-point"
    SWITCH = "switch"


@dataclass(frozen=True)
class Point:
    """A channel's place in the map. Every protocol derives its address from `kind` and `index`."""

    channel: Channel
    kind: Kind
    index: int
    """Counts the points of one kind, from 0."""
    column: int
    """Its place among the readings or among the commands."""
    limit: float = np.inf
    """The largest size that may be written."""

    def accepts(self, value: float) -> bool:
        """Return whether this value may be written."""
        # A limit that was rounded up to a 32-bit float on its way here can still be written.
        limit = max(self.limit, float(np.float32(self.limit)))
        return bool(np.isfinite(value)) and abs(value) <= limit


def _numbered(
    channels: Sequence[Channel], number: Kind, bit: Kind, limits: Mapping[str, float]
) -> list[Point]:
    points, counts = [], {number: 0, bit: 0}
    for column, channel in enumerate(channels):
        kind = bit if channel.quantity in _TWO_STATES else number
        limit = limits[channel.name] if kind is Kind.SETPOINT else np.inf
        points.append(Point(channel, kind, counts[kind], column, limit))
        counts[kind] += 1
    return points


class PointMap:
    """Readings, of which the first is the simulated time, and commands."""

    def __init__(
        self, readings: Sequence[Channel], commands: Sequence[Channel], limits: Mapping[str, float]
    ) -> None:
        self.readings = _numbered([TIME, *readings], Kind.ANALOG, Kind.STATE, {})
        self.commands = _numbered(commands, Kind.SETPOINT, Kind.SWITCH, limits)

    def of(self, kind: Kind) -> list[Point]:
        """Return the points of one kind, in the order of their indices."""
        return [point for point in (*self.readings, *self.commands) if point.kind is kind]


class Written:
    """The last value written to each command, or NaN. Any thread may use it."""

    def __init__(self, points: PointMap) -> None:
        self._lock = threading.Lock()
        self._values = np.full(len(points.commands), np.nan)
        self.count = 0

    def write(self, columns: Sequence[int], values: Sequence[float]) -> None:
        with self._lock:
            self._values[list(columns)] = values
            self.count += 1

    def latest(self) -> Array:
        with self._lock:
            return self._values.copy()


def matching(
    pattern: str, names: Sequence[str], setting: str, nothing: str = "no channel"
) -> list[int]:
    """Return the positions of the names that a pattern matches, of which there must be one."""
    found = [position for position, name in enumerate(names) if fnmatchcase(name, pattern)]
    if not found:
        raise SettingError(setting, f'{nothing} matches "{pattern}".{suggest(pattern, names)}')
    return found


class PointServer(Federate):
    """Shows channels to a lab's equipment as points, and turns its writes into commands."""

    role = "lab"
    realtime = True

    class Settings(Federate.Settings):
        host: str = Field(LOOPBACK, min_length=1, description="The address to listen on")
        port: int
        channels: OneOrMore[str] = Field(
            ["*"], description="The readings to show, in this order; * and ? match several"
        )
        writes: OneOrMore[str] = Field(
            [], description="What may be written, such as area1.power or line16_17.closed"
        )
        limits: dict[str, Annotated[float, Field(gt=0, lt=1e38)]] = Field(
            {}, description="The largest change in pu that each write may ask, as in {area*: 0.5}"
        )

    settings: Settings
    readings = Inputs("Any streams", optional=True)
    commands = Output("The last value written to each of `writes`; missing until there is one")

    def setup(self) -> None:
        settings = self.settings
        offered = [channel for stream in self.readings for channel in stream.channels]
        if not (offered or settings.writes):
            raise SettingError("inputs.readings", "give it a stream to show, or `writes`.")
        names = [channel.name for channel in offered]
        found = [matching(p, names, "channels") for p in settings.channels if names]
        # For each reading after the time, its column in the inputs laid side by side.
        self._chosen = list(dict.fromkeys(column for columns in found for column in columns))
        commands = [
            Channel(name, "", 1.0) if name.endswith(".closed") else Channel(name, "pu")
            for name in dict.fromkeys(settings.writes)
        ]
        if commands:
            self.commands = Stream(commands)
        shown = [offered[column] for column in self._chosen]
        self._points = PointMap(shown, commands, self._limits(commands))
        self._written = Written(self._points)

    def _limits(self, commands: list[Channel]) -> dict[str, float]:
        """Return each command's limit. A power may change by its unit's rating, or all units'."""
        meta = self.context.grid.meta if self.context.grid else {}
        ratings = {g["name"]: g["rating"] for g in meta.get("network", {}).get("generators", [])}
        total = sum(ratings.values()) or _POWER_LIMIT_MW / meta.get("base_mva", 100.0)
        limits = {}
        for command in commands:
            power = ratings.get(command.target) or total
            usual = {"power": power, "load": total, "voltage": _VOLTAGE_LIMIT}
            limits[command.name] = usual.get(command.quantity, _OTHER_LIMIT)
        names = list(limits)
        for pattern, limit in self.settings.limits.items():
            for position in matching(pattern, names, "limits", "none of `writes`"):
                limits[names[position]] = limit
        return limits

    def _commands(self) -> Block | None:
        """Return this exchange's block of `commands`."""
        written = self._written.latest()
        if not len(written):
            return None
        return self.commands.block(self.window.end, written, missing=np.isnan(written))
