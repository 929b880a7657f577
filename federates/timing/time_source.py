"""The time reference that each PMU's clock follows."""

from typing import Literal

from cosim import Block, Channel, Federate, Field, Hertz, Output, Seconds, SettingError, Stream
from federates.names import Name, find_target


class TimeSource(Federate):
    """A time reference as it is received at each bus."""

    role = "timing"

    class Settings(Federate.Settings):
        kind: Literal["gps"] = Field("gps", description="What the reference is")
        buses: list[Name] | None = Field(None, description="Where it is received; all if left out")
        rate: Hertz = Field(1.0, gt=0, description="Updates per second")
        jitter: Seconds = Field(50e-9, ge=0, description="Standard deviation of its error")

    settings: Settings
    reference = Output("`offset`: the received time minus true time", truth=True)

    def setup(self) -> None:
        grid, buses = self.context.grid, self.settings.buses
        if grid is None:
            raise SettingError("", "a time source serves a grid's buses, and there is no grid.")
        targets = [
            find_target(grid, bus, f"buses[{i}]", "bus") for i, bus in enumerate(buses or [])
        ]
        channels = [Channel(f"{target}.offset", "s") for target in targets or grid.targets]
        self.reference = Stream(channels, self.settings.rate)

    def step(self) -> Block:
        time = self.window.times(self.settings.rate)
        noise = self.random().standard_normal((len(time), len(self.reference)))
        return self.reference.block(time, self.settings.jitter * noise)
