import numpy as np

from cosim import Block, Detector, Field, Hertz, Input


class FrequencyBand(Detector):
    """Alarm while a PMU's frequency is outside a band around nominal."""

    class Settings(Detector.Settings):
        band: Hertz = Field(0.05, gt=0, description="Allowed deviation from nominal")

    settings: Settings
    frames = Input(quantity="freq")

    def score(self, frames: Block) -> np.ndarray:
        return np.asarray(np.abs(frames.values - frames.nominal) / self.settings.band)
