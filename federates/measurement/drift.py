"""How the errors of instrument transformers change: slowly all day, and now and then at once."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim import Federate, Field, Seconds, SettingError
from cosim.errors import suggest
from cosim.meta import Meta
from cosim.settings import Model
from cosim.streams import TIME_TOLERANCE, Array
from cosim.units import Fraction, Radians
from federates.grid.events import LineName
from federates.measurement.instruments import ErrorLimits
from federates.measurement.outages import arrivals
from federates.names import Name, find_branch, find_bus, network_of

_MEMORY = 6 * 3600.0  # s; the correlation time of a drift
_KNOT = 60.0  # s between the points at which it is drawn, and which straight lines join


class ErrorChange(Model):
    """A change in the error of one instrument transformer."""

    bus: Name = Field(description="Where it is")
    line: LineName | None = Field(None, description="For a current; the bus's voltage if left out")
    ratio: Fraction = Field(0.0, gt=-1, le=1, description="By how much more it reads")
    phase: Radians = Field(0.0, description="By how much further ahead it reads")
    over: Seconds = Field(0.0, ge=0, description="Length of the drift; 0 is a step")


class DriftSettings(Federate.Settings):
    drift: Fraction = Field(
        0.0,
        ge=0,
        le=1,
        description="Standard deviation of each transformer's drift over hours, as a share of "
        "what its class allows",
    )
    error_steps: float = Field(
        0.0,
        ge=0,
        le=1000,
        description="Sudden changes per transformer and day, each within what its class allows",
    )

    def drift_sheet(self) -> Meta:
        """Return what a control room would know of the drift."""
        return {"error_drift": self.drift * math.sqrt(2 / _MEMORY)} if self.drift else {}


class Change(NamedTuple):
    start: float
    over: float
    column: int
    ratio: float
    phase: float
    cause: str = "event"


def stated_change(
    instrument: Federate, names: Sequence[str], at: float, change: ErrorChange
) -> Change:
    """Find the transformer that an event means, among `names` such as `bus3` and `bus3.line3_9`."""
    grid = instrument.inputs["buses"][0]
    name = change.bus if change.bus in names else find_bus(network_of(grid), change.bus, "bus")
    if name not in names:
        raise SettingError("bus", f"nothing is measured at {name}.{suggest(name, names)}")
    if change.line is not None:
        line = find_branch(network_of(grid), change.line, "line").name
        if f"{name}.{line}" not in names:
            raise SettingError("line", f"the current of {line} is not measured at {name}.")
        name = f"{name}.{line}"
    if not (change.ratio or change.phase):
        raise SettingError("", "give a `ratio` or a `phase`, or nothing changes.")
    return Change(at, change.over, names.index(name), change.ratio, change.phase)


class ChangingErrors:
    """The factor by which each transformer's gain has changed since the start.

    The drift of each ratio and phase is an Ornstein-Uhlenbeck process that starts at zero.
    """

    def __init__(
        self,
        instrument: Federate,
        names: Sequence[str],
        limits: ErrorLimits,
        stated: Sequence[Change] = (),
    ) -> None:
        settings: DriftSettings = instrument.settings
        self._limits = np.array([limits.ratio, limits.phase])
        for key in ("drift", "error_steps"):
            if getattr(settings, key) and not self._limits.any():
                message = "this needs an `accuracy_class` above 0, or `errors: field`."
                raise SettingError(key, message)
        self._drift, self._random = settings.drift, instrument.random("drift")
        self._knots, self._first_knot = np.zeros((1, *self._limits.shape)), 0
        changes, random = list(stated), instrument.random("error steps")
        rate, duration = settings.error_steps * len(names), instrument.context.duration
        for start in arrivals(random, rate, duration):
            column = int(random.integers(len(names)))
            ratio, phase = (random.uniform(-1, 1, 2) * self._limits[:, column]).tolist()
            changes.append(Change(round(start, 1), 0.0, column, ratio, phase, "chance"))
        self._changes = sorted(changes)
        self._settled = np.zeros(self._limits.shape)
        self._active = bool(self._drift or changes)
        self.entries = [_entry(change, names[change.column]) for change in self._changes]

    def __bool__(self) -> bool:
        return self._active

    def gains(self, time: Array) -> Array:
        """Return a row for each of these times, which come after those of the last call."""
        errors = np.tile(self._settled, (len(time), 1, 1))
        if not len(time):
            return np.ones((0, errors.shape[2]), complex)
        # A change that is over moves into `_settled`. The sum is in one order however time is cut.
        waiting = False
        for change in [c for c in self._changes if c.start <= time[-1] + TIME_TOLERANCE]:
            elapsed = time - change.start + TIME_TOLERANCE
            share = np.clip(elapsed / change.over, 0, 1) if change.over else elapsed >= 0
            errors[:, :, change.column] += np.outer(share, (change.ratio, change.phase))
            if not (waiting := waiting or share[-1] < 1):
                self._settled[:, change.column] += change.ratio, change.phase
                self._changes.remove(change)
        if self._drift:
            errors += self._drift * self._limits * self._wander(time / _KNOT)
        return np.asarray((1 + errors[:, 0]) * np.exp(1j * errors[:, 1]))

    def _wander(self, place: Array) -> Array:
        before, kept = place.astype(int), math.exp(-_KNOT / _MEMORY)
        knots = list(self._knots)
        while self._first_knot + len(knots) < before[-1] + 2:
            kick = math.sqrt(1 - kept**2) * self._random.standard_normal(self._limits.shape)
            knots.append(kept * knots[-1] + kick)
        self._knots, self._first_knot = np.array(knots[before[0] - self._first_knot :]), before[0]
        rows, share = before - self._first_knot, (place - before)[:, None, None]
        return np.asarray(self._knots[rows] + share * np.diff(self._knots, axis=0)[rows])


def _entry(change: Change, name: str) -> dict[str, Any]:
    bus, _, line = name.partition(".")
    what = f"the current transformer of {line}" if line else "the voltage transformer"
    moves = "drifts" if change.over else "steps"
    size = f"{change.ratio:+.2%} and {math.degrees(change.phase):+.2f}°"
    return {
        "time": change.start,
        "target": bus,
        "action": "error",
        "cause": change.cause,
        "text": f"The error of {what} at {bus} {moves} by {size}.",
    } | ({"until": change.start + change.over} if change.over else {})
