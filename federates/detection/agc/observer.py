"""The unknown-input observer, for which each area's power imbalance is the unknown input."""

import numpy as np

from cosim.streams import Array
from federates.detection.agc.sliding import Baseline
from grids.linear.areas import AreaModel
from grids.linear.holds import first_order_hold


class UnknownInputObserver:
    """dz/dt = F z + (L + F H) y with the estimate z + H y, where H projects on the frequencies.

    The poles are -10, -20 and so on, in the order of the states. Du, Wang and Guo's equation (55)
    lacks the term F H y, without which the residual would follow the unknown input.
    """

    def __init__(self, model: AreaModel, step: float, history: int = 3000) -> None:
        size = model.measured
        self._kept = (np.arange(size) >= model.areas).astype(float)  # the diagonal of I - H
        poles = np.diag(-10.0 * np.arange(1, size + 1))
        gain = self._kept[:, None] * model.drift()[:size, :size] - poles
        transition, self._early, self._late = first_order_hold(
            poles, gain + poles * (1 - self._kept), step
        )
        self._decay = np.diag(transition)
        self._state, self._last = np.zeros(size), np.full((1, size), np.nan)
        self._baseline = Baseline(history, 1)

    def residuals(self, samples: Array) -> Array:
        """Return y minus its estimate. After a gap the observer starts again, with no residual."""
        joined = np.vstack([self._last, samples])
        self._last = joined[-1:]
        states = joined[:-1] @ self._early.T + samples @ self._late.T
        expected, broken = self._kept * samples, np.isnan(states).any(axis=1)
        for row, state in enumerate(states):
            state += self._decay * self._state
            self._state = expected[row] if broken[row] else state
        return np.asarray(expected - states)

    def update(self, samples: Array) -> Array:
        """Return how many standard deviations the residual's norm is above its recent mean."""
        return self._baseline.update(np.linalg.norm(self.residuals(samples), axis=1, keepdims=True))
