"""What a monitor publishes: its tracked modes and sustained oscillations, as one list."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation.fusion import DAMPING, FREQUENCY, TOLERANCE, Track
from federates.detection.oscillation.search import MOST_DAMPING, MOST_MODES
from federates.detection.oscillation.sustained import UNDAMPED, Oscillation

_Z_95 = 1.96
# A real grid has more modes than the filters hold, so their own deviations are too small.
_MODEL_ERROR = 1.5
# A mode whose damping is known less well is mostly a blend of weak ones, and is not published.
_WIDEST_MARGIN = 0.075
MASKED = 0.1  # Hz; a sustained oscillation hides the modes that are so near to it


@dataclass(frozen=True)
class Report:
    """What a monitor knows at the end of one of its periods."""

    modes: Array  # a row of frequency (Hz) and damping ratio per mode, by rising frequency
    margins: Array  # half the width of their 95% intervals
    amplitudes: Array  # a row per mode and a column per PMU; NaN where unknown or distrusted
    sustained: Array  # which modes are sustained oscillations
    scores: Array  # per PMU; above 1 it is left out
    ambiguous: bool  # whether the PMUs that were fused are no majority of those that report
    restored: Array  # the period's samples, with a column per PMU
    substituted: Array  # which of those are estimates


def list_modes(
    track: Track,
    amplitudes: Array,
    wanted: Array,
    oscillations: Sequence[Oscillation],
    fixed: bool,
) -> tuple[Array, Array, Array, Array]:
    """Return the first four fields of a `Report`, from the `wanted` modes of the track.

    A sustained oscillation takes the place of the modes near it. If the list is `fixed`, because
    the user gave it, the oscillation takes the place of the nearest alone, and adds no row.
    """
    modes, margins = track.modes, _margins(track)
    if not fixed:
        known = (margins[:, DAMPING] < _WIDEST_MARGIN) & (modes[:, DAMPING] < MOST_DAMPING)
        wanted = wanted & known
    undamped = modes[:, DAMPING] + margins[:, DAMPING] < UNDAMPED
    rows = [(modes[i], margins[i], amplitudes[i], undamped[i]) for i in np.flatnonzero(wanted)]
    for oscillation in oscillations:
        gaps = np.array([abs(mode[FREQUENCY] - oscillation.frequency) for mode, *_ in rows])
        hidden = gaps < MASKED
        if fixed:
            if not hidden.any():
                continue
            hidden = np.arange(len(rows)) == gaps.argmin()
        else:
            hidden |= np.array(
                [row[-1] and oscillation.has_harmonic(row[0][FREQUENCY]) for row in rows],
                dtype=bool,
            )
        mode = np.array([oscillation.frequency, oscillation.damping])
        deviation = oscillation.error / np.array([2 * np.pi, abs(oscillation.pole)])
        margin = _margins(Track(mode, np.diag(deviation**2)))[0]
        kept = [row for row, gone in zip(rows, hidden, strict=True) if not gone]
        rows = [(mode, margin, oscillation.amplitudes, True), *kept]
    rows = sorted(rows[:MOST_MODES], key=lambda row: row[0][FREQUENCY])
    if not rows:
        return modes[:0], margins[:0], amplitudes[:0], np.empty(0, dtype=bool)
    modes, margins, amplitudes, sustained = map(np.array, zip(*rows, strict=True))
    return modes, margins, amplitudes, sustained


def _margins(track: Track) -> Array:
    widened = Track(track.mean, _MODEL_ERROR**2 * track.covariance).widened(TOLERANCE)
    return np.asarray(_Z_95 * np.sqrt(widened.variance).reshape(-1, 2))
