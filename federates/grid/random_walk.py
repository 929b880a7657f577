"""A grid with no physics, for statistics over thousands of PMUs."""

import numpy as np

from cosim import Block, Federate, Field, Hertz, Output, Seconds, Stream
from cosim.formats import limits
from federates.grid.streams import channels, interleaved


class RandomWalkGrid(Federate):
    """Unconnected buses at 1 pu, whose phases are independent random walks.

    This is Shereen and Dán's model of a grid. Each bus is one trial of an experiment.
    """

    role = "grid"

    class Settings(Federate.Settings):
        bus_count: int = Field(100, ge=1, le=limits.CHANNELS // 4, description="How many there are")
        rate: Hertz = Field(1.0, gt=0, le=10_000, description="Samples per second")
        phase_noise: Seconds = Field(
            2.2e-6, ge=0, description="Standard deviation of a second's change in phase, as a time"
        )
        frequency: Hertz = Field(60.0, gt=0, description="Nominal frequency")

    settings: Settings
    buses = Output("`vm`, `va` (not wrapped) and `freq` of each bus", truth=True)

    def setup(self) -> None:
        settings, nominal = self.settings, self.settings.frequency
        names = [f"bus{number + 1}" for number in range(settings.bus_count)]
        at_bus = [("vm", "pu", 1.0), ("va", "rad", 0.0), ("freq", "Hz", nominal)]
        self.buses = Stream(channels(names, at_bus), settings.rate, {"nominal_hz": nominal})
        self._cycles = np.zeros((1, settings.bus_count))

    def step(self) -> Block:
        settings, time = self.settings, self.window.times(self.settings.rate)
        deviation = settings.frequency * settings.phase_noise / np.sqrt(settings.rate)
        steps = deviation * self.random().standard_normal((len(time), settings.bus_count))
        cycles = np.vstack([self._cycles, steps]).cumsum(axis=0)
        self._cycles = cycles[-1:]
        freq = settings.frequency + steps * settings.rate
        tables = [np.ones_like(steps), 2 * np.pi * cycles[1:], freq]
        return self.buses.block(time, interleaved(tables))
