"""Secondary frequency control on arrays: the area control error, its integrator and local mode."""

import math
from dataclasses import dataclass, field

import numpy as np

from cosim.streams import TIME_TOLERANCE, Array


def control_error(frequency: Array, flows: Array, bias: Array, incidence: Array) -> Array:
    """Return each area's ACE from deviations in per-unit, or NaN if it lacks a measurement."""
    blind = np.isnan(flows) @ (incidence.T != 0)
    return np.where(blind, np.nan, bias * frequency + np.nan_to_num(flows) @ incidence.T)


@dataclass
class Integrator:
    """Moves each area's set-point against its ACE. Clamping the state keeps it from winding up."""

    gain: Array
    period: float
    limit: float = math.inf
    ramp_limit: float = math.inf
    setpoint: Array = field(init=False)

    def __post_init__(self) -> None:
        self.setpoint = np.zeros(len(self.gain))

    def update(self, error: Array) -> Array:
        """Take one period. An area whose ACE is NaN stays where it is."""
        rate = np.where(np.isnan(error), 0.0, -self.gain * error)
        moved = self.setpoint + self.period * rate.clip(-self.ramp_limit, self.ramp_limit)
        self.setpoint = moved.clip(-self.limit, self.limit)
        return np.asarray(self.setpoint)


class LocalMode:
    """Decides from any number of detectors' alarms when the generators are left to themselves."""

    def __init__(self, confirmation: float, grace: float, resume_after: float = math.inf) -> None:
        self._confirmation, self._grace, self._resume_after = confirmation, grace, resume_after
        self._raised_at: dict[int, float] = {}
        self._standing: set[int] = set()
        self._switched = self._believed = -math.inf

    def switching(self, time: float) -> None:
        """Note a change of topology, which explains the alarms up to `grace` after it."""
        self._switched = max(self._switched, time)

    def hear(self, detector: int, times: Array, raised: Array) -> None:
        """Take one detector's alarm states, in order."""
        for time, on in zip(times.tolist(), raised.tolist(), strict=True):
            if not on:
                self._raised_at.pop(detector, None)
                self._standing.discard(detector)
                continue
            lasted = time - self._raised_at.setdefault(detector, time)
            explained = time <= self._switched + self._grace
            if lasted >= self._confirmation - TIME_TOLERANCE and not explained:
                self._believed = max(self._believed, time)
                self._standing.add(detector)

    def active(self, times: Array) -> Array:
        """Return whether the loop is open at each of these times, given the alarms so far."""
        return np.asarray((times - self._believed < self._resume_after) | bool(self._standing))
