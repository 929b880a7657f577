"""Drifting oscillators, each steered by a proportional-integral servo."""

import numpy as np

from cosim.streams import Array


class DisciplinedClocks:
    """Shereen and Dán's clock model, for many clocks at once and any update interval.

    The drift is an Ornstein-Uhlenbeck process about `mean_drift`. The gains are per update.
    """

    def __init__(
        self,
        count: int,
        interval: float,
        mean_drift: float,
        drift_noise: float,
        reversion: float,
        proportional_gain: float,
        integral_gain: float,
    ) -> None:
        self.interval, self.mean_drift = interval, mean_drift
        self.proportional_gain, self.integral_gain = proportional_gain, integral_gain
        self._kick = drift_noise * np.sqrt(interval)
        self._pull = 1 - (1 - reversion) ** interval
        self.offset = np.zeros(count)
        self.drift = np.full(count, mean_drift)
        self.integrator = np.zeros(count)

    def adjust(self, error: Array) -> Array:
        """Return the frequency correction (s/s) for a measured offset (s), NaN if there is none."""
        error = np.nan_to_num(error) / self.interval
        # The integrator is updated first, as in linuxptp, so logged and simulated outputs match.
        self.integrator = self.integrator + self.integral_gain * error
        return np.asarray(self.integrator + self.proportional_gain * error)

    def run(self, adjustment: Array, noise: Array) -> Array:
        """Run for one interval, and return the rate (s/s) at which the offset moved."""
        drift = self.drift + self._pull * (self.mean_drift - self.drift) + self._kick * noise
        skew = (drift + self.drift) / 2 - adjustment
        self.drift, self.offset = drift, self.offset + skew * self.interval
        return np.asarray(skew)
