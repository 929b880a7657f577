"""A communication link."""

from dataclasses import replace

import numpy as np

from cosim import Block, Federate, Field, Input, Seconds, SettingError
from cosim.streams import Array
from cosim.units import Fraction


class Link(Federate):
    """Delays a stream and loses parts of it.

    Samples stay in order, so a slow one holds up those behind it. Each target, such as a PMU, loses
    its packets independently, and what is lost is marked as missing.
    """

    role = "measurement"

    class Settings(Federate.Settings):
        latency: Seconds = Field(0.0, ge=0, description="The least delay")
        jitter: Seconds = Field(0.0, ge=0, description="Mean of an exponential extra delay")
        loss: Fraction = Field(0.0, ge=0, le=1, description="Share of packets lost one by one")
        burst_loss: Fraction = Field(0.0, ge=0, le=0.5, description="Share lost in bursts")
        burst_length: float = Field(10.0, ge=1, description="Mean packets in a burst")

    settings: Settings
    stream = Input("Any stream", intercept=True)

    def setup(self) -> None:
        if not self.intercepting:
            raise SettingError("intercept", "a link needs a stream to intercept.")
        self._in_burst = np.zeros(len(self.stream.targets), dtype=bool)
        self._last_delivery = -np.inf

    def step(self, stream: Block) -> Block:
        settings = self.settings
        extra = settings.jitter * self.random("jitter").standard_exponential(len(stream))
        arrival = stream.delivered + settings.latency + extra
        arrival = np.maximum.accumulate(np.append(self._last_delivery, arrival))
        self._last_delivery = arrival[-1]
        shape = (len(stream), len(self._in_burst))
        lost = self.random("loss").random(shape) < settings.loss
        if settings.burst_loss:
            lost |= self._bursts(self.random("bursts").random(shape))
        block = stream.with_values(stream.values, missing=lost[:, self.stream.owners])
        return replace(block, delivered=arrival[1:])

    def _bursts(self, draws: Array) -> Array:
        """Run Gilbert's two-state chain, whose time in the bad state is `burst_loss`."""
        ending = 1 / self.settings.burst_length
        starting = ending * self.settings.burst_loss / (1 - self.settings.burst_loss)
        lost = np.empty(draws.shape, dtype=bool)
        for row, draw in enumerate(draws):
            lost[row] = self._in_burst = np.where(self._in_burst, draw >= ending, draw < starting)
        return lost
