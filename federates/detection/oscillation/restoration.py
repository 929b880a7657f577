"""Estimates the samples that are missing or distrusted."""

from collections.abc import Callable
from copy import copy

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation import neighbours
from federates.detection.oscillation.model import ModalModel, Segment
from federates.detection.oscillation.signals import bridged

_MOST_GAPS = 0.3  # the share of its samples that a PMU may lack, and help to restore another
_BRIDGED_SAMPLES = 5
_SHORTEST_SIGNAL = 2  # s


def restore(
    samples: Array,
    wanted: Array,
    horizon: int,
    model: ModalModel,
    poles: Array | None,
    as_segment: Callable[[Array], Segment],
) -> Array:
    """Return `wanted`, which are the newest of the `samples`, with their gaps filled.

    Each PMU is predicted from the others. Given the `poles`, the Kalman smoother supplies what the
    others cannot, from the last `horizon` samples.
    """
    gaps, length = np.isnan(wanted), len(wanted)
    restored, horizon = wanted.copy(), max(horizon, length)
    others = np.flatnonzero(gaps.mean(axis=0) < _MOST_GAPS)
    for pmu in np.flatnonzero(gaps.any(axis=0)).tolist():
        regression = neighbours.predict(samples, pmu, others, length)
        estimate = np.zeros(horizon)
        if regression is not None:
            estimate = bridged(regression[0][-horizon:, None], _BRIDGED_SAMPLES)[:, 0]
        rest = samples[-horizon:, pmu] - estimate
        if poles is not None and np.isfinite(rest).sum() >= _SHORTEST_SIGNAL * round(
            1 / model.step
        ):
            alone = copy(model)
            alone.levels = model.levels[[pmu]]
            if regression is not None:
                alone.remove_slope_noise()  # the neighbours bring the drift
            estimate = estimate + alone.smooth(as_segment(rest[:, None]), poles)[0][0]
        elif regression is None:
            continue
        restored[:, pmu] = np.where(gaps[:, pmu], estimate[-length:], wanted[:, pmu])
    return restored
