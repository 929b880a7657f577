"""The linear model of load-frequency control, for any number of areas and tie-lines.

Everything is a deviation in per-unit, frequency included. The state is (f, Pref, Ptie, Pg, Pm, PL),
as in equation (8) of Du, Wang and Guo, and its first three parts are what a control centre sees.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from grids.linear.holds import first_order_hold
from grids.network import Array


@dataclass(frozen=True)
class AreaModel:
    """Each array has an entry per area, or per tie-line for `stiffness`."""

    incidence: Array  # (areas, ties): 1 where a tie leaves an area, -1 where it arrives
    stiffness: Array  # pu of power per second, for 1 pu of frequency between the two ends
    inertia: Array  # H, in s
    damping: Array
    droop: Array
    governor_time: Array
    turbine_time: Array
    gain: Array  # of the AGC's integrator, in 1/s
    bias: Array
    load_noise: Array  # the stationary standard deviation
    load_memory: Array

    @property
    def areas(self) -> int:
        return len(self.inertia)

    @property
    def measured(self) -> int:
        """The number of states in (f, Pref, Ptie)."""
        return 2 * self.areas + len(self.stiffness)

    def opened(self) -> "AreaModel":
        """Return the plant without its AGC."""
        return replace(self, gain=np.zeros(self.areas))

    def drift(self) -> Array:
        """Return the state matrix."""
        n, links = self.areas, self.incidence
        f, ref, tie = slice(n), slice(n, 2 * n), slice(2 * n, self.measured)
        valve, shaft, load = (
            slice(self.measured + i * n, self.measured + i * n + n) for i in (0, 1, 2)
        )
        swing = np.diag(1 / (2 * self.inertia))
        governor, turbine = np.diag(1 / self.governor_time), np.diag(1 / self.turbine_time)
        a = np.zeros((load.stop, load.stop))
        a[f, f], a[f, tie] = -swing * self.damping, -swing @ links
        a[f, shaft], a[f, load] = swing, -swing
        a[ref, f], a[ref, tie] = -np.diag(self.gain * self.bias), -self.gain[:, None] * links
        a[tie, f] = self.stiffness[:, None] * links.T
        a[valve, f], a[valve, ref], a[valve, valve] = -governor / self.droop, governor, -governor
        a[shaft, valve], a[shaft, shaft] = turbine, -turbine
        a[load, load] = -np.diag(1 / self.load_memory)
        return a

    def input_matrix(self) -> Array:
        """Return the effect of what is added to the reported (f, Pref, Ptie), then to the loads.

        False f and Ptie reach the AGC alone, and what is added to Pref reaches the governors.
        """
        n, drift = self.areas, self.drift()
        inputs = np.zeros((len(drift), self.measured + n))
        inputs[n : 2 * n, : self.measured] = drift[n : 2 * n, : self.measured]
        inputs[:, n : 2 * n] = drift[:, n : 2 * n]
        inputs[:n, self.measured :] = drift[:n, -n:]
        return inputs

    def diffusion(self) -> Array:
        """Return the covariance that the state gains per second."""
        loads = 2 * self.load_noise**2 / self.load_memory
        return np.diag(np.pad(loads, (self.measured + 2 * self.areas, 0)))

    def to_json(self) -> dict[str, Any]:
        return {name: values.tolist() for name, values in vars(self).items()}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "AreaModel":
        return cls(**{name: np.array(values, dtype=float) for name, values in data.items()})


def noise_covariance(drift: Array, diffusion: Array, span: float) -> Array:
    """Return the covariance that white noise builds up over a span, by Van Loan's method."""
    from scipy.linalg import expm

    # The method runs the system backwards, which overflows on a long span. So start short.
    doublings = max(0, math.ceil(math.log2(span * np.abs(drift).sum(axis=1).max())))
    size = len(drift)
    joint = np.block([[-drift, diffusion], [np.zeros_like(drift), drift.T]])
    solved = expm(joint * span / 2**doublings)
    transition = solved[size:, size:].T
    covariance = transition @ solved[:size, size:]
    for _ in range(doublings):
        covariance = covariance + transition @ covariance @ transition.T
        transition = transition @ transition
    return np.asarray((covariance + covariance.T) / 2)


class Plant:
    """Steps the model with no discretisation error, in its dynamics or in its load noise."""

    def __init__(self, model: AreaModel, step: float, random: np.random.Generator) -> None:
        self.model, self.random = model, random
        self._drift = drift = model.drift()
        self._transition, self._early, self._late = first_order_hold(
            drift, model.input_matrix(), step
        )
        self._kick = _square_root(noise_covariance(drift, model.diffusion(), step))
        self.state = np.zeros(len(drift))

    def settle(self) -> None:
        """Draw the state from its stationary distribution, if there is one."""
        poles = np.linalg.eigvals(self._drift)
        if poles.real.max() < 1e-9:
            # A pole at zero is a flow around a ring of ties, which no load excites.
            slowest = np.abs(poles.real[np.abs(poles) > 1e-9]).min()
            covariance = noise_covariance(self._drift, self.model.diffusion(), 15 / slowest)
            self.state = _square_root(covariance) @ self.random.standard_normal(len(poles))

    def advance(self, inputs: Array, final: Array | None = None) -> Array:
        """Take a step for each row of inputs, and return the states that follow.

        An input is held over its step, or moves linearly to `final`. See `input_matrix`.
        """
        rows = self.random.standard_normal((len(inputs), len(self.state))) @ self._kick.T
        rows += inputs @ self._early.T + (inputs if final is None else final) @ self._late.T
        state = self.state
        for row in rows:
            row += self._transition @ state
            state = row
        self.state = state.copy()
        return np.asarray(rows)


def _square_root(covariance: Array) -> Array:
    """Return the symmetric root, which exists for a singular matrix too and is unique."""
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions * np.sqrt(np.maximum(variances, 0)) @ directions.T)
