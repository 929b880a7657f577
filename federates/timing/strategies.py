"""Shereen and Dán's three ways of pulling a clock to a goal."""

from typing import Literal

import numpy as np

from cosim.streams import Array

Strategy = Literal["rectangular", "triangular", "logistic"]

_EDGE = 0.2  # their Γ, which they leave open: the share of the time in which the rate rises
_STEEPNESS = 50.0


def share_of_goal(strategy: Strategy, progress: Array) -> Array:
    """Return how much of the goal is reached after a share of the duration.

    A strategy is named after the shape of its rate, and this is that rate's integral.
    """
    progress = np.asarray(np.clip(progress, 0, 1))
    if strategy == "rectangular":
        return progress
    # The other two slow down as they sped up.
    early = np.minimum(progress, 1 - progress)
    if strategy == "triangular":
        share = 2 * early**2
    else:
        rise = np.logaddexp(0, _STEEPNESS * (np.minimum(early, _EDGE) - _EDGE / 2))
        rise -= np.logaddexp(0, -_STEEPNESS * _EDGE / 2)
        share = (rise / _STEEPNESS + np.maximum(early - _EDGE, 0)) / (1 - _EDGE)
    return np.asarray(np.where(progress < 0.5, share, 1 - share))
