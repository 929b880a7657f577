"""What a control room knows of its PMUs' accuracy and of its network data."""

import math
from dataclasses import dataclass

from cosim import Stream

# What is assumed of a stream that does not say, such as a recording.
USUAL_CLASS, USUAL_MODEL_ERROR = 0.5, 0.03
_USUAL_VOLTAGE_NOISE, _USUAL_CURRENT_NOISE = 1e-3, 5e-3
_BEST_CLASS = 0.1  # no instrument transformer is taken to be exact


def has_steady_errors(frames: Stream) -> bool:
    """Return whether a stream says that its instruments or its line data are not exact."""
    return bool(frames.meta.get("accuracy_class") or frames.meta.get("model_error"))


@dataclass(frozen=True)
class Accuracy:
    accuracy_class: float
    model_error: float  # the most by which an r, x or b is wrong, as a fraction
    voltage_noise: float  # pu, of each of a phasor's two parts
    current_noise: float
    correlation: float  # of the noise in successive frames

    @classmethod
    def stated(cls, frames: Stream) -> "Accuracy":
        meta, memory = frames.meta, frames.meta.get("noise_memory")
        return cls(
            max(meta.get("accuracy_class", USUAL_CLASS), _BEST_CLASS),
            meta.get("model_error") or USUAL_MODEL_ERROR,
            meta.get("voltage_noise", _USUAL_VOLTAGE_NOISE),
            meta.get("current_noise", _USUAL_CURRENT_NOISE),
            math.exp(-1 / (frames.rate * memory)) if memory and frames.rate else 0.0,
        )
