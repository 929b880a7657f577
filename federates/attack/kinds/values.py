"""Attacks that falsify values."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from cosim import Block, Field, Hertz, Radians, Seconds
from cosim.streams import TIME_TOLERANCE, Array
from cosim.units import Amount, Fraction
from federates.attack.base import Alteration, Attack, Injection, Site


class Bias(Injection):
    """Adds a constant."""

    kind: Literal["bias"]
    size: Amount = Field(description="What is added")

    def signal(self, site: Site) -> Callable[[Array], float]:
        size = site.amount("size", self.size)
        return lambda elapsed: size


class Ramp(Injection):
    """Adds an amount that grows steadily."""

    kind: Literal["ramp"]
    slope: Amount = Field(description="Growth per second, such as 15 mHz/s")

    def signal(self, site: Site) -> Callable[[Array], Array]:
        slope = site.amount("slope", self.slope, per="s")
        return lambda elapsed: slope * elapsed


class Pulse(Injection):
    """Adds a pulse, or a train of them."""

    kind: Literal["pulse"]
    size: Amount = Field(description="Height of a pulse")
    width: Seconds = Field(1.0, gt=0, description="Length of a pulse")
    period: Seconds | None = Field(None, gt=0, description="Time from one to the next, if any")

    def signal(self, site: Site) -> Callable[[Array], Array]:
        size, period = site.amount("size", self.size), self.period or np.inf
        return lambda elapsed: size * ((elapsed + TIME_TOLERANCE) % period < self.width)


class Noise(Injection):
    """Adds white Gaussian noise."""

    kind: Literal["noise"]
    size: Amount = Field(description="Standard deviation")

    def signal(self, site: Site) -> Callable[[Array], Array]:
        size = site.amount("size", self.size)
        return lambda elapsed: size * site.random.standard_normal((len(elapsed), len(site.columns)))


class Sinusoid(Injection):
    """Adds an oscillation."""

    kind: Literal["sinusoid"]
    size: Amount = Field(description="Amplitude")
    frequency: Hertz = Field(gt=0, description="Of the oscillation")
    phase: Radians = Field(0.0, description="At the start")

    def signal(self, site: Site) -> Callable[[Array], Array]:
        size = site.amount("size", self.size)
        return lambda elapsed: size * np.sin(2 * np.pi * self.frequency * elapsed + self.phase)


class Scale(Attack):
    """Multiplies the values."""

    kind: Literal["scale"]
    factor: Fraction = Field(description="What they are multiplied by")

    def replaces_noise(self) -> bool:
        return True

    def prepare(self, site: Site) -> Alteration:
        def alter(block: Block) -> None:
            block.values[np.ix_(self.active(block.time), site.columns)] *= self.factor

        return alter
