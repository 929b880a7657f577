"""Prony's method, the usual way to read modes from a ring-down. It trusts whatever it is given."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim.streams import Array
from federates.detection.oscillation.search import fit_exponentials, strongest

_LEAST_SHARE = 0.005  # of the signal's power, for a pole to count as a mode


def prony(samples: Array, rate: float, order: int = 20) -> Array:
    """Return a row of frequency (Hz) and damping ratio per mode, or none if there is a gap.

    It fits y[k] = Σ aᵢ y[k-i] by least squares. The poles are the roots of zⁿ - Σ aᵢ zⁿ⁻ⁱ.
    """
    if len(samples) <= 2 * order or not np.isfinite(samples).all():
        return np.empty((0, 2))
    centred = samples - samples.mean()
    rows = sliding_window_view(centred, order + 1)
    coefficients = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    roots = np.roots([1, *-coefficients[::-1]])
    power = fit_exponentials(roots, centred[:, None])[0][:, 0]
    strong = power > _LEAST_SHARE * centred.var()
    return strongest(roots[strong], power[strong], rate)
