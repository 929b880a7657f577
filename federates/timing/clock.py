"""The clock inside each PMU."""

import numpy as np

from cosim import Block, Federate, Field, Input, Output, Quality, SettingError, Stream
from cosim.units import Drift
from federates.grid.streams import channels, interleaved
from federates.timing.servo import DisciplinedClocks


class Clock(Federate):
    """A drifting oscillator for each PMU, steered to its reference by a PI servo."""

    role = "timing"

    class Settings(Federate.Settings):
        drift: Drift = Field(1e-7, description="Mean frequency error of the oscillator")
        drift_noise: Drift = Field(1e-8, ge=0, description="Its random change in a second")
        reversion: float = Field(1e-6, ge=0, le=1, description="Its pull to the mean in a second")
        proportional_gain: float = Field(0.1, ge=0, lt=2, description="Of the servo")
        integral_gain: float = Field(0.001, ge=0, lt=2, description="Of the servo")

    settings: Settings
    reference = Input("From a time source", quantity="offset")
    offset = Output("`offset` from true time, and the `skew` until the next update", truth=True)
    servo = Output("What the clock knows: the measured `error` and its frequency `adjustment`")

    def setup(self) -> None:
        targets, rate, settings = self.reference.targets, self.reference.rate, self.settings
        if rate is None:
            raise SettingError("inputs.reference", "the reference must come at a steady rate.")
        self.offset = Stream(channels(targets, [("offset", "s", 0), ("skew", "s/s", 0)]), rate)
        self.servo = Stream(channels(targets, [("error", "s", 0), ("adjustment", "s/s", 0)]), rate)
        self._clocks = DisciplinedClocks(
            len(targets),
            1 / rate,
            settings.drift,
            settings.drift_noise,
            settings.reversion,
            settings.proportional_gain,
            settings.integral_gain,
        )

    def step(self, reference: Block) -> dict[str, Block]:
        clocks = self._clocks
        offset, skew, error, adjustment = np.empty((4, *reference.values.shape))
        for row, noise in enumerate(self.random().standard_normal(reference.values.shape)):
            offset[row] = clocks.offset
            error[row] = clocks.offset - reference.values[row]
            adjustment[row] = clocks.adjust(error[row])
            skew[row] = clocks.run(adjustment[row], noise)
        flags = np.repeat(reference.missing * int(Quality.UNSYNCHRONISED), 2, axis=1)
        time, servo = reference.delivered, interleaved([error, adjustment])
        return {
            "offset": self.offset.block(time, interleaved([offset, skew]), flags),
            "servo": self.servo.block(time, servo, flags, missing=np.isnan(servo)),
        }
