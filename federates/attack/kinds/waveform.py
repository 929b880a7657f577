"""An attack that is tied to no pattern: any signal on the meters that it holds."""

from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from cosim import Block, Field, Quality, Seconds
from cosim.settings import OneOrMore
from cosim.streams import MISSING, TIME_TOLERANCE, Array
from cosim.units import Amount, Fraction
from federates.attack.base import Alteration, Attack, Site
from federates.names import nominal_hz

_FLAGS = {
    "invalid": Quality.INVALID,
    "unsynchronised": Quality.UNSYNCHRONISED,
    "substituted": Quality.SUBSTITUTED,
    "unlocked": Quality.UNLOCKED_TIME,
    "time-error": Quality.TIME_ERROR,
}
Flag = Literal["invalid", "unsynchronised", "substituted", "unlocked", "time-error"]
# Alters some rows of a block, given the share of the effect in each as a column.
_Effect = Callable[[Block, Array, Array], None]


class Waveform(Attack):
    """Puts any signal on any channels, or on their flags, time stamps or presence.

    Give one effect: `add`, `scale`, `value`, `stamp`, `silence` or `flags`. It comes as a step,
    unless `over`, `width` or `points` shape it. The last two effects are on wherever the shape is
    not zero. List several entries for several signals. To forge a clock's log, intercept its
    `servo`.
    """

    kind: Literal["waveform"]
    add: Amount | None = Field(None, description="What is added")
    scale: Fraction | None = Field(None, description="What the values are multiplied by")
    value: Amount | None = Field(None, description="What they are replaced by")
    stamp: Seconds | None = Field(
        None,
        description="How far the time stamps are ahead. It turns angles, and each sample is filed "
        "under a later time. A stamp that is behind only turns them",
    )
    silence: bool = Field(False, description="Whether the values are withheld")
    flags: OneOrMore[Flag] | None = Field(None, description="The flags it sends; [] clears them")
    over: Seconds = Field(0.0, ge=0, description="Time in which the effect builds up")
    width: Seconds | None = Field(None, gt=0, description="Length of a pulse")
    points: list[tuple[Seconds, Fraction]] | None = Field(
        None,
        min_length=1,
        description="Pairs of a time since `start` and a share of the effect, joined by lines",
    )
    period: Seconds | None = Field(None, gt=0, description="After which pulse or points repeat")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        effects = [self.add, self.scale, self.value, self.stamp, self.silence or None, self.flags]
        if sum(effect is not None for effect in effects) != 1:
            raise ValueError("give exactly one of add, scale, value, stamp, silence and flags.")
        if self.period and not (self.width or self.points):
            raise ValueError("`period` repeats a pulse or points. Give `width` or `points` too.")
        if any(after[0] < before[0] for before, after in pairwise(self.points or [])):
            raise ValueError("give the `points` in the order of their times.")
        return self

    def prepare(self, site: Site) -> Alteration:
        effect = self._stamping(site) if self.stamp is not None else self._effect(site)

        def alter(block: Block) -> None:
            rows = self.active(block.time)
            shares = self._shares(np.maximum(block.time[rows] - self.start, 0))
            effect(block, rows[shares != 0], shares[shares != 0, None])

        return alter

    def replaces_noise(self) -> bool:
        return self.scale is not None or self.value is not None

    def _default_columns(self, quantities: Mapping[int, str]) -> set[int]:
        """A frame has one stamp and one set of flags, and is withheld as a whole."""
        if self.silence or self.flags is not None or self.stamp is not None:
            return set(quantities)
        return super()._default_columns(quantities)

    def _shares(self, elapsed: Array) -> Array:
        shares = np.minimum(elapsed / self.over, 1) if self.over else np.ones(len(elapsed))
        within = (elapsed + TIME_TOLERANCE) % (self.period or np.inf)
        if self.width:
            shares = shares * (within < self.width)
        if self.points:
            times, levels = zip(*self.points, strict=True)
            # Rounding keeps the tolerance from stirring a level of zero.
            shares = shares * np.interp(within, times, levels).round(7)
        return np.asarray(shares)

    def _effect(self, site: Site) -> _Effect:
        # Each of the three effects on values is gain × value + offset, at its full share.
        gain, offset = 1.0 if self.scale is None else self.scale, 0.0
        if self.add is not None:
            offset = site.amount("add", self.add)
        elif self.value is not None:
            gain, offset = 0.0, site.amount("value", self.value)
        bits = np.uint16(reduce(or_, (_FLAGS[flag] for flag in self.flags or ()), 0))

        def effect(block: Block, rows: Array, shares: Array) -> None:
            cells = np.ix_(rows, site.columns)
            if self.silence:
                block.values[cells] = np.nan
                block.quality[cells] |= MISSING
            elif self.flags is not None:
                block.quality[cells] = block.quality[cells] & MISSING | bits
            else:
                true = block.values[cells]
                block.values[cells] = true * (1 + shares * (gain - 1)) + shares * offset

        return effect

    def _stamping(self, site: Site) -> _Effect:
        held, stamp = site.channels, self.stamp or 0.0
        angles = np.array([channel.unit == "rad" for channel in held.channels])
        turn = -2 * np.pi * nominal_hz(site.stream, site.notes if angles.any() else None) * angles
        interval = 1 / site.stream.rate if site.stream.rate else 0.0
        longest = max(stamp * level for _, level in self.points or [(0, 1.0)])
        # It starts with a missing sample, for times before anything was heard.
        tape = held.block(-np.inf, np.zeros((1, len(held))), missing=True)

        def effect(block: Block, rows: Array, shares: Array) -> None:
            nonlocal tape
            if not len(block):
                return
            heard = block.values[:, site.columns], block.quality[:, site.columns]
            tape = Block.join([tape, held.block(block.time, *heard)])
            ahead, cells = stamp * shares, np.ix_(rows, site.columns)
            # A concentrator files a sample in the row that is nearest to its stamp.
            taken = block.time[rows] - np.maximum(ahead[:, 0], 0) + interval / 2
            played = np.searchsorted(tape.time, taken + TIME_TOLERANCE, side="right") - 1
            block.values[cells] = tape.values[played] + ahead * turn
            block.quality[cells] = tape.quality[played]
            oldest = np.searchsorted(tape.time, block.time[-1] - max(longest, 0)) - 1
            tape = tape.rows(slice(max(int(oldest), 0), None))

        return effect
