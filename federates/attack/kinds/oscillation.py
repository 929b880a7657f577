"""Attacks on oscillation monitoring. On PMU frames they forge angle and frequency alike."""

from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np

from cosim import Block, Field, Hertz, SettingError
from cosim.streams import TIME_TOLERANCE, Array, wrap_angle
from cosim.units import Fraction
from federates.attack.base import Alteration, Attack, Site

_LISTENING = 2.0  # s


class _Oscillating(Attack):
    default_quantities: ClassVar[tuple[str, ...] | None] = ("va", "freq")

    frequency: Hertz = Field(gt=0, description="Of the oscillation")

    def _rate(self, site: Site) -> float:
        rate = site.stream.rate
        if not rate:
            raise SettingError("kind", "this attack needs a stream with a steady sample rate.")
        if self.frequency >= rate / 2:
            raise SettingError("frequency", f"this stream carries less than {rate / 2:g} Hz.")
        return rate

    def _root(self, damping: float, rate: float) -> complex:
        turn = 2 * np.pi * self.frequency / rate
        return complex(np.exp(turn * (1j - damping / np.sqrt(1 - damping**2))))


class _Changes:
    """Follows how the attacked channels change from sample to sample, across wraps and gaps."""

    def __init__(self, site: Site) -> None:
        self._columns = site.columns
        self._angles = np.array([channel.unit == "rad" for channel in site.channels.channels])
        self._last = np.full(len(site.columns), np.nan)

    def __call__(self, block: Block) -> Array:
        values = np.vstack([self._last, block.values[:, self._columns]])
        latest = np.where(np.isfinite(values), np.arange(len(values))[:, None], 0)
        values = np.take_along_axis(values, np.maximum.accumulate(latest), axis=0)
        self._last = values[-1]
        changes = np.nan_to_num(np.diff(values, axis=0))
        return np.where(self._angles, wrap_angle(changes), changes)


class _Scaled(_Oscillating):
    """Adds a waveform that is sized by the swings just before the attack."""

    gain: Fraction

    def waveform(self, site: Site, rate: float) -> Callable[[Array], Array]:
        """Return a complex signal whose two parts have an RMS of 1, given the elapsed times."""
        raise NotImplementedError

    def prepare(self, site: Site) -> Alteration:
        waveform, changes = self.waveform(site, self._rate(site)), _Changes(site)
        if self.start < _LISTENING:
            message = f"this attack first listens for {_LISTENING:g} s, so it must start later."
            raise SettingError("start", message)
        # A frequency is the derivative of its angle, and so a quarter of a turn ahead.
        lead = np.array([1j if c.quantity == "freq" else 1 for c in site.channels.channels])
        heard, size = [np.zeros((1, len(lead)))], None

        def alter(block: Block) -> None:
            nonlocal size
            if size is None:
                ahead = self.start - block.time - TIME_TOLERANCE
                if (listened := changes(block)[(ahead > 0) & (ahead <= _LISTENING)]).size:
                    heard.append(listened)
            if len(rows := self.active(block.time)):
                if size is None:
                    size = self.gain * _swing(np.vstack(heard).cumsum(axis=0))
                added = waveform(block.time[rows] - self.start)[:, None] * lead
                block.values[np.ix_(rows, site.columns)] += size * added.real

        return alter


class Burst(_Scaled):
    """Adds an oscillation, by default with far more energy than the true swings."""

    kind: Literal["burst"]
    gain: Fraction = Field(10.0, gt=0, description="Its RMS over that of the 2 s before it")

    def waveform(self, site: Site, rate: float) -> Callable[[Array], Array]:
        return lambda elapsed: -1j * np.sqrt(2) * np.exp(2j * np.pi * self.frequency * elapsed)


class LookAlike(_Scaled):
    """Adds a mode that is not there, driven by noise as the grid's own ambient swings are."""

    kind: Literal["look-alike"]
    gain: Fraction = Field(1.0, gt=0, description="Its RMS over that of the 2 s before it")
    damping: Fraction = Field(0.05, gt=0, lt=1, description="Of the false mode")

    def waveform(self, site: Site, rate: float) -> Callable[[Array], Array]:
        root, state = self._root(self.damping, rate), 0j

        def swing(elapsed: Array) -> Array:
            nonlocal state
            kicks = site.random.standard_normal((len(elapsed), 2)).view(complex)[:, 0]
            for row, kick in enumerate(kicks):
                kicks[row] = state = root * state + np.sqrt(1 - abs(root) ** 2) * kick
            return kicks

        return swing


class Masquerade(_Oscillating):
    """Hides a poorly damped mode: from the start on, it seems to decay at another rate.

    A filter cancels the mode's poles and puts others in their place. It begins without a jump, and
    works on ambient swings and later ring-downs too. The attacker must know the mode.
    """

    kind: Literal["masquerade"]
    frequency: Hertz = Field(gt=0, description="Of the mode")
    damping: Fraction = Field(gt=-1, lt=1, description="The mode's true damping ratio")
    apparent: Fraction = Field(0.08, gt=0, lt=1, description="The damping ratio that is shown")

    def prepare(self, site: Site) -> Alteration:
        rate, changes = self._rate(site), _Changes(site)
        true, shown = (
            np.array([1, -2 * root.real, abs(root) ** 2])
            for root in (self._root(self.damping, rate), self._root(self.apparent, rate))
        )
        # The filter passes constants, so what it adds depends on the signal's changes alone.
        now, before = np.cumsum(true * shown.sum() / true.sum() - shown)[:2]
        state = np.zeros((2, len(site.columns)))

        def alter(block: Block) -> None:
            change = changes(block)
            for row in self.active(block.time):
                added = now * change[row] + state[0]
                state[:] = before * change[row] - shown[1] * added + state[1], -shown[2] * added
                block.values[row, site.columns] += added

        return alter


def _swing(values: Array) -> Array:
    """Return each column's RMS about a straight line."""
    line = np.vander(np.arange(len(values)), 2)
    return np.asarray(np.std(values - line @ np.linalg.lstsq(line, values)[0], axis=0))
