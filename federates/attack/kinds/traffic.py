"""Attacks that withhold data, or pass off old data as new."""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np

from cosim import Block, Field, Seconds, SettingError
from cosim.streams import MISSING, TIME_TOLERANCE, Array
from cosim.units import Fraction
from federates.attack.base import Alteration, Attack, Site


class _Playback:
    """Replaces the values at each time by those of an earlier time, which `source` gives."""

    def __init__(
        self,
        attack: Attack,
        site: Site,
        source: Callable[[Array], Array],
        span: tuple[float, float],
    ) -> None:
        self._attack, self._columns, self._source = attack, site.columns, source
        self._first, self._last = span
        # It starts with a missing sample, for times before anything was heard.
        self._tape = site.channels.block(-np.inf, np.zeros((1, len(site.columns))), missing=True)

    def __call__(self, block: Block) -> None:
        heard = block.rows(block.time <= self._last + TIME_TOLERANCE)
        values, quality = heard.values[:, self._columns], heard.quality[:, self._columns]
        tape = Block.join([self._tape, self._tape.stream.block(heard.time, values, quality)])
        rows = self._attack.active(block.time)
        played = self._latest(tape, self._source(block.time[rows]))
        block.values[np.ix_(rows, self._columns)] = tape.values[played]
        block.quality[np.ix_(rows, self._columns)] = tape.quality[played]
        # A replay loops over its whole span, while a delay never looks back again.
        oldest = self._first
        if len(rows) and np.isinf(self._last):
            oldest = self._source(block.time[rows[-1:]])[0]
        elif len(block) and block.time[-1] > self._attack.start + (self._attack.duration or np.inf):
            oldest = np.inf
        self._tape = tape.rows(slice(self._latest(tape, np.array([oldest]))[0], None))

    @staticmethod
    def _latest(tape: Block, times: Array) -> Array:
        return np.maximum(np.searchsorted(tape.time, times + TIME_TOLERANCE, side="right") - 1, 0)


class _Stale(Attack):
    def replaces_noise(self) -> bool:
        return True


class Replay(_Stale):
    """Records the time just before the attack, and plays it back in a loop."""

    kind: Literal["replay"]
    length: Seconds = Field(gt=0, description="How much is recorded")

    def prepare(self, site: Site) -> Alteration:
        first = self.start - self.length
        if first < 0:
            raise SettingError("length", f"only {self.start:g} s pass before the attack starts.")

        def source(time: Array) -> Array:
            return first + (time - self.start + TIME_TOLERANCE) % self.length

        return _Playback(self, site, source, (first, self.start))


class Freeze(_Stale):
    """Repeats the values from the moment when it starts."""

    kind: Literal["freeze"]

    def prepare(self, site: Site) -> Alteration:
        moment = self.start
        return _Playback(self, site, lambda time: np.full(len(time), moment), (moment, moment))


class Delay(_Stale):
    """Sends stale values under fresh timestamps. To deliver a whole stream late, use a `link`."""

    kind: Literal["delay"]
    by: Seconds = Field(gt=0, description="How old the values are")

    def prepare(self, site: Site) -> Alteration:
        return _Playback(self, site, lambda time: time - self.by, (self.start - self.by, np.inf))


class Drop(Attack):
    """Discards values, which arrive marked as missing."""

    kind: Literal["drop"]
    probability: Fraction = Field(1.0, gt=0, le=1, description="That a sample is dropped")

    def _default_columns(self, quantities: Mapping[int, str]) -> set[int]:
        """A lost packet takes its status bits with it."""
        return set(quantities)

    def prepare(self, site: Site) -> Alteration:
        def alter(block: Block) -> None:
            rows = self.active(block.time)
            dropped = np.ix_(rows[site.random.random(len(rows)) < self.probability], site.columns)
            block.values[dropped] = np.nan
            block.quality[dropped] |= MISSING

        return alter
