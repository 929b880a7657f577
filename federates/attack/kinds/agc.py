"""Attacks on automatic generation control. `ramp` and `pulse` apply to its streams as well."""

from typing import Literal

import numpy as np

from cosim import Block, Field, Seconds, Stream
from cosim.settings import OneOrMore
from cosim.streams import Array
from cosim.units import Fraction
from federates.attack.base import Alteration, Attack, Site
from federates.attack.kinds.values import Ramp
from federates.names import Name


class CoordinatedRamp(Ramp):
    """Adds one ramp to every area's frequency, so that the tie-line flows still agree with them."""

    default_quantities = ("freq",)

    kind: Literal["coordinated-ramp"]  # type: ignore[assignment]
    target: OneOrMore[Name] = Field(["area*"], description="The areas; all if left out")


class NegativeCompensation(Attack):
    """Scales an area's control error down through zero, until the AGC pushes the wrong way.

    It scales the deviations from schedule of the area's frequency and of all its tie-lines.
    """

    kind: Literal["negative-compensation"]
    factor: Fraction = Field(-1.0, description="The final scale")
    over: Seconds = Field(600.0, ge=0, description="Time taken to get there from 1")

    def locate(self, stream: Stream) -> Array:
        areas = self._targets(stream)
        ties = [tie for tie, ends in stream.meta.get("ties", {}).items() if areas & set(ends)]
        return Attack.locate(self.model_copy(update={"target": [*self.target, *ties]}), stream)

    def prepare(self, site: Site) -> Alteration:
        def alter(block: Block) -> None:
            rows = self.active(block.time)
            elapsed = block.time[rows, None] - self.start
            share = np.clip(elapsed / self.over, 0, 1) if self.over else 1.0
            cells = np.ix_(rows, site.columns)
            deviation = block.values[cells] - block.nominal[site.columns]
            block.values[cells] += (self.factor - 1) * share * deviation

        return alter
