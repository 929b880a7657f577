"""A stand-in for a grid, of which only the modes are known."""

from typing import Literal

import numpy as np

from cosim import Block, Federate, Field, Hertz, Output, Seconds, SettingError, Stream
from cosim.settings import Model
from cosim.units import Fraction
from federates.grid.modes import mode_row, mode_stream
from federates.grid.streams import channels, interleaved
from grids.linear.ringdown import MODE_SETS, ModalSignals


class Mode(Model):
    """One oscillatory mode."""

    frequency: Hertz = Field(gt=0, description="Of the oscillation")
    damping: Fraction = Field(gt=0, lt=1, description="Its damping ratio")


class RingDown(Model):
    """A disturbance that excites every mode."""

    at: Seconds = Field(ge=0, description="When it happens")
    size: Hertz = Field(0.1, gt=0, description="Each mode's amplitude")


class ModalSource(Federate):
    """Synthetic bus signals that hold given modes: a stand-in for a grid, with no network.

    `new-england`, `new-zealand` and `oman` have the frequencies and damping that Khalid and Peng
    report. The recordings and models behind those are not public, so the mode shapes are random.
    """

    role = "grid"

    class Settings(Federate.Settings):
        modes: Literal["new-england", "new-zealand", "oman"] | list[Mode] = Field(
            description="A published set, or a list"
        )
        bus_count: int = Field(9, ge=1, le=10_000, description="How many there are")
        rate: Hertz = Field(30.0, gt=0, le=10_000, description="Samples per second")
        frequency: Hertz = Field(50.0, gt=0, description="The grid's frequency")
        ambient: Hertz = Field(1e-3, gt=0, description="Each mode's RMS when undisturbed")
        ring_downs: list[RingDown] = Field([], description="Disturbances")

    settings: Settings
    buses = Output("`vm`, `va` (not wrapped) and `freq` of each bus", truth=True)
    modes = Output("`freq` and `damping` of each mode, once", truth=True)

    def setup(self) -> None:
        settings = self.settings
        if isinstance(settings.modes, str):
            listed = MODE_SETS[settings.modes]
            self.notes.append(f"The signals are a synthetic stand-in for {settings.modes}.")
        else:
            listed = sorted((mode.frequency, mode.damping) for mode in settings.modes)
        if not listed or listed[-1][0] >= settings.rate / 2:
            raise SettingError("modes", f"give one or more, all under {settings.rate / 2:g} Hz.")
        self._modes = np.array(listed)
        kicks = [(event.at, event.size / settings.ambient) for event in settings.ring_downs]
        self._signals = ModalSignals(
            self._modes, settings.bus_count, settings.rate, kicks, self.random()
        )
        names = [f"bus{number + 1}" for number in range(settings.bus_count)]
        at_bus = [("vm", "pu", 1.0), ("va", "rad", 0.0), ("freq", "Hz", settings.frequency)]
        self.buses = Stream(
            channels(names, at_bus), settings.rate, {"nominal_hz": settings.frequency}
        )
        self.modes = mode_stream(len(listed), None)
        self._angle = np.zeros((1, settings.bus_count))

    def step(self) -> dict[str, Block]:
        settings, time = self.settings, self.window.times(self.settings.rate)
        swings = self._signals.amplitudes(len(time))[:, :, None] * self._signals.shapes
        deviation = settings.ambient * swings.real.sum(axis=1)
        angles = np.vstack([self._angle, 2 * np.pi * deviation / settings.rate]).cumsum(axis=0)
        self._angle = angles[-1:]
        tables = [np.ones_like(deviation), angles[1:], settings.frequency + deviation]
        blocks = {"buses": self.buses.block(time, interleaved(tables))}
        if self.window.start == 0:
            blocks["modes"] = self.modes.block(0.0, mode_row(self._modes, len(self._modes)))
        return blocks
